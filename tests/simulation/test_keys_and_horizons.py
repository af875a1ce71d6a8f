"""Keys of every kind, and grids that pass the horizon by rounding."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsir import SEIR, SIR, MarkovChain, Save, ensemble, mcmc, ready_made, simulate
from jaxsir.numerics.random import streams
from tests.support import KEY, assert_equal_trees, first_quick

pytestmark = pytest.mark.compile_bound

MODEL = SIR(50, 2.0, dist.Exponential(1.0), initial=5)


@pytest.mark.parametrize(
    ("kind", "make", "runs"),
    first_quick(
        [
            (kind, make, runs)
            for kind in ("unsafe_rbg", "rbg", "threefry2x32")
            for make in (jax.random.key, jax.random.PRNGKey)
            for runs in (4, 600)
        ]
    ),
)
def test_run_k_is_the_run_of_the_folded_key(kind, make, runs):
    with jax.default_prng_impl(kind):
        keys = [jax.random.fold_in(key := make(1), k) for k in range(4)]
        lone = [simulate(each, MODEL).duration for each in keys]
        np.testing.assert_array_equal(ensemble(key, MODEL, runs).duration[:4], lone)
        mapped = jax.vmap(simulate, (0, None))(jax.numpy.stack(keys), MODEL)
        np.testing.assert_array_equal(mapped.duration, lone)


@pytest.mark.parametrize("kind", first_quick(["unsafe_rbg", "rbg"]))
def test_a_chain_is_the_same_under_vmap_and_reuses_no_key(kind):
    def step(key, total):
        return total + streams.uniforms(streams.from_key(key), np.int32(0))[0], total

    def chain(key):
        return mcmc.run(key, mcmc.in_turn(only=mcmc.repeated(step, 2)), 0.0, 3)[0]

    def twice(key):
        return mcmc.run(key, mcmc.repeated(lambda k, _: step(k, 0.0), 2), 0.0, 2, keep=keep)[1]

    def keep(state, _):
        return state

    keys = jax.random.split(jax.random.key(1, impl=kind))
    assert_equal_trees(jax.vmap(chain)(keys)[1], chain(keys[1]))
    # Folding 1 in twice would give an unsafe_rbg key back.
    assert twice(keys[0])[1] != step(keys[0], 0.0)[0]


def test_keys_that_cannot_serve_are_refused():
    with pytest.raises(ValueError, match="wrap_key_data"):
        simulate(jax.random.PRNGKey(0, impl="rbg"), MODEL)
    models = SIR(50, np.ones((2, 1)), dist.Exponential(1.0))
    with pytest.raises(ValueError, match="unsafe_rbg"):
        ensemble(jax.random.key(0, impl="unsafe_rbg"), models, 2)


GAMMA = dist.Gamma(2.0, 0.1)
WAYS = [
    (ready_made.sir(10**4, 2.0, 1.0, initial=999), m) for m in ("ode", "exact", "sde", "tau-leap")
]
WAYS += [
    (model, "exact")
    for model in (
        SIR(50, 1.0, dist.Exponential(0.1), initial=9),
        SIR(50, 1.0, GAMMA, initial=9),
        SEIR(50, 1.0, GAMMA, GAMMA, initial=9),
        MarkovChain([[0, 9], [9, 0]]),
    )
]


@pytest.mark.parametrize(
    ("model", "method", "is_double"),
    first_quick([(*way, is_double) for way in WAYS for is_double in (False, True)]),
)
def test_a_time_past_the_horizon_by_rounding_has_the_final_state(model, method, is_double):
    run = partial(simulate, KEY, model, until=0.3, method=method)
    grids = np.arange(0, 0.41, 0.1), np.nextafter(np.float32([0, 0.1, 0.2, 0.3, 0.30001]), 1)
    with jax.enable_x64(is_double):
        for times in grids:
            for way in (run, jax.jit(run))[: 1 + (method != "ode")]:
                result = way(save=Save(times=times))
                assert [each[3] for each in result.grid] == list(result.final_state)
                assert {float(each[4]) for each in result.grid} == {-1}
