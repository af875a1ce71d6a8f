"""Rates that change in time, against Poisson laws and master equations."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, linalg, stats

from jaxsir import (
    SEIR,
    SIR,
    CompartmentModel,
    Save,
    Status,
    Transition,
    answers,
    ensemble,
    simulate,
)
from tests.simulation.references import PERIODS
from tests.support import ALPHA, KEY, assert_equal_trees, assert_mean, thorough

TIMES = np.array([1.0, 2.5, 4.999, 5.0005, 10.0])
SAVE = Save(times=TIMES)
# One program serves a step, a rate that rises smoothly from zero, and a spike.
SHAPES = "step * (t >= 2) + ramp * t^2 + spike * exp(-((t - 5) / 0.001)^2)"
INTEGRALS = {
    "step": (2.0, 2 * np.maximum(TIMES - 2, 0)),
    "ramp": (0.3, 0.1 * TIMES**3),
    "spike": (2000.0, 2 * np.sqrt(np.pi) * stats.norm.cdf(TIMES, 5, 0.001 / np.sqrt(2))),
}
CHANGES = {"change_at": [0.7, 2.0], "changes": [0.1, 20.0], "imports": 0.4}


def births(rate, **parameters):
    return CompartmentModel({"x": 0}, {"birth": Transition({"x": 1}, rate)}, parameters)


def shaped(name, scale=1):
    sizes = dict.fromkeys(INTEGRALS, 0.0) | {name: scale * INTEGRALS[name][0]}
    return births(SHAPES, **sizes)


def assert_law(values, chances):
    """Pearson's test, with the rare values pooled."""
    seen, expected = np.bincount(values, minlength=len(chances)), len(values) * chances
    assert len(seen) == len(chances)
    assert not seen[chances == 0].any()
    groups = np.where(expected < 10, expected.argmax(), np.arange(len(chances)))
    seen, expected = (np.bincount(groups, each)[np.unique(groups)] for each in (seen, expected))
    if len(seen) > 1:
        assert stats.chisquare(seen, expected * seen.sum() / expected.sum()).pvalue > ALPHA


@pytest.mark.parametrize("name", INTEGRALS)
def test_births_are_poisson_with_the_integral_as_their_mean(name):
    runs = ensemble(KEY, shaped(name), 20_000, save=SAVE, until=10)
    means = np.diff(INTEGRALS[name][1], prepend=0)
    for born, mean in zip(np.diff(runs.grid.x, prepend=0).T, means, strict=True):
        assert_law(born, stats.poisson.pmf(np.arange(300), mean))
        assert_mean(born, mean, slack=1e-6)
    # As if thinning lost one birth in twenty.
    fewer = np.random.default_rng(0).binomial(runs.final_size, 0.95)
    with pytest.raises(AssertionError):
        assert_law(fewer, stats.poisson.pmf(np.arange(300), means.sum()))
    # Nothing can follow the spike, and only there is a run over before its horizon.
    assert (runs.status == (Status.FINISHED if name == "spike" else Status.HORIZON)).all()
    assert name != "spike" or np.all(abs(runs.duration[runs.final_size > 0] - 5) < 0.01)


@pytest.mark.parametrize(
    "method", [thorough("tau-leap"), pytest.param("sde", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("name", INTEGRALS)
def test_error_controlled_leaps_follow_each_shape(name, method):
    runs = ensemble(KEY, shaped(name, 10**4), 500, save=SAVE, until=10, method=method)
    expected = 10**4 * INTEGRALS[name][1]
    assert runs.event_count.mean() < expected[-1] / 5
    # A second-order step errs by about the square of the tolerance.
    assert_mean(runs.final_size, expected[-1], slack=0.03**2 * expected[-1])
    assert name != "step" or not runs.grid.x[:, 0].any()


@pytest.mark.parametrize("method", ["binomial", thorough("tau-leap"), thorough("sde")])
def test_a_constant_step_stops_where_a_rate_steps(method):
    model = births("100 * (2.2 < t <= 2.5)")
    runs = ensemble(KEY, model, 5_000, until=10, method=method, step=1.0)
    assert_mean(runs.final_size, 30)
    assert (runs.status == Status.FINISHED).all()


@pytest.mark.parametrize("name", INTEGRALS)
def test_the_ode_gives_the_integral(name):
    run = simulate(KEY, shaped(name), save=SAVE, until=10, method="ode")
    np.testing.assert_allclose(run.grid.x, INTEGRALS[name][1], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("1000 * (1 + 0.01 * exp(-(t - 50)^2))", 1e5 + 10 * np.sqrt(np.pi)),
        thorough("1 + max(0, min(t - 49.9, 50.1 - t))", 100.01),
        thorough("1 + 1 / (1 + exp(99 * (50 - t))) - 1 / (1 + exp(99 * (50.5 - t)))", 100.5),
        thorough("2 + sin(pi * t) + cos(0.4 * pi * t + 1)", 200),
    ],
)
def test_the_ode_strides_over_no_pulse(rate, expected):
    run = simulate(KEY, births(rate), until=100, method="ode")
    assert run.final_size == pytest.approx(expected, rel=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "expected"), [("x", 50), ("max(x - 10, 0)", 40), ("(x > 10)", 1)])
def test_the_ode_finds_a_pulse_whose_rate_is_zero_at_the_first_counts(size, expected):
    transitions = {
        "clock": Transition({"x": 1}, "1"),
        "pulse": Transition({"y": 1}, f"{size} * 100 * exp(-((t - 50) / 0.01)^2)"),
    }
    run = simulate(KEY, CompartmentModel({"x": 0, "y": 0}, transitions), until=100, method="ode")
    assert run.final_state.y == pytest.approx(expected * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parametrize("way", [pytest.param(lambda run: run, id="plain"), thorough(jax.jit)])
def test_the_ode_has_a_second_wave_after_a_long_lockdown(way):
    def run(release):
        changes = {"change_at": jnp.array([5, release]), "changes": [0.2, 5]}
        model = SIR(10**6, 1.0, dist.Exponential(0.5), initial=10, **changes)
        return simulate(KEY, model, save=Save(times=[250.0]), method="ode")

    def slope(_, state, beta):
        return [-beta * state[0] * np.exp(state[1]) / 1e6, beta * state[0] / 1e6 - 0.5]

    state = [10**6 - 10, np.log(10)]
    for *span, beta in [(0, 5, 1.0), (5, 150, 0.2), (150, 250, 1.0)]:
        state = integrate.solve_ivp(slope, span, state, args=[beta], rtol=1e-11, atol=1e-11).y[
            :, -1
        ]
    solved = way(run)(150.0)
    assert solved.grid.infectious[0] == pytest.approx(np.exp(state[1]), rel=1e-3)
    assert (solved.status, solved.final_size > 790_000) == (Status.FINISHED, True)


def master_equation(population, beta, gamma, times):
    """The chance of each number susceptible and infectious, from two cases, under `CHANGES`."""
    states = [(s, i) for s in range(population + 1) for i in range(population + 1 - s)]
    law, laws = np.eye(len(states))[states.index((population - 2, 2))], {}
    for start, end in pairwise(sorted({0, *times, *CHANGES["change_at"]})):
        now = beta * np.prod(
            np.where(start >= np.array(CHANGES["change_at"]), CHANGES["changes"], 1)
        )
        generator = np.zeros((len(states),) * 2)
        for row, (s, i) in enumerate(states):
            infection = (now * i + CHANGES["imports"]) * s / population
            for after, rate in (((s - 1, i + 1), infection), ((s, i - 1), gamma * i)):
                if rate:
                    generator[row, [row, states.index(after)]] += [-rate, rate]
        laws[end] = law = law @ linalg.expm(generator * (end - start))
    return states, [np.maximum(laws[time], 0) for time in times]


def assert_master_equation(runs):
    states, laws = master_equation(8, 1.5, 0.5, TIMES)
    places = np.zeros((9, 9), int)
    places[tuple(zip(*states, strict=True))] = np.arange(len(states))
    for s, r, law in zip(runs.grid[0].T, runs.grid[-1].T, laws, strict=True):
        assert_law(places[s, 8 - s - r], law)


WRITTEN_OUT = CompartmentModel(
    {"S": 6, "I": 2, "R": 0},
    {
        "infection": Transition(
            {"S": -1, "I": 1}, "(1.5 * (1 - 0.9 * (t > 0.7) + 1.9 * (t > 2)) * I + 0.4) * S / 8"
        ),
        "removal": Transition({"I": -1, "R": 1}, "0.5 * I"),
    },
    infected="I",
)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(SIR(8, 1.5, dist.Exponential(0.5), initial=2, **CHANGES), id="direct"),
        pytest.param(SIR(8, 1.5, dist.Weibull(2.0, 1.0), initial=2, **CHANGES), id="scheduled"),
        thorough(
            SEIR(8, 1.5, dist.Gamma(1.0, 0.5), dist.Delta(1e-6), initial=2, **CHANGES), id="seir"
        ),
        thorough(WRITTEN_OUT, id="thinning"),
    ],
)
def test_steps_in_beta_and_imports_match_the_master_equation(model):
    runs = ensemble(KEY, model, 50_000, save=SAVE)
    assert_master_equation(runs)
    # With imports, a run is not over while anyone can be infected.
    assert (runs.status == Status.FINISHED).all()
    assert not runs.final_state[0].any()
    assert (runs.extinction_time < runs.duration).any()
    assert answers(model, runs, times=TIMES).branching_probability is None


@pytest.mark.parametrize("fault", [{"change_at": [0.75, 2.0]}, {"imports": 0.45}])
def test_a_model_that_is_slightly_wrong_fails_the_master_equation(fault):
    model = SIR(8, 1.5, dist.Exponential(0.5), initial=2, **CHANGES | fault)
    with pytest.raises(AssertionError):
        assert_master_equation(ensemble(KEY, model, 50_000, save=SAVE))


@pytest.mark.parametrize("name", ["exponential", thorough("fixed")])
@pytest.mark.compile_bound
def test_arrays_of_changes_make_a_batch_of_models(name):
    def model(times):
        return SIR(8, 50.0, PERIODS[name][0], change_at=times, changes=0.0)

    runs = ensemble(KEY, model(np.array([0.0, 1e-7, 9.0])[:, None, None]), 100, save=SAVE)
    assert np.all(runs.final_size[:2] == 1)
    assert runs.final_size[2].mean() > 7


@pytest.mark.thorough
def test_an_approximation_takes_the_changes_of_an_sir_model():
    model = SIR(10**6, 2.0, dist.Exponential(1.0), initial=1000, change_at=2.03, changes=0.0)
    exact = ensemble(KEY, model, 2_000).final_size
    expected = simulate(KEY, model, method="ode").final_size
    # The ODE and the mean differ by under one case in a thousand.
    assert_mean(exact, expected, slack=1e-3 * expected)
    assert_mean(
        ensemble(KEY, model, 2_000, method="tau-leap").final_size, expected, slack=2e-3 * expected
    )


@pytest.mark.thorough
def test_a_run_under_vmap_is_that_of_its_key_alone():
    keys = jax.random.split(KEY, 150)
    together = jax.vmap(lambda key: simulate(key, WRITTEN_OUT, save=SAVE))(keys)
    alone = simulate(keys[140], WRITTEN_OUT, save=SAVE)
    assert_equal_trees(jax.tree.map(lambda column: column[140], together), alone)


def test_a_model_that_names_its_own_t_or_pi_keeps_their_meaning():
    def rate_of(model):
        assert not model._structure.is_timed
        return float(model._rates(model._start())[0])

    assert rate_of(births("t * pi", t=2.0, pi=5.0)) == 10
    assert rate_of(births(lambda t=3.0, pi=2.0: t * pi)) == 6
    assert rate_of(
        CompartmentModel({"t": 4}, {"b": Transition({"t": 1}, "t * pi")})
    ) == pytest.approx(4 * np.pi)


@pytest.mark.parametrize("rate", ["1 - t", thorough("1 / abs(t - 1)"), thorough("log(t - 1) > 0")])
@pytest.mark.compile_bound
def test_a_rate_that_fails_later_is_named(rate):
    with pytest.warns(RuntimeWarning, match='"birth"'):
        run = simulate(KEY, births(rate), until=10)
    assert run.status == Status.INVALID


def test_a_function_that_cannot_be_bounded_is_refused():
    with pytest.raises(ValueError, match='"birth" applies tan to the time'):
        simulate(KEY, births(lambda t: jnp.tan(t) ** 2), until=1)
    with pytest.raises(ValueError, match="applies and to the time"):
        simulate(KEY, births(lambda t: t.astype(int) & 1), until=1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"change_at": 3.0}, "together"),
        ({"change_at": [1.0, 2.0], "changes": 0.5}, "2 time"),
        ({"change_at": [2.0, 1.0], "changes": [1.0, 1.0]}, "ascend"),
        ({"change_at": -1.0, "changes": 0.5}, "change_at"),
        ({"change_at": 1.0, "changes": np.nan}, "changes"),
        ({"imports": -1.0}, "imports"),
    ],
)
def test_impossible_changes_are_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        SEIR(9, 1.0, dist.Delta(1.0), dist.Delta(1.0), **given)
