"""The filter against the forward equations. Its estimates are unbiased, so their mean is tested."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsir
from jaxsir.analysis.extended import methods
from jaxsir.likelihood import marginal_log_likelihood, particle_filter
from jaxsir.simulation.engines import guided
from jaxsir.simulation.state import Limits, start
from tests.particles.references import (
    DATA,
    INFECTED,
    NAN,
    REMOVED,
    VALUES,
    I,
    S,
    assert_unbiased,
    binomial_step,
    exact_step,
    filters,
    forward,
    imperfect_likelihood,
    small_model,
    usual_chances,
)
from tests.support import KEY, REFERENCE, Z, assert_mean, shared_file

_, THINNED, _, SCHOOL, CONSETT = REFERENCE["imperfect_records"]


def exactly(begin, end):
    return exact_step(end - begin, **VALUES)


def test_the_likelihood_its_shares_and_the_path_match_the_forward_equations():
    runs = filters(small_model())
    assert_unbiased(runs, *forward(exactly))
    np.testing.assert_allclose(runs.row_log_likelihoods.sum(1), runs.log_likelihood, rtol=1e-5)
    path = runs.path
    np.testing.assert_array_equal(path["removal"], np.diff(path["R"], prepend=0))
    assert np.all(path["S"] + path["I"] + path["R"] == 12)
    assert np.all(path["removal"] >= np.nan_to_num(DATA.values["notified"]))
    with pytest.raises(AssertionError):
        assert_unbiased(runs, *forward(lambda a, b: exact_step(1.03 * (b - a), **VALUES)))


@pytest.mark.thorough
@pytest.mark.parametrize("beta", [1.6, 6.0])
def test_exact_counts_with_blanks_are_met_by_steering(beta):
    """At the higher beta, infection is in some states too fast to be forced."""
    seen = {"S": [7, 2, NAN, 0, 0], "I": [5, 7, 6, NAN, 2], "gone": [NAN, NAN, 2, NAN, 1]}
    data = jaxsir.Observations(DATA.times, seen, start=0)

    def chances(row):
        each = zip(seen.values(), (S, I, REMOVED), strict=True)
        met = [np.isnan(column[row]) | (hidden == column[row]) for column, hidden in each]
        return met[0] * met[1] * met[2]

    model = small_model({"S": "Exact(S)", "I": "Exact(I)", "gone": "Exact(removal)"})
    values = VALUES | {"beta": beta}
    exact = forward(lambda begin, end: exact_step(end - begin, **values), chances, data)
    assert_unbiased(filters(model, data, 4_000, values), *exact)


@pytest.mark.thorough
@pytest.mark.parametrize("rate", [0.45, 0.8])
def test_far_fewer_firings_than_expected_are_still_met(rate):
    """At the higher rate, a free start to the row would use them all up."""
    moves, seen = {"dx": jaxsir.Transition({"X": -1}, "k * X")}, {"gone": "Exact(dx)"}
    model = jaxsir.ObservedModel({"X": 300}, moves, {"k": rate}, observations=seen)
    data = jaxsir.Observations([1], {"gone": [78]}, start=0)
    runs = jax.vmap(lambda key: particle_filter(key, model, data, particles=256).log_likelihood)
    exact = stats.binom.logpmf(78, 300, -np.expm1(-rate))
    ratios = np.exp(runs(jax.random.split(KEY, 200)) - exact)
    assert_mean(ratios, 1)
    assert ratios.std() < 0.5


@pytest.mark.thorough
def test_binomial_steps_cut_each_gap_equally():
    def step(start, end):
        parts = int(np.ceil((end - start) / 0.4))
        return np.linalg.matrix_power(binomial_step((end - start) / parts, **VALUES), parts)

    assert_unbiased(filters(small_model(), method="binomial", step=0.4), *forward(step))


@pytest.mark.long
def test_tau_leaping_is_exact_among_so_few():
    assert_unbiased(filters(small_model(), count=500, method="tau-leap"), *forward(exactly))


@pytest.mark.thorough
def test_t_is_the_time_since_the_start_and_a_law_may_be_any_numpyro_distribution():
    def step(start, end):
        change = np.clip(101, start, end)
        return exactly(start, change) @ exact_step(end - change, 0.4, 0.6)

    def chances(row):
        beds = DATA.values["beds"][row]
        infections = stats.nbinom.pmf(row % 2, 3, 3 / (3 + INFECTED.clip(0)))
        return infections * (1 if np.isnan(beds) else stats.t.pdf(beds, 4, I, 1.5))

    laws = {
        "beds": lambda I: dist.StudentT(4, I, 1.5),  # noqa: E741, N803
        "new": lambda infection: dist.NegativeBinomial2(infection, 3.0),
    }
    data = jaxsir.Observations(100 + DATA.times, DATA.values | {"new": np.arange(5) % 2}, start=100)
    model = small_model(laws, "beta * (1 - 0.75 * (t >= 1)) * S * I / N")
    assert_unbiased(filters(model, data), *forward(step, chances, data))


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_a_mapped_filter_is_that_of_its_key_and_values(form, as_on_an_accelerator):
    if form == "accelerator":
        as_on_an_accelerator()

    def one(key, beta):
        return particle_filter(key, small_model(), DATA, VALUES | {"beta": beta}, particles=200)

    keys, betas = jax.random.split(KEY, 600), jnp.tile(jnp.array([1.6, -1.0]), 300)
    runs = jax.device_get(jax.jit(jax.vmap(one))(keys, betas))
    lowered = jax.jit(jax.vmap(one)).trace(keys, betas).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    alone = one(keys[2], betas[2])
    np.testing.assert_allclose(runs.log_likelihood[2], alone.log_likelihood, rtol=1e-5)
    assert_unbiased(jax.tree.map(lambda leaf: leaf[::2], runs), *forward(exactly, usual_chances))
    assert np.isnan(runs.log_likelihood[1::2]).all()
    assert set(runs.status[1::2]) == {jaxsir.Status.INVALID}


def test_a_row_that_kills_every_particle_is_minus_infinity_and_has_no_path():
    data = jaxsir.Observations(DATA.times, DATA.values | {"notified": [0, 1, 13, 0, 0]}, start=0)
    runs = filters(small_model(), data)
    assert np.all(runs.log_likelihood == -np.inf)
    assert np.all(runs.row_log_likelihoods[:, 2:] == [-np.inf, 0, 0])
    assert (set(runs.path["I"].ravel()), set(runs.status)) == ({-1}, {0})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"values": {"beta": 1}}, "gamma has a prior, but no value"),
        ({"values": VALUES | {"delta": 1}}, 'no parameter "delta"'),
        ({"values": VALUES | {"beta": [1, 2]}}, "use jax.vmap"),
        ({"method": "sde"}, "exact, tau-leap, binomial"),
        ({"method": "binomial"}, "needs a constant step"),
        ({"particles": 0}, "at least 1"),
        ({"data": jaxsir.Observations([1, 2], {"beds": [1, 2]})}, 'observes "notified"'),
        ({"data": jaxsir.Observations([1, 2], {"beds": [1, 6e7], "notified": [0, 0]})}, "64-bit"),
        ({"data": jaxsir.Cases([1, 2], 5)}, "read_observations"),
        (
            {"data": jaxsir.Observations([1, 2], {"beds": [1, 2.5], "notified": [0, 0]})},
            'index 1: "beds" is 2.5',
        ),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        particle_filter(KEY, small_model(), **{"data": DATA, "values": VALUES} | options)


@pytest.mark.compile_bound
def test_a_gradient_is_refused_and_not_zero():
    def height(beta):
        run = particle_filter(KEY, small_model(), DATA, VALUES | {"beta": beta}, particles=128)
        return run.log_likelihood

    with pytest.raises(ValueError, match="no gradient"):
        jax.grad(height)(1.0)


def assert_likelihood(expected, data, slack=0.0, **options):
    found = jaxsir.estimate(data, key=KEY, **{"particles": 1_024, "filters": 200} | options)
    bound = Z * found.log_likelihood_error + slack
    assert found.log_likelihood == pytest.approx(expected, abs=bound)
    assert found.log_likelihood_error < 0.04


@pytest.mark.thorough
def test_abakaliki_with_missed_cases_matches_the_reference():
    priors = {name: THINNED[name] for name in ("beta", "gamma")}
    cases = jaxsir.read_cases("abakaliki")
    assert_likelihood(THINNED["log_likelihood"], cases, reported=0.6, priors=priors)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"resolution": 0}, {"resolution": 0, "until": 50.5}])
def test_exact_times_with_ties_match_the_recursion(options, x64):
    cases, rates = jaxsir.read_cases("abakaliki", **options), {"beta": 0.1, "gamma": 0.09}
    expected = marginal_log_likelihood(cases.removal_times, 120, **rates, **options)
    assert_likelihood(float(expected), cases, priors=rates)


@pytest.mark.parametrize(
    ("is_over", "model"),
    [
        pytest.param(True, {"reported": 0.6, "noise": 1.5}, marks=pytest.mark.thorough),
        pytest.param(
            False, {"reported": 0.5, "latent_rate": 0.8, "stages": 2}, marks=pytest.mark.thorough
        ),
        pytest.param(False, {"reported": 0.3, "noise": 0.5}, marks=pytest.mark.long),
    ],
)
def test_imperfect_counts_match_the_forward_equations(is_over, model):
    counts, rates = [2, 0, 1], {"beta": 0.9, "gamma": 0.5}
    cases = jaxsir.Cases([10, 10, 14], 5, resolution=2, until=None if is_over else 14)
    expected = np.log(imperfect_likelihood(counts, 5, 2.0, is_over, **rates, **model))
    options = {name: value for name, value in model.items() if name != "stages"}
    options |= {"period": "gamma", "shape": 2} if "stages" in model else {}
    assert_likelihood(expected, cases, priors=rates, **options)


@pytest.mark.parametrize(
    ("is_over", "model"),
    [
        pytest.param(True, {"reported": 0.8}, marks=pytest.mark.thorough),
        pytest.param(False, {"reported": 1.0, "latent_rate": 2.0}, marks=pytest.mark.long),
    ],
)
def test_steered_particles_match_the_forward_equations(is_over, model, monkeypatch):
    """Among so few the approximation is poor, so a weight that was not divided out would show."""
    monkeypatch.setattr(methods, "_STEERED_FROM", 0)
    counts, rates = [1, 0, 4, 1], {"beta": 1.5, "gamma": 0.2}
    until = None if is_over else 6
    cases = jaxsir.Cases([0, 2, 4, 6], 6, counts=counts, resolution=2, until=until)
    expected = np.log(imperfect_likelihood(counts, 6, 2.0, is_over, noise=50.0, **rates, **model))
    assert_likelihood(expected, cases, priors=rates, noise=50.0, **model)


@pytest.mark.long
def test_leaping_weighs_missed_cases_by_their_binomial_chance():
    """Among five people, error-controlled leaps are all exact events."""
    rates = {"beta": 0.9, "gamma": 0.5}
    expected = np.log(imperfect_likelihood([2, 0, 1], 5, 2.0, True, reported=0.6, **rates))
    cases = jaxsir.Cases([10, 10, 14], 5, resolution=2)
    assert_likelihood(expected, cases, reported=0.6, priors=rates, method="tau-leap", filters=96)


def test_the_reference_for_imperfect_counts_agrees_with_the_recursion(x64):
    rates = {"beta": 0.9, "gamma": 0.5}
    expected = marginal_log_likelihood(np.array([0.0, 0, 4]), 5, resolution=2.0, **rates)
    found = imperfect_likelihood([2, 0, 1], 5, 2.0, True, reported=1, **rates)
    assert np.log(found) == pytest.approx(float(expected), abs=1e-8)


def real_model(initial, population, law, **parameters):
    return small_model(
        {"y": law}, initial=initial | {"I": 1, "R": 0}, priors=parameters | {"N": population}
    )


@pytest.mark.thorough
def test_the_boarding_school_matches_the_reference():
    table = np.loadtxt(shared_file("influenza_boarding_school_1978.csv"), delimiter=",", skiprows=1)
    model = real_model({"S": 762}, 763, "Poisson(I)", beta=SCHOOL["beta"], gamma=SCHOOL["gamma"])
    data = jaxsir.Observations(table[:, 0], {"y": table[:, 1]})
    assert_likelihood(SCHOOL["log_likelihood"], data, model=model, filters=400)


@pytest.mark.long
def test_consett_matches_the_reference_and_its_maximum_is_found():
    table = np.loadtxt(shared_file("measles_consett_1948_weekly.csv"), delimiter=",", skiprows=1)
    data = jaxsir.Observations(table[:, 0], {"y": table[:, 1]}, until=42)
    values = {name: CONSETT[name] for name in ("beta", "gamma", "rho", "eta")}
    law, how = "NegativeBinomial(rho * removal, 10)", {"method": "binomial", "step": 1 / 7}
    model = real_model({"S": "round(eta * N)"}, 38_000, law, **values)
    assert_likelihood(CONSETT["log_likelihood"], data, 0.04, model=model, **how)
    priors = {"beta": "LogNormal(2, 1)", "rho": "Uniform(0, 1)", "eta": "Uniform(0, 1)"}
    best = jaxsir.estimate(data, key=KEY, model=model, priors=priors, **how)
    assert best.log_likelihood > CONSETT["log_likelihood"] - 0.04 - Z * best.log_likelihood_error
    for name in priors:
        assert best.intervals[name][0] < values[name] < best.intervals[name][1]


@pytest.mark.compile_bound
def test_a_guided_clock_that_rounds_past_the_end_of_its_row_still_stops(monkeypatch):
    waits = jnp.array([[2.406635], [4.3651023], [0.22826289], [9.0]])
    monkeypatch.setattr(guided, "slot_draws", lambda *_: (0 * waits + 0.5, waits))
    model = jaxsir.CompartmentModel({"X": 0}, {"arrival": jaxsir.Transition({"X": 1}, 1.0)})
    own = {"left": (np.inf,), "due": (np.inf,), "log_density": 0.0}
    first = start(model._structure, model._start(), own, True)
    first, limits = jax.tree.map(jnp.atleast_1d, (first, Limits(jnp.float32(7), jnp.int32(99))))
    engine = guided.Guided(model._structure, model, (0,), jnp.array(False))
    last, _, _ = engine.block(None, first, limits, None)
    assert (last.status[0], last.clock.time[0], last.counts[0][0]) == (jaxsir.Status.HORIZON, 7, 3)
