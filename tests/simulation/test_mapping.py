"""`simulate` inside a user's own transformations, and the core that they all reach."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.core import jaxprs_in_params
from numpyro.infer import Predictive
from scipy import stats

from jaxsir import SIR, CompartmentModel, Save, Status, Transition, ensemble, ready_made, simulate
from jaxsir.simulation.engines.gillespie import Compartments
from jaxsir.simulation.lanes import advance
from jaxsir.simulation.state import Limits, start
from tests.support import ALPHA, KEY, ROOT

KEYS, BETAS = jax.random.split(KEY, 5), np.linspace(0.5, 3, 4, dtype=np.float32)


def duration(key, beta):
    return simulate(key, SIR(50, beta, dist.Exponential(1.0), initial=2)).duration


def loops_over_runs(jaxpr):
    """The lengths of the scans around the lanes."""
    for step in jaxpr.eqns:
        if step.primitive.name == "scan":
            yield step.params["length"]
        elif step.primitive.name != "while":
            for inner in jaxprs_in_params(step.params):
                yield from loops_over_runs(inner)


@pytest.mark.compile_bound
def test_nested_maps_share_one_set_of_lanes_and_each_run_is_its_keys_alone():
    alone = [[duration(key, beta) for key in KEYS] for beta in BETAS]
    nested = jax.jit(jax.vmap(jax.vmap(duration, (0, None)), (None, 0)))
    np.testing.assert_array_equal(nested(KEYS, BETAS), alone)
    assert not list(loops_over_runs(nested.trace(KEYS, BETAS).jaxpr.jaxpr))
    assert jax.vmap(duration, (0, None))(KEYS[:0], 1.0).shape == (0,)


@pytest.mark.thorough
def test_it_runs_under_scan_and_predictive():
    def step(_, beta):
        return None, jax.vmap(duration, (0, None))(KEYS, beta)

    alone = [[duration(key, beta) for key in KEYS] for beta in BETAS]
    np.testing.assert_array_equal(jax.lax.scan(step, None, BETAS)[1], alone)

    def model():
        beta, key = numpyro.sample("beta", dist.Gamma(4.0, 2.0)), numpyro.prng_key()
        numpyro.deterministic("key", jax.random.key_data(key))
        numpyro.deterministic("duration", duration(key, beta))

    draws = Predictive(model, num_samples=300, parallel=True)(KEY)
    assert draws["duration"][299] == duration(draws["key"][299], draws["beta"][299])


@pytest.mark.thorough
def test_a_function_of_one_run_is_not_given_the_other_lanes():
    rate = Transition({"x": -1}, lambda x: jnp.sum(jnp.array([x, x])) / 2)
    runs = ensemble(KEY, CompartmentModel({"x": 1}, {"death": rate}), 20_000)
    assert stats.kstest(runs.duration, "expon").pvalue > ALPHA


@pytest.mark.thorough
def test_advancing_in_stages_has_the_law_of_one_run():
    model, times = jax.device_put(ready_made.sir(50, 2.0, 1.0, initial=3)), jnp.array([0.5, 1, 2])
    engine = Compartments(model._structure, model)

    def run(streams):
        def stage(state, given):
            state, _ = advance(given[0], engine, state, Limits(given[1], jnp.int32(999)))
            return state, (state.counts[1], state.status)

        return jax.lax.scan(
            stage, start(model._structure, model._start(), {}, True), (streams, times)
        )[1]

    staged, status = jax.jit(jax.vmap(run))(jax.random.bits(KEY, (20_000, 3, 2)))
    np.testing.assert_array_equal(status, np.where(staged > 0, Status.HORIZON, Status.FINISHED))
    whole = ensemble(KEY, model, 20_000, save=Save(times=times)).grid.infectious
    assert (stats.ks_2samp(np.asarray(staged), whole, method="asymp").pvalue > ALPHA).all()


SHARDED = """
import jax, numpy as np, numpyro.distributions as dist
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from jaxsir import SIR, Save, simulate

def one(key, beta):
    model = SIR(50, beta, dist.Gamma(2.0, 2.0), initial=2, ages=[0.5, 1.0])
    return simulate(key, model, save=Save(times=[1.0, 3.0])).grid.infectious

many = jax.vmap(jax.vmap(one, (0, None)))
given = jax.random.split(jax.random.key(0), (4, 50)), np.linspace(1, 3, 4)
expected = np.asarray(jax.jit(many)(*given))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    shares = jax.device_put(given, NamedSharding(mesh, P("x")))
    program = jax.jit(many).lower(*shares).compile()
    assert "all-gather" not in program.as_text() and "all-reduce" not in program.as_text()
    np.testing.assert_array_equal(program(*shares), expected)

def with_total(*share):
    counts = many(*share)
    return counts, jax.lax.psum(counts.sum(), "x")

with jax.set_mesh(mesh):
    counts, total = jax.jit(jax.shard_map(with_total, out_specs=(P("x"), P())))(*shares)
np.testing.assert_array_equal(counts, expected)
assert int(total) == expected.sum()
"""


@pytest.mark.thorough
def test_sharded_arrays_and_shard_map_give_the_same_runs_and_devices_do_not_talk():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], cwd=ROOT, env=settings, check=True)
