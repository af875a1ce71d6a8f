"""What a run saves, how it ends, and how it behaves under JAX's transformations."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import jaxprs_in_params

from jaxsir import SIR, EventType, Save, Status, simulate
from tests.simulation.references import ONE_FOR_EACH_METHOD, PERIODS
from tests.support import KEY, assert_equal_trees, thorough

pytestmark = pytest.mark.compile_bound

# Each population is a program of its own, so most tests here share one of 300.
TIMES = np.linspace(0, 20, 41)
EVERYTHING = Save(times=TIMES, events=True, people=True)
each_method = pytest.mark.parametrize(
    "period", [PERIODS[name][0] for name in ONE_FOR_EACH_METHOD], ids=ONE_FOR_EACH_METHOD
)
markov_first = pytest.mark.parametrize(
    "period",
    [
        (pytest.param if name == "exponential" else thorough)(PERIODS[name][0], id=name)
        for name in ONE_FOR_EACH_METHOD
    ],
)


def test_a_code_is_looked_up_from_an_array():
    assert Status(jnp.int8(1)) is Status.HORIZON
    assert len({status.message for status in Status}) == len(Status)
    assert EventType(jnp.int8(-1)) is EventType.NONE
    with pytest.raises(ValueError, match="not a valid Status"):
        Status(jnp.int8(9))


def summary_of(outbreak):
    return replace(outbreak, grid=None, cases_so_far=None, events=None, people=None)


@each_method
@given(
    seed=st.integers(0, 2**31),
    beta=st.sampled_from([0.0, 0.3, 1.0, 50.0]),
    initial=st.sampled_from([0, 1, 5, 290]),
    removed=st.integers(0, 10),
    until=st.sampled_from([0.0, 2.0, 7.3, np.inf]),
)
def test_all_saved_outputs_tell_one_story(period, seed, beta, initial, removed, until):
    key, model = jax.random.key(seed), SIR(300, beta, period, initial=initial, removed=removed)
    run = jax.device_get(simulate(key, model, save=EVERYTHING, until=until))
    assert_equal_trees(summary_of(run), simulate(key, model, until=until))

    times, kinds = (column[: run.event_count] for column in run.events)
    assert (run.events.type[run.event_count :] == EventType.NONE).all()
    assert (np.diff(times) >= 0).all() and (times <= until).all()  # noqa: PT018
    infections, removals = times[kinds == EventType.INFECTION], times[kinds == EventType.REMOVAL]
    infectious = initial + np.cumsum([0, *np.where(kinds == EventType.INFECTION, 1, -1)])
    assert run.final_size == removed + initial + len(infections)
    assert (run.peak, run.peak_time) == (infectious.max(), [0, *times][infectious.argmax()])
    assert run.status == (Status.HORIZON if infectious[-1] else Status.FINISHED)
    assert run.duration == np.float32(until if infectious[-1] else times.max(initial=0))

    infected_at, removed_at = (column[removed:] for column in run.people)
    np.testing.assert_array_equal(infected_at[np.isfinite(infected_at)][initial:], infections)
    np.testing.assert_array_equal(np.sort(removed_at[np.isfinite(removed_at)]), removals)
    assert (infected_at <= removed_at).all()

    ever, gone = (removed + (t <= TIMES[:, None]).sum(1) for t in (infected_at, removed_at))
    reached = (until >= TIMES) | (run.status == Status.FINISHED)
    expected = np.where(reached, [300 - ever, ever - gone, gone], -1)
    np.testing.assert_array_equal(run.grid, expected)


@markov_first
@pytest.mark.thorough
def test_each_single_choice_of_output_leaves_the_outbreak_alone(period):
    model = SIR(300, 1.0, period, initial=5)
    whole = simulate(KEY, model, save=EVERYTHING)
    for name, save in [
        ("grid", Save(times=TIMES)),
        ("events", Save(events=True)),
        ("people", Save(people=True)),
    ]:
        saved = [name, "cases_so_far"] if name == "grid" else [name]
        expected = replace(summary_of(whole), **{each: getattr(whole, each) for each in saved})
        assert_equal_trees(simulate(KEY, model, save=save), expected)


@markov_first
@pytest.mark.thorough
def test_a_run_cut_short_is_the_start_of_the_whole_run(period):
    model = SIR(300, 1.0, period, initial=20)
    whole = simulate(KEY, model, save=EVERYTHING)
    short = simulate(KEY, model, save=EVERYTHING, max_events=300)
    assert (short.status, short.event_count) == (Status.MAX_EVENTS, 300)
    np.testing.assert_array_equal(short.events.time, whole.events.time[:300])
    reached = short.duration > TIMES
    np.testing.assert_array_equal(short.grid, np.where(reached, whole.grid, -1))
    exactly_enough = simulate(KEY, model, max_events=int(whole.event_count))
    assert exactly_enough.status == Status.FINISHED


@each_method
def test_the_smallest_outbreaks_end_simply(period):
    alone = simulate(KEY, SIR(1, 5.0, period), save=EVERYTHING)
    assert (alone.final_size, alone.peak, alone.event_count, alone.status) == (1, 1, 1, 0)
    assert alone.duration == alone.people.removal_time[0] > 0
    nobody = simulate(KEY, SIR(1, 5.0, period, initial=0), save=EVERYTHING)
    assert (nobody.final_size, nobody.duration, nobody.peak, nobody.status) == (0, 0, 0, 0)


@markov_first
def test_every_lane_equals_its_lone_run_in_both_forms(period, as_on_an_accelerator):
    keys, betas = jax.random.split(KEY, 12), np.linspace(0, 2, 12)
    models = SIR(300, betas, period, initial=np.arange(12))

    def run(key, model):
        return simulate(key, model, save=EVERYTHING, until=12.0)

    lanes = jax.jit(jax.vmap(run))(keys, models)
    constant = jax.jit(lambda: run(keys[7], SIR(300, betas[7], period, initial=7)))()
    assert_equal_trees(jax.tree.map(lambda column: column[7], lanes), constant)
    as_on_an_accelerator()
    # The other form is another program, which may round a drawn period differently.
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-6), jax.jit(jax.vmap(run))(keys, models), lanes
    )


@each_method
def test_in_lockstep_no_loop_selects_over_a_whole_buffer(period, as_on_an_accelerator):
    as_on_an_accelerator()
    function = jax.jit(jax.vmap(lambda key: simulate(key, SIR(5000, 1.0, period), save=EVERYTHING)))
    traced = function.trace(jax.random.split(KEY, 3))

    def largest_select(jaxpr, in_loop):
        sizes = [0]
        for equation in jaxpr.eqns:
            is_loop = equation.primitive.name == "while"
            if is_loop:
                assert equation.params["cond_jaxpr"].out_avals[0].shape == () or (
                    max(value.aval.size for value in equation.outvars) < 5000
                )
            if in_loop and equation.primitive.name == "select_n":
                sizes.append(equation.outvars[0].aval.size)
            sizes += [
                largest_select(j, in_loop or is_loop) for j in jaxprs_in_params(equation.params)
            ]
        return max(sizes)

    assert 0 < largest_select(traced.jaxpr.jaxpr, False) < 5000
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "family",
    [
        dist.Exponential,
        dist.Delta,
        thorough(lambda x: dist.Gamma(x, 1.0)),
        thorough(lambda x: dist.LogNormal(0.0, x)),
    ],
)
def test_under_jit_bad_input_gets_a_status(family):
    def run(beta, parameter, initial, until):
        model = SIR(10, beta, family(parameter), initial=initial)
        return simulate(KEY, model, save=EVERYTHING, until=until)

    good = [1.0, 1.0, 1.0, 5.0]
    bad = [
        (0, -1),
        (0, np.nan),
        (0, np.inf),
        (1, -1),
        (1, 0),
        (1, np.nan),
        (2, 11),
        (2, -1),
        (2, 0.5),
        (3, -1),
        (3, np.nan),
    ]
    rows = np.array([[*good[:place], value, *good[place + 1 :]] for place, value in bad] + [good])
    runs = jax.jit(jax.vmap(run))(*rows.T)
    assert (runs.status[:-1] == Status.INVALID).all()
    assert runs.status[-1] != Status.INVALID
    assert (runs.final_size[:-1] == -1).all()
    assert np.isnan(runs.duration[:-1]).all()
    assert (runs.grid.infectious[:-1] == -1).all()


@pytest.mark.thorough
def test_periods_that_cannot_be_used_get_a_status():
    negative = jax.jit(lambda low: simulate(KEY, SIR(5, 1.0, dist.Uniform(low, low + 1))))
    assert negative(-3.0).status == Status.INVALID
    too_old = SIR(5, 1.0, dist.Uniform(1.0, 2.0), ages=[3.0])
    assert simulate(KEY, too_old).status == Status.INVALID
    endless = SIR(5, 0.0, dist.LogNormal(200.0, 1.0))
    assert simulate(KEY, endless).status == Status.OVERFLOW
    assert all(status.message for status in Status)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": 0}, "one PRNG key"),
        ({"model": "sir"}, "must be a jaxsir.SIR"),
        ({"model": SIR(5, np.ones(3), dist.Exponential(1.0))}, "Use jaxsir.ensemble"),
        ({"save": "events"}, "jaxsir.Save"),
        ({"save": Save(times=[2.0, 1.0])}, "must ascend"),
        ({"save": Save(times=[-1.0])}, "not negative"),
        ({"until": -1.0}, "until must be 0 or more"),
        ({"max_events": 1.5}, "whole number"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(**{"key": KEY, "model": SIR(5, 1.0, dist.Exponential(1.0))} | change)


@markov_first
@pytest.mark.thorough
def test_raw_keys_64_bit_mode_and_gradients_around_a_run_all_work(period):
    model = SIR(50, 1.0, period, initial=3)
    assert_equal_trees(simulate(jax.random.PRNGKey(0), model), simulate(KEY, model))
    with jax.enable_x64(True):
        assert simulate(KEY, model, save=EVERYTHING).events.time.dtype == jnp.float64
    slope = jax.grad(lambda beta: beta * simulate(KEY, SIR(50, beta, period, initial=3)).duration)(
        1.0
    )
    assert slope == simulate(KEY, model).duration
