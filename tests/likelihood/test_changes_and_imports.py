"""The exact likelihood where beta changes, and infection comes from outside."""

from fractions import Fraction
from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from jaxsir.likelihood import marginal_log_likelihood
from tests.likelihood.test_counts_and_ongoing import before_any_removal, generator, in_slots
from tests.support import REFERENCE, cases_named, thorough

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compile_bound]

COURSES = st.fixed_dictionaries(
    {
        "beta": st.sampled_from([0.0, 0.7, 5.0]),
        "gamma": st.sampled_from([0.3, 2.0]),
        "imports": st.sampled_from([0.02, 1.0, 6.0]),
        "changes": st.lists(st.sampled_from([0.0, 0.4, 3.0]), min_size=2, max_size=2),
        "change_at": st.lists(st.sampled_from([1.0, 1.3, 2.0, 4.5]), min_size=2, max_size=2).map(
            sorted
        ),
    }
)


def matrix_at(time, population, course):
    """The rates over (infected, removed) at a time, and those two numbers."""
    factor = np.prod(np.where(np.less_equal(course["change_at"], time), course["changes"], 1))
    rates, infected, removed = generator(population, course["beta"] * factor, course["gamma"])
    for row, (c, j) in enumerate(zip(infected[:-1], removed[:-1], strict=True)):
        for target in np.flatnonzero((infected == c + 1) & (removed == j)):
            rates[row, [target, row]] += (
                np.array([1, -1]) * course["imports"] * (1 - c / population)
            )
    return rates, infected, removed


def carried(weights, start, end, population, course, allowed=True):
    """The weights at `end`, by the jumps that are `allowed`."""
    edges = [start, *(time for time in course["change_at"] if start < time < end), end]
    for first, last in pairwise(edges):
        rates = matrix_at(first, population, course)[0]
        weights = weights @ linalg.expm(rates * allowed * (last - first))
    return weights


@pytest.mark.parametrize("ongoing", [thorough(False), thorough(True)])
@given(counts=st.lists(st.integers(0, 2), max_size=3), spared=st.integers(0, 2), course=COURSES)
def test_counts_match_matrix_exponentials(ongoing, counts, spared, course):
    counts = [1, *counts, 0 if ongoing else 1]
    population = sum(counts) + spared
    rates, infected, removed = matrix_at(-1, population, course)
    weights = before_any_removal(rates, removed)
    weights[-1] = 1
    for day, total in enumerate(np.cumsum(counts)):
        weights = carried(weights, day, day + 1, population, course) * (removed == total)
    expected = np.log(weights[ongoing | (infected == removed)].sum())
    times = in_slots(np.repeat(np.arange(len(counts)), counts))
    ending = {"until": len(counts) - 1.0} if ongoing else {}
    value = traced(times, population, course, resolution=1.0, **ending)
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("ongoing", [thorough(False), True])
@given(
    gaps=st.lists(st.sampled_from([0.0, 0.5, 1.0, 3.0]), max_size=4),
    spared=st.integers(0, 2),
    course=COURSES,
)
def test_exact_times_match_matrix_exponentials(ongoing, gaps, spared, course):
    times = np.cumsum([0.0, *gaps])
    population, end = len(times) + spared, times[-1] + 1.5 * ongoing
    rates, infected, removed = matrix_at(-1, population, course)
    is_removal = removed[None, :] > removed[:, None]
    weights = before_any_removal(rates, removed)
    for start, stop in pairwise([*times, end]):
        weights = weights @ (rates * is_removal)
        weights = carried(weights, start, stop, population, course, ~is_removal)
    expected = np.log(weights[ongoing | (infected == removed)].sum())
    value = traced(in_slots(times), population, course, **{"until": end} if ongoing else {})
    assert value == pytest.approx(expected, abs=1e-6)


@jax.jit
def traced(times, population, course, **record):
    """So that one program serves every example."""
    most = 10 if "until" in record else None
    return marginal_log_likelihood(times, population, max_infected=most, **course, **record)


def of_abakaliki(**options):
    cases = cases_named("abakaliki")
    return marginal_log_likelihood(cases.removal_times, cases.population, **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "entry", REFERENCE["changes_and_imports"], ids=["change", "imports", "both"]
)
def test_it_matches_the_reference(entry):
    options = {k: v for k, v in entry.items() if k not in ("data", "change_1", "log_likelihood")}
    if "change_1" in entry:
        options["changes"] = float(Fraction(entry["change_1"]))
    assert of_abakaliki(**options) == pytest.approx(entry["log_likelihood"], abs=1e-6, rel=0)


@pytest.mark.thorough
def test_derivatives_match_differences():
    @jax.jit
    def value(point):
        rates = {"beta": point[0], "gamma": point[1], "imports": point[2], "changes": point[3:]}
        return of_abakaliki(resolution=1, change_at=[20, 50], **rates)

    point = np.array([0.15, 0.09, 0.05, 0.8, 0.5])
    differences = [(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"change_at": 30}, "change_at and changes together"),
        ({"change_at": -1, "changes": 2}, "not before the first removal"),
        ({"change_at": 0, "changes": 2, "resolution": 1}, "not before the first interval's end"),
        ({"change_at": [30, 20], "changes": [2, 1]}, "must ascend"),
        ({"change_at": [[30]], "changes": [[2]]}, "as lists"),
        ({"imports": [1, 2]}, "imports must be one number"),
    ],
)
def test_a_course_that_cannot_be_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        of_abakaliki(beta=0.1, gamma=0.1, **options)


def test_a_traced_course_that_cannot_be_has_no_likelihood():
    def value(change_at, changes):
        rates = {"beta": 1.0, "gamma": 1.0, "imports": 0.1}
        course = rates | {"change_at": change_at, "changes": changes}
        return traced(in_slots([0, 1, 3]), 5, course, until=np.float64(4))

    assert np.isnan([value([2.0, 0.5], [2.0, 1.0]), value([np.nan, 0.5], [2.0, 1.0])]).all()
    assert value([0.5, 2.0], [0.0, -1.0]) == -np.inf
    assert value([0.5, 2.0], [-0.0, 1.0]) == value([0.5, 2.0], [0.0, 1.0]) > -np.inf


@pytest.mark.thorough
def test_in_single_precision_a_change_may_come_as_the_first_interval_ends():
    options = {"resolution": 0.1, "change_at": 16.3, "changes": 0.5, "beta": 9.0, "gamma": 5.0}
    expected = float(marginal_log_likelihood([16.2, 16.5], 4, **options))
    with jax.enable_x64(False):
        value = float(marginal_log_likelihood([16.2, 16.5], 4, **options))
    assert value == pytest.approx(expected, abs=1e-3)
