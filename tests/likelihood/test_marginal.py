import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from jaxsir.likelihood import birth_process, marginal_log_likelihood
from tests.simulation.references import final_size_law
from tests.support import REFERENCE, cases_named, major_outbreak, name_of

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compile_bound]


def of(cases, beta, gamma, band=None):
    return marginal_log_likelihood(
        cases.removal_times, cases.population, beta=beta, gamma=gamma, band=band
    )


@pytest.mark.parametrize("entry", REFERENCE["log_likelihoods"], ids=name_of)
def test_it_matches_the_reference(entry):
    cases, given = cases_named(entry["data"]), ("beta", "gamma", "resolution", "until")
    options = {name: entry.get(name) for name in given}
    value = marginal_log_likelihood(cases.removal_times, cases.population, **options)
    assert value == pytest.approx(entry["value"], abs=1e-8, rel=0)


def by_matrix_exponentials(times, population, beta, gamma):
    infected = np.arange(1.0, len(times) + 1)

    def generator(removed):
        infectious = np.maximum(infected - removed, 0)
        births = beta * (population - infected) * infectious / population
        return np.diag(births[:-1], 1) - np.diag(births + gamma * infectious)

    weights = np.linalg.inv(-generator(0))[0]
    for removed, gap in enumerate(np.diff(times), 1):
        weights = (
            weights
            * gamma
            * np.maximum(infected - removed + 1, 0)
            @ linalg.expm(generator(removed) * gap)
        )
    return np.log(weights[-1] * gamma)


@given(
    gaps=st.lists(st.sampled_from([0, 1e-6, 0.01, 0.3, 1, 6]), max_size=11),
    spared=st.sampled_from([0, 1, 100]),
    beta=st.sampled_from([0.05, 1.0, 4.0]),
    gamma=st.sampled_from([0.1, 1.0, 3.0]),
)
def test_it_matches_matrix_exponentials(gaps, spared, beta, gamma):
    times = np.cumsum([0.0, *gaps])
    padded, population = (
        np.pad(times, (0, 12 - len(times)), constant_values=np.inf),
        len(times) + spared,
    )
    value = marginal_log_likelihood(padded[::-1], population, beta=beta, gamma=gamma)
    assert value == pytest.approx(by_matrix_exponentials(times, population, beta, gamma), abs=1e-6)


@pytest.mark.thorough
def test_it_integrates_to_the_final_size_law():
    nodes, weights = np.polynomial.laguerre.laggauss(30)
    density = jax.vmap(
        lambda times: jnp.exp(marginal_log_likelihood(times, 4, beta=1.5, gamma=1.0))
    )
    for size, chance in enumerate(final_size_law(4, 1, 1.5, stats.expon()), 1):
        points = np.array(list(itertools.product(range(30), repeat=size - 1)), int)
        gaps, volume = nodes[points] / 2, np.prod((weights * np.exp(nodes) / 2)[points], 1)
        times = np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), 1)
        assert np.sum(density(times) * volume) == pytest.approx(chance, abs=1e-7)


@pytest.mark.thorough
def test_derivatives_match_differences_and_lead_optax_to_the_maximum():
    cases, (best,) = cases_named("abakaliki"), REFERENCE["maximum_likelihood"]
    loss = jax.jit(lambda logs: -of(cases, *jnp.exp(logs)))
    gradient, point, nudges = jax.jit(jax.grad(loss)), np.log([0.13, 0.06]), 1e-5 * np.eye(2)
    for derivative, function in ((gradient, loss), (jax.hessian(loss), gradient)):
        differences = [(function(point + h) - function(point - h)) / 2e-5 for h in nudges]
        np.testing.assert_allclose(derivative(point), differences, rtol=1e-5)
    optimiser = optax.sgd(0.02, momentum=0.5)
    state = optimiser.init(point)
    for _ in range(150):
        updates, state = optimiser.update(gradient(point), state)
        point = optax.apply_updates(point, updates)
    np.testing.assert_allclose(np.exp(point), [best["beta"], best["gamma"]], rtol=2e-5)


def test_the_series_stops_where_the_poisson_tail_is_negligible():
    jumps = np.geomspace(1e-9, 250, 2000)
    assert stats.poisson.sf(birth_process.terms_for(jumps), jumps).max() < 1e-10


@pytest.mark.parametrize("rates", [(2.0, 1.0), (2.6, 1.3), (1.7, 0.85), (2.3, 1.0)])
@pytest.mark.thorough
def test_a_band_gives_a_lower_bound_that_is_tight_at_the_default_width(rates):
    cases = major_outbreak(1255)
    whole, usual, narrow = (float(of(cases, *rates, band)) for band in (None, 144, 64))
    assert usual == pytest.approx(whole, abs=1e-6, rel=0)
    assert narrow < whole - 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [{}, {"until": 6.0}, {"change_at": 5.0, "changes": 0.7}, {"imports": 1.0}],
    ids=["plain", "ongoing", "change", "imports"],
)
def test_a_band_that_follows_later_removals_loses_next_to_nothing(options):
    times = major_outbreak(375).removal_times
    times = times[times - times[0] <= options.get("until", np.inf)] - times[0]
    value = partial(marginal_log_likelihood, times, 375, gamma=1.3, **options)
    for beta in (2.0, 2.4, 2.8):
        assert value(beta=beta, band=96) == pytest.approx(float(value(beta=beta)), abs=1e-6, rel=0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([0, *(70 + 0.1 * np.arange(80))], {}),
        ([0, 100, 100.1, 100.2, 100.5, 101, 101.5], {"imports": 0.01, "until": 102}),
    ],
    ids=["plain", "imports"],
)
def test_a_long_gap_does_not_throw_the_band_off(times, options):
    value = partial(marginal_log_likelihood, np.array(times), 200, beta=2, gamma=1, **options)
    assert value(band=64) == pytest.approx(float(value()), abs=1e-6, rel=0)


@pytest.mark.thorough
def test_a_band_keeps_some_weight_at_unlikely_rates():
    cases = major_outbreak(200)
    for rates in itertools.product([0.2, 2.0, 10.0, 50.0], [0.1, 1.0, 5.0]):
        assert -np.inf < of(cases, *rates, band=64) <= of(cases, *rates) + 1e-9, rates


def test_extreme_rates_give_their_limits():
    times = np.array([0.0, 0.5, 2.0])

    def value(population, beta, gamma=0.7):
        return float(marginal_log_likelihood(times, population, beta=beta, gamma=gamma))

    # With everyone infected at once, the gaps are those between exponential order statistics.
    assert value(3, 1e9) == pytest.approx(np.log(2 * 0.7**2) - 0.7 * times.sum())
    assert value(5, 0.0) == value(5, -1.0) == value(5, 1.0, 0.0) == value(2, 1.0) == -np.inf
    assert np.isnan(value(5, np.nan))
    assert not value(5, 1e12) > -1e9


def test_single_precision_is_close():
    with jax.enable_x64(False):
        assert of(cases_named("abakaliki"), 0.1, 0.09) == pytest.approx(-60.439049, abs=1e-3)
