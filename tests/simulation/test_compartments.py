"""The exact method on any Markov model, against master equations and known faults."""

import pickle
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats

import jaxsir
from jaxsir import (
    CompartmentModel,
    MarkovChain,
    Save,
    Status,
    Transition,
    ensemble,
    ready_made,
    simulate,
)
from tests.simulation.references import PERIODS, final_size_law
from tests.support import ALPHA, KEY, Z, assert_equal_trees, assert_mean, thorough

METHODS = {
    "exact": {},
    "tau-leap": {"method": "tau-leap"},
    "constant": {"method": "tau-leap", "step": 0.7},
    "inverse rate": {"method": "tau-leap", "step": "inverse-rate"},
    "sde": {"method": "sde"},
    "constant sde": {"method": "sde", "step": 0.7},
}
RATES = np.array([[-3.7, 2.3, 1.4], [8.0, -8.5, 0.5], [0.2, 3.0, -3.2]])
# Evans, Gillespie and Wilkinson (2008): the first count, each change and rate, and a bound.
TEST_SUITE = {
    "birth-death": (100, [(1, lambda x: 0.1 * x), (-1, lambda x: 0.11 * x)], 600),
    "immigration-death": (0, [(1, lambda x: 1 + 0 * x), (-1, lambda x: 0.1 * x)], 80),
    "batch immigration-death": (0, [(5, lambda x: 1 + 0 * x), (-1, lambda x: 0.2 * x)], 200),
    "dimerisation": (
        100,
        [(-2, lambda x: 0.001 * x * (x - 1) / 2), (2, lambda x: 0.01 * (100 - x) / 2)],
        100,
    ),
}


def each_method(quick):
    """The adaptive tau-leap is slow to compile, so only some tests have it among the quick."""
    marks = dict.fromkeys(METHODS, pytest.mark.long)
    marks |= dict.fromkeys(("exact", "tau-leap", "constant"), pytest.mark.thorough)
    marks |= dict.fromkeys(quick, ())
    return pytest.mark.parametrize(
        "options", [pytest.param(v, id=k, marks=marks[k]) for k, v in METHODS.items()]
    )


def one_count(first, steps, **parameters):
    transitions = {str(i): Transition({"x": by}, rate) for i, (by, rate) in enumerate(steps)}
    return CompartmentModel({"x": first}, transitions, parameters)


def master_equation(first, steps, most, times):
    """The law of a count at evenly spaced times from 0, by a matrix exponential."""
    generator = np.zeros((most + 1, most + 1))
    for by, rate in steps:
        for count in range(max(0, -by), most + 1 - max(0, by)):
            generator[count, [count, count + by]] += rate(count) * np.array([-1, 1])
    one_step, laws = linalg.expm(generator * times[1]), [np.eye(most + 1)[first]]
    for _ in times[1:]:
        laws.append(laws[-1] @ one_step)
    return np.array(laws)


def assert_moments_follow(laws, counts):
    """Means and variances at each time, each within Z of its own exact standard error."""
    values, runs = np.arange(laws.shape[1]), len(counts)
    mean = laws @ values
    variance, fourth = ((laws * (values - mean[:, None]) ** power).sum(1) for power in (2, 4))
    assert np.all(np.abs(counts.mean(0) - mean) <= Z * np.sqrt(variance / runs))
    spread = np.mean((counts - mean) ** 2, 0)
    assert np.all(np.abs(spread - variance) <= Z * np.sqrt((fourth - variance**2) / runs))


def rows(tree, index):
    return jax.tree.map(lambda column: column[index], tree)


@pytest.mark.parametrize(
    "name", [name if name == "dimerisation" else thorough(name) for name in TEST_SUITE]
)
def test_the_discrete_stochastic_model_test_suite(name):
    first, steps, most = TEST_SUITE[name]
    model, times = one_count(first, steps), np.arange(51.0)
    if name == "dimerisation":
        joins = Transition({"x": -2, "pairs": 1}, "0.001 * x * (x - 1) / 2")
        splits = Transition({"x": 2, "pairs": -1}, "0.01 * pairs")
        model = CompartmentModel({"x": 100, "pairs": 0}, {"joins": joins, "splits": splits})
    runs = ensemble(KEY, model, 10_000, save=Save(times=times), until=50)
    assert_moments_follow(master_equation(first, steps, most, times), runs.grid.x)
    np.testing.assert_array_equal(runs.final_state.x, runs.grid.x[:, -1])


@pytest.mark.compile_bound
def test_a_chain_matches_the_matrix_exponential():
    times = np.array([0.05, 0.3, 2.0])
    chains = MarkovChain(RATES, np.arange(3)[:, None])
    states = ensemble(KEY, chains, 20_000, save=Save(times=times), until=2).grid.state
    for first in range(3):
        for time, reached in zip(times, states[first].T, strict=True):
            expected = len(reached) * linalg.expm(RATES * time)[first]
            assert stats.chisquare(np.bincount(reached), expected).pvalue > ALPHA


@pytest.mark.compile_bound
def test_a_chain_that_is_absorbed_needs_no_horizon_and_lists_its_states():
    run = simulate(
        KEY,
        MarkovChain([[0, 0, 0], [1, 0, 3], [0, 2, 0]], 2),
        save=Save(events=True),
        max_events=99,
    )
    visited = run.events.type[: run.event_count]
    assert (run.status, visited[0], visited[-1]) == (Status.FINISHED, 1, 0)
    assert run.extinction_time == run.duration == run.events.time[run.event_count - 1]
    assert MarkovChain([[0, 0], [1, 0]], 1)._must_end()


@pytest.mark.compile_bound
def test_sir_as_compartments_has_balls_final_size_law():
    runs = ensemble(KEY, ready_made.sir(12, 1.0, 0.5, initial=2), 50_000)
    law = final_size_law(12, 2, 1.0, PERIODS["exponential"][1])
    seen = np.bincount(runs.final_size - 2)
    assert stats.chisquare(seen, law / law.sum() * seen.sum()).pvalue > ALPHA
    np.testing.assert_array_equal(runs.extinction_time, runs.duration)
    np.testing.assert_array_equal(runs.final_state.removed, runs.final_size)


@pytest.mark.compile_bound
def test_events_grid_and_summary_tell_one_story():
    model, times = ready_made.seir(60, 2.0, 0.5, 1.0, initial=2, removed=3), np.arange(0.5, 9)
    run = jax.device_get(simulate(KEY, model, save=Save(times=times, events=True), until=8.5))
    kinds, when = run.events.type[: run.event_count], run.events.time[: run.event_count]
    changes = np.array([[-1, 1, 0, 0], [0, 0, -1, 1], [0, -1, 1, 0]])[kinds]
    path = np.vstack([[55, 0, 2, 3], changes]).cumsum(0)
    np.testing.assert_array_equal(
        np.transpose(run.grid), path[np.searchsorted(when, times, "right")]
    )
    np.testing.assert_array_equal(run.cases_so_far, 60 - run.grid.susceptible)
    assert (run.peak, run.peak_time) == (path[:, 2].max(), when[path[:, 2].argmax() - 1])
    assert (run.status, run.duration, tuple(run.final_state)) == (Status.HORIZON, 8.5, (*path[-1],))
    assert pickle.loads(pickle.dumps(run)).grid._fields == model.compartments


@each_method(quick=["exact", "constant"])
@pytest.mark.compile_bound
@pytest.mark.thorough
def test_grids_of_11_and_1001_points_agree_and_change_nothing(options):
    model, fine = ready_made.sir(200_000, 0.5, 0.25, initial=50), np.linspace(0, 100, 1001)
    dense, sparse = (
        simulate(KEY, model, save=Save(times=t), **options) for t in (fine, fine[::100])
    )
    assert_equal_trees(rows(dense.grid, np.s_[::100]), sparse.grid)
    assert (dense.final_size, dense.duration) == (sparse.final_size, sparse.duration)
    assert np.all(sum(dense.grid) == 200_000)
    assert np.all(np.diff(dense.cases_so_far) >= 0) or options["method"] == "sde"


@each_method(quick=["exact", "constant"])
@pytest.mark.thorough
def test_every_lane_equals_its_lone_run(options, as_on_an_accelerator):
    rng = np.random.default_rng(0)
    sizes = np.round(10 ** rng.uniform(1, 4.3, 600))
    models = ready_made.sir(sizes, rng.gamma(4, 0.4, 600), 1.0, initial=rng.integers(0, 4, 600))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(600))
    runs, one = ensemble(KEY, models, until=9, **options), partial(simulate, until=9, **options)
    assert {Status.FINISHED, Status.HORIZON} == set(runs.status)
    assert_equal_trees(runs, jax.vmap(one)(keys, models))
    as_on_an_accelerator()
    in_lockstep = jax.jit(jax.vmap(one))
    assert_equal_trees(runs, in_lockstep(keys, models))
    lowered = in_lockstep.trace(keys, models).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.parametrize("method", ["exact", thorough("tau-leap")])
@pytest.mark.compile_bound
def test_a_lone_case_survives_exponentially_however_sparse_the_grid(method):
    model, times = ready_made.sir(10, 0.0, 0.5), np.array([3.0, 7.0])
    runs = ensemble(KEY, model, 20_000, save=Save(times=times), method=method)
    for time, infectious in zip(times, runs.grid.infectious.T, strict=True):
        assert_mean(infectious, np.exp(-0.5 * time))


@pytest.mark.compile_bound
def test_events_before_the_first_bin_stay_out_of_it():
    arrivals, times = one_count(0, [(1, 4)]), np.array([10.0, 11.0])
    runs = ensemble(KEY, arrivals, 5_000, save=Save(times=times), until=11)
    answers = jaxsir.answers(arrivals, runs, times=times)
    mean, error = (each["peak_incidence"]["mean"] for each in (answers.summary(), answers.errors))
    assert mean == pytest.approx(4, abs=Z * error)


@each_method(quick=["exact", "tau-leap", "constant"])
@pytest.mark.compile_bound
def test_each_way_to_stop_has_its_status(options):
    """A constant outflow, no rate at all, a negative rate, an infinite one, and endless growth."""
    names = ("out", "grows", "falls", "divisor")
    values = [(3, 0, 0, 1), (0, 0, 0, 1), (0, 9, 1, 1), (3, 0, 0, 0), (0, 1, 0, 1)]
    steps = [(-1, "out / divisor"), (1, "grows - falls * x * 0.7")]
    models = one_count(5, steps, **dict(zip(names, np.transpose(values), strict=True)))
    save = Save(times=[0, 1e6])
    with pytest.warns(RuntimeWarning, match="that of .* and of"):
        runs = ensemble(KEY, models, save=save, until=np.inf, max_events=500, **options)
    stops = [Status.FINISHED, Status.FINISHED, Status.INVALID, Status.INVALID, Status.MAX_EVENTS]
    assert list(runs.status) == stops
    assert runs.grid.x.tolist() == [[5, 0], [5, 5], [-1, -1], [-1, -1], [5, -1]]
    assert runs.duration[1] == 0


@pytest.mark.parametrize(
    "options", [{}, thorough({"method": "tau-leap"}), {"method": "tau-leap", "step": 1e12}]
)
@pytest.mark.compile_bound
def test_a_count_that_overflows_says_so(options):
    growth = one_count(10**7, [(10**6, "x")])
    run = simulate(KEY, growth, save=Save(times=[0, 40]), until=50, **options)
    assert (run.status, run.grid.x.tolist()) == (Status.OVERFLOW, [10**7, -1])
    assert run.final_state.x >= 10**7


@pytest.mark.compile_bound
def test_under_jit_an_impossible_start_gets_a_status():
    def status(initial):
        return simulate(KEY, ready_made.sis(10, 1.0, 1.0, initial=initial), until=0.0).status

    assert list(jax.vmap(status)(np.array([1, 11, 0.5]))) == [Status.HORIZON, *[Status.INVALID] * 2]


SIS = ready_made.sis(10, 1.0, 1.0)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (SIS, {}, "needs a horizon"),
        (ready_made.predator_prey(9, 9, birth=1, predation=0.1, death=1), {}, "needs a horizon"),
        (MarkovChain(RATES), {}, "needs a horizon"),
        (MarkovChain(RATES), {"until": 1, "method": "sde"}, "Use the exact method"),
        (SIS, {"until": 1, "save": Save(events=True)}, "max_events"),
        (SIS, {"until": 1, "save": Save(people=True)}, "who is who"),
        (SIS, {"until": 1, "method": "sde", "save": Save(events=True)}, "no single events"),
        (SIS, {"until": 1, "method": "euler"}, "no method called"),
        (SIS, {"until": 1, "step": 0.1}, "not for exact"),
        (SIS, {"until": 1, "method": "sde", "step": 0}, "step must be positive"),
        (SIS, {"until": 1, "method": "sde", "tolerance": 1}, "between 0 and 1"),
        (jaxsir.SIR(9, 1.0, dist.Delta(1.0)), {"method": "ode"}, "needs exponential periods"),
    ],
)
def test_what_cannot_be_simulated_is_refused(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(KEY, model, **options)
