import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

from jaxsir import mcmc
from tests.support import KEY, assert_equal_trees, cases_named, major_outbreak

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compile_bound]


def test_a_users_own_kernel_runs_with_a_key_for_each_step():
    def walk(key, position):
        step = jnp.sort(jax.random.normal(key, (2,)))[0]
        return position + step, step

    end, (positions, steps) = mcmc.run(KEY, walk, 0.0, 5, start=3)
    expected = [walk(jax.random.fold_in(KEY, t), 0.0)[1] for t in range(3, 8)]
    np.testing.assert_allclose(steps, expected)
    np.testing.assert_allclose([*positions, end], np.cumsum([*expected, 0]))


def test_combined_steps_go_in_the_order_given_and_keep_their_names():
    step = mcmc.in_turn(
        zebra=lambda _, x: (x + 1, x), aardvark=mcmc.repeated(lambda _, x: (2 * x, x), 2)
    )
    end, (_, info) = mcmc.run(KEY, step, 1.0, 1)
    assert (end, info["zebra"], info["aardvark"]) == (8, 1, 3)


def test_the_index_case_changes():
    posterior = mcmc.Posterior(cases_named("abakaliki").removal_times, 120)
    state = mcmc.initial_state(KEY, posterior)._replace(
        beta=jnp.float64(0.1), gamma=jnp.float64(0.08)
    )
    step = Partial(mcmc.update_infection_times, posterior=posterior)
    _, index = mcmc.run(
        KEY, step, state, 2000, keep=lambda state, _: state.infection_times.argmin()
    )
    assert len(np.unique(index)) >= 3


@pytest.mark.thorough
def test_a_sweep_of_a_large_outbreak_keeps_the_state_true():
    cases = major_outbreak(1255)
    posterior = mcmc.Posterior(
        np.pad(cases.removal_times, (0, 1088 - cases.count), constant_values=np.inf), 1255
    )
    state, info = mcmc.update_infection_times(
        KEY, mcmc.initial_state(KEY, posterior), posterior=posterior
    )
    fresh = posterior.with_times(state, state.infection_times)
    assert info.acceptance > 0.2
    np.testing.assert_array_equal(state.sources, fresh.sources)
    assert state.exposure == pytest.approx(float(fresh.exposure), rel=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"period": "gamma", "shape": 50.0},
        {"period": "weibull", "shape": "estimate", "latent": 3.0},
        {"priors": {"mean_period": 0.01, "R0": dist.Uniform(5.0, 6.0)}},
        {"period": dist.Uniform(0.5, 1.0)},
    ],
)
@given(
    gaps=st.lists(st.sampled_from([0.0, 1e-3, 1.0, 500.0]), max_size=15),
    spared=st.sampled_from([0, 1, 10**9]),
    seed=st.integers(0, 2**31),
)
def test_starting_points_are_possible_and_dispersed_for_any_data(model, gaps, spared, seed):
    times = np.pad(np.cumsum([0.0, *gaps]), (0, 15 - len(gaps)), constant_values=np.inf)
    betas, densities = start_several(
        jax.random.key(seed), mcmc.Posterior(times, len(gaps) + 1 + spared, **model)
    )
    assert np.isfinite(densities).all()
    assert np.ptp(np.log(betas)) > 0.05


@jax.jit
def start_several(key, posterior):
    states = jax.vmap(mcmc.initial_state, (0, None))(jax.random.split(key, 8), posterior)
    return states.beta, jax.vmap(posterior.log_density)(states)


def test_more_room_for_hidden_cases_gives_the_posterior_that_was_made_with_it():
    small, large = (mcmc.Posterior([0.0, 1.5], 90, until=2, max_infected=n) for n in (8, 70))
    assert_equal_trees(small.with_max_infected(70), large)
    assert small.max_infected == 8
