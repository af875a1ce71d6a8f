"""Poisson steps, the diffusion and the ODE, against the exact law and its limits."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxsir
from jaxsir import CompartmentModel, Save, Status, Transition, ensemble, ready_made, simulate
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.poisson import poissons
from tests.support import ALPHA, KEY, Z, assert_mean, thorough

leaping = pytest.mark.parametrize("method", ["tau-leap", "sde"])
# The two tests that take this share their programs.
at_a_hundred_million = pytest.mark.parametrize("method", ["tau-leap", thorough("sde")])


def limiting_final_size(population, initial, r0):
    """The deterministic final size, and the sd of the normal law about it."""
    size = optimize.brentq(
        lambda z: population - z - (population - initial) * np.exp(-r0 * z / population),
        initial,
        population,
    )
    left = 1 - size / population
    return size, np.sqrt(size * left * (1 + r0**2 * left)) / (1 - r0 * left)


@pytest.mark.parametrize("mean", [0.02, 3.0, 9.99, 10.0, 47.3, 1e4, 1e8, 1e9])
def test_poisson_draws_follow_their_law_in_single_precision(mean):
    draws = np.asarray(jax.jit(poissons)(streams.from_key(KEY), np.full(200_000, mean)))
    law, jitter = stats.poisson(mean), np.random.default_rng(0).uniform(size=len(draws))
    places = law.cdf(draws - 1) + jitter * (law.cdf(draws) - law.cdf(draws - 1))
    assert stats.kstest(places, "uniform").pvalue > ALPHA
    assert_mean((draws - mean) ** 2, mean)
    assert_mean(draws % 2, (1 - np.exp(-2 * mean)) / 2)


@at_a_hundred_million
@pytest.mark.thorough
def test_a_hundred_million_people_get_the_mean_and_spread_of_their_final_size(method):
    model = jaxsir.SIR(10**8, 0.5, dist.Exponential(1 / 3), initial=100)
    runs = ensemble(KEY, model, 3_000, method=method)
    size, sd = limiting_final_size(10**8, 100, 1.5)
    assert np.all(runs.status == Status.FINISHED)
    assert np.all(sum(runs.final_state) == 10**8)
    assert runs.final_size.mean() == pytest.approx(size, rel=1e-4)
    assert runs.final_size.std() == pytest.approx(sd, rel=Z / np.sqrt(2 * 3_000))


@at_a_hundred_million
@pytest.mark.thorough
def test_by_default_small_counts_are_exact_so_outbreaks_take_off_as_often_as_they_should(method):
    model = jaxsir.SIR(10**8, 0.5, dist.Exponential(1 / 3), initial=2)
    assert_mean(ensemble(KEY, model, 3_000, method=method).final_size > 10**6, 1 - 1.5**-2)


@pytest.mark.parametrize("method", [thorough("tau-leap"), "sde"])
@pytest.mark.thorough
def test_a_large_balance_keeps_its_variance_between_steps_too(method):
    """Arrivals that each leave at rate 1 are Poisson, and start at their mean."""
    flows = {"in": Transition({"x": 1}, 1e6), "out": Transition({"x": -1}, "x")}
    model, times = CompartmentModel({"x": 10**6}, flows), np.array([0.08, 1.0, 9.0])
    runs = ensemble(KEY, model, 20_000, save=Save(times=times), until=10, method=method)
    for time, counts in zip(times[1:], runs.grid.x.T[1:], strict=True):
        assert_mean(counts, 1e6)
        assert_mean((counts - 1e6) ** 2, 1e6 * (1 - np.exp(-2 * time)))
    assert runs.event_count.max() < 100


@leaping
@pytest.mark.thorough
def test_a_constant_step_converges_to_the_exact_law(method):
    model = ready_made.sir(2_000, 2.0, 1.0, initial=100)
    exact = ensemble(jax.random.fold_in(KEY, 1), model, 4_000, until=2).final_size
    coarse, finer, fine = (
        ensemble(KEY, model, 4_000, until=2, method=method, step=step).final_size
        for step in (0.4, 0.2, 0.002)
    )
    assert stats.ks_2samp(exact, coarse).pvalue < ALPHA < stats.ks_2samp(exact, fine).pvalue
    assert abs(finer.mean() - exact.mean()) < 0.7 * abs(coarse.mean() - exact.mean())


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_step_of_one_over_the_total_rate_holds_one_event_on_average():
    model = ready_made.sir(2_000, 2.0, 1.0, initial=100)
    runs = ensemble(KEY, model, 2_000, max_events=500, method="tau-leap", step="inverse-rate")
    assert_mean(runs.final_size - 100 + runs.final_state.removed, 500)


COMPETING = {
    "infection": Transition({"s": -1, "i": 1}, "3 * s * i / 50"),
    "recovery": Transition({"i": -1, "s": 1}, "i"),
    "pairing": Transition({"i": -2, "pairs": 1}, 4.0),
    "parting": Transition({"pairs": -1, "s": 2}, "pairs"),
}


@leaping
@pytest.mark.compile_bound
@given(seed=st.integers(0, 2**31 - 1), step=st.floats(-2, 12), sick=st.integers(0, 50))
def test_at_any_step_no_count_is_negative_and_nobody_is_lost(method, seed, step, sick):
    model = CompartmentModel({"s": 50 - sick, "i": sick, "pairs": 0}, COMPETING)
    times = np.linspace(0, 20 * 10**step, 150)
    options = {"until": times[-1], "method": method, "step": 10**step, "save": Save(times=times)}
    run = jax.device_get(simulate(jax.random.key(seed), model, **options))
    assert run.status in (Status.FINISHED, Status.HORIZON, Status.OVERFLOW)
    known = np.array(run.grid)[:, run.grid.s >= 0]
    assert known.shape[1] == 150 or run.status == Status.OVERFLOW
    assert known.min() >= 0
    assert np.all(np.array([1, 1, 2]) @ known == 50)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_ode_has_the_deterministic_final_size_and_peak_in_any_unit(unit):
    model = jaxsir.SIR(10**8, 0.5 / unit, dist.Exponential(1 / 3 / unit), initial=10)
    run = simulate(KEY, model, method="ode", save=Save(times=[0, 1e5 * unit]))
    assert run.status == Status.FINISHED
    assert run.final_size == pytest.approx(limiting_final_size(10**8, 10, 1.5)[0], rel=1e-8)
    assert run.peak == pytest.approx(1e8 - 1e8 / 1.5 * (1 + np.log(1.5 * (1 - 1e-7))), rel=1e-7)
    assert list(run.cases_so_far) == [10, run.final_size]
    assert run.peak_time < run.extinction_time < run.duration < 300 * unit


def test_the_ode_follows_the_logistic_curve_of_sis_for_each_model_of_an_ensemble():
    betas, times = np.array([[0.5], [3.0]]), np.linspace(0, 8, 9)
    model = ready_made.sis(1_000, betas, 1.0, initial=10)
    runs = ensemble(KEY, model, 2, save=Save(times=times), until=7, method="ode")
    level = 1_000 * (1 - 1 / betas)
    expected = level / (1 + (level / 10 - 1) * np.exp((1 - betas) * times))
    np.testing.assert_allclose(runs.grid.infectious[:, 1, :-1], expected[:, :-1], rtol=1e-7)
    assert np.all(runs.grid.infectious[..., -1] == -1)
    assert np.all(runs.status == Status.HORIZON)


@pytest.mark.parametrize(
    ("change", "rate", "status", "last"),
    [
        (-1, 2.0, Status.FINISHED, 0),
        (-1, 0.0, Status.FINISHED, 5),
        (1, "x * x", Status.OVERFLOW, -1),
        (1, "-1", Status.INVALID, -1),
    ],
)
@pytest.mark.filterwarnings("ignore:A rate was negative")
def test_the_ode_has_the_same_statuses(change, rate, status, last):
    model = CompartmentModel({"x": 5}, {"only": Transition({"x": change}, rate)})
    run = simulate(KEY, model, save=Save(times=[9.0]), until=np.inf, method="ode")
    assert (run.status, run.grid.x[0]) == (status, pytest.approx(last, abs=1e-6))
