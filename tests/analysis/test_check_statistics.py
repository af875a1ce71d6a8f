"""The statistics and curve checks, against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsir
from jaxsir.analysis.checking import statistics
from jaxsir.analysis.checking.curves import best_shifts, compare_curves
from jaxsir.analysis.checking.result import p_value
from jaxsir.analysis.sir.latent_delay import delayed_removals
from tests.support import assert_mean


@st.composite
def curves(draw, count=4):
    """Curves of one length, on a grid so that they tie, or off it."""
    rng, points = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 9))
    times = np.sort(rng.uniform(0, 12, (count, points)))
    times = np.floor(times) if draw(st.booleans()) else times
    return times - times[:, :1]


def removed_by(curve, times):
    return (curve <= np.asarray(times)[:, None]).sum(1)


def distance(first, second):
    edges = np.unique([*first, *second])
    return np.sqrt(
        np.diff(edges) @ (removed_by(first, edges) - removed_by(second, edges))[:-1] ** 2
    )


@given(curves())
def test_no_shift_brings_a_curve_nearer_than_the_best(each):
    observed, others = each[0], each[1:]
    for curve, shift in zip(others, best_shifts(observed, others), strict=True):
        # The squared distance is linear between the shifts that make two times meet.
        least = min(distance(observed, curve + c) for c in (observed[:, None] - curve).ravel())
        assert distance(observed, curve + shift) ** 2 == pytest.approx(least**2, abs=1e-7)


@given(curves(6))
def test_the_curve_checks_are_as_defined(each):
    observed, count = each[0], each.shape[1]
    shown, values = compare_curves(observed, each[1:], count, origin=0.0, unit=4.0)
    everyone = [4 * observed, *shown.shifted]
    np.testing.assert_allclose(np.diff(shown.shifted), 4 * np.diff(each[1:]), atol=1e-9)
    expected = [distance(curve, shown.shifted.mean(0)) ** 2 for curve in everyone]
    np.testing.assert_allclose(values["distance"] ** 2, expected, atol=1e-9)

    def position(index):
        curve = everyone[index]
        times = curve[0] + (np.arange(200) + 0.5) / 200 * (curve[-1] - curve[0])
        others = [other for place, other in enumerate(everyone) if place not in (0, index)]
        ahead = [np.sign(removed_by(curve, times) - removed_by(other, times)) for other in others]
        return (1 + np.mean(ahead, 0)) / 2

    np.testing.assert_allclose(shown.position, position(0), atol=1e-12)
    strays = [np.sqrt(np.mean((position(index) - 0.5) ** 2)) for index in range(len(everyone))]
    np.testing.assert_allclose(values["position_time"], strays, atol=1e-12)


@given(st.lists(st.integers(0, 4), max_size=15), st.integers(1, 3), st.booleans())
def test_the_statistics_are_as_defined_on_a_table_of_counts(later, first, is_ongoing):
    counts, width = np.array([first, *later]), 0.1
    times = width * np.repeat(np.arange(len(counts)), counts)
    functions = statistics.built_in(width, width * len(counts) if is_ongoing else np.inf)
    bends = np.diff(np.pad(counts, (2, 0 if is_ongoing else 2)), 2)
    assert {name: function(times) for name, function in functions.items()} == pytest.approx(
        {
            "final_size": counts.sum(),
            "duration": width * np.flatnonzero(counts)[-1],
            "peak_count": counts.max(),
            "peak_time": width * counts.argmax(),
            "longest_gap": width * np.diff(np.flatnonzero(counts), prepend=0).max(),
            "clustering": (bends**2).sum() / (6 * counts.sum()),
        }
    )


def test_poisson_counts_have_a_clustering_of_one_and_a_vast_gap_takes_no_memory():
    rng = np.random.default_rng(0)
    outbreaks = np.sort(rng.normal(0, 30, (400, 500)))
    assert_mean([statistics.clustering(t - t[0], 1, np.inf) for t in outbreaks], 1, slack=1e-3)
    assert statistics.clustering(np.array([0, 1e300]), 1, np.inf) == 1


@pytest.mark.parametrize(
    ("times", "resolution", "interval"),
    [([0, 76], 1, 1), ([0, 70], 7, 7), ([0, 4.8], 0, 0.5), ([0, 4.8], 0.001, 0.05), ([3.3], 0, 1)],
)
def test_removals_are_counted_at_the_resolution_unless_that_is_too_fine(
    times, resolution, interval
):
    cases = jaxsir.Cases(times, 10, resolution=resolution)
    assert statistics.default_interval(cases) == pytest.approx(interval)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=30), st.booleans())
def test_among_exchangeable_values_a_p_value_is_small_no_more_often_than_it_says(values, two_sided):
    p_values = np.array(
        [p_value(v, np.delete(values, i), two_sided=two_sided) for i, v in enumerate(values)]
    )
    assert all(np.mean(p_values <= level) <= level + 1e-12 for level in p_values)


@given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from([0, 0.3, 5]))
def test_a_delay_keeps_each_period_and_the_exposure_at_each_infection(seed, count, latent):
    rng, infected, periods = np.random.default_rng(seed), [0.0], []
    for _ in range(count):
        periods.append(rng.exponential())
        infected.append(rng.uniform(infected[-1], np.max(np.add(infected, periods))))
    infected, periods = np.array(infected[:-1]), np.array(periods)
    began = delayed_removals(infected, infected + periods, latent) - periods

    def exposure(times, starts):
        return np.clip(times[:, None] - starts, 0, periods).sum(1)

    np.testing.assert_allclose(
        exposure(began - latent, began), exposure(infected, infected), atol=1e-9
    )
