"""The particle kernel's contract, and the kernel for NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxsir
from jaxsir import interop, mcmc
from jaxsir.mcmc.particles import proposal
from tests.particles.references import DATA, exact_step, forward, posterior_means, small_model
from tests.support import KEY, Z, assert_equal_trees, assert_mean, monte_carlo_error

# It is off the posterior, so that a wrong ratio of proposals would show.
CENTRE, SCALE = np.array([0.7, -0.8]), np.array([[0.3, 0], [0.1, 0.3]])
PARTS = np.array([0.7, 0.3]), np.array([CENTRE, [0.2, -0.4]]), np.array([SCALE, SCALE / 2])
TUNING = mcmc.ParticleTuning(CENTRE, SCALE, 0.4, PARTS)


def kernel_of(particles, data=DATA):
    posterior = mcmc.ParticlePosterior(small_model(), data, particles=particles)
    return posterior, Partial(mcmc.update_particles, posterior=posterior, tuning=TUNING)


@pytest.mark.thorough
@pytest.mark.parametrize("is_refreshed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_kernel_keeps_exact_draws_of_its_target_unless_the_estimate_is_refreshed(is_refreshed):
    """The estimate is part of the state, so Geweke's test takes its form for one set of data.

    A draw of the prior and a filter, kept with a chance in proportion to the estimate, is an exact
    draw of the extended posterior. With two particles that is far from the ordinary one.
    """
    data = jaxsir.Observations([1, 2], {"beds": [4, 0], "notified": [np.nan, 2]})
    posterior, step = kernel_of(2, data)

    def statistics(state):
        return jnp.array([*state.point, state.log_likelihood, *state.path[0, :2]])

    @jax.jit
    def drawn(key):
        own, beta_key, gamma_key = jax.random.split(key, 3)
        values = {
            "beta": jax.random.gamma(beta_key, 8) / 5,
            "gamma": dist.LogNormal(-0.5, 0.3).sample(gamma_key),
        }
        return posterior.state_at(own, values)

    def faulty(key, state):
        key, own = jax.random.split(key)
        fresh = posterior.state_at(
            own, {k: v for k, v in posterior.values(state).items() if k != "R0"}
        )
        is_alive = jnp.isfinite(fresh.log_likelihood)
        return step(key, jax.tree.map(lambda *pair: jnp.where(is_alive, *pair), fresh, state))

    states = jax.vmap(drawn)(jax.random.split(KEY, 150_000))
    chances = np.exp(states.log_likelihood - states.log_likelihood.max())
    kept = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
    before = jax.tree.map(lambda leaf: leaf[kept], states)
    chain = jax.vmap(
        lambda key, state: mcmc.run(key, faulty if is_refreshed else step, state, 40)[0]
    )
    after = chain(jax.random.split(jax.random.key(1), len(kept)), before)
    changes = np.asarray(jax.vmap(statistics)(after) - jax.vmap(statistics)(before))
    assert np.mean(changes[:, 0] != 0) > 0.3
    scores = abs(changes.mean(0)) / (changes.std(0) / np.sqrt(len(kept)))
    assert (scores.max() > Z) == is_refreshed


@pytest.mark.compile_bound
def test_a_mixture_s_proposals_have_its_moments_and_its_density():
    each = jax.jit(jax.vmap(proposal.proposed, (0, None, None)))
    points, ratios = each(jax.random.split(KEY, 20_000), CENTRE, TUNING._replace(walk_share=0.0))

    def log_density(point):
        laws = [stats.multivariate_t(c, s @ s.T, df=6) for c, s in zip(*PARTS[1:], strict=True)]
        return np.log(PARTS[0] @ [law.pdf(point) for law in laws])

    np.testing.assert_allclose(ratios, log_density(CENTRE) - log_density(points), atol=1e-4)
    for values, expected in zip(points.T, PARTS[0] @ PARTS[1], strict=True):
        assert_mean(values, expected)


def test_a_mixture_finds_two_clusters_of_unequal_size():
    rng, centres = np.random.default_rng(0), np.array([[0.0, 0, 0], [9, -9, 0]])
    points = np.repeat(centres, [3_000, 1_000], 0) + rng.standard_normal((4_000, 3))
    shares, found, _ = proposal.mixture_of(points)
    np.testing.assert_allclose(shares, [0.75, 0.25], atol=0.02)
    np.testing.assert_allclose(found, centres, atol=0.2 + Z / 1_000**0.5)


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_chain_moves_and_keeps_its_types():
    posterior, step = kernel_of(128)
    first = posterior.state_at(KEY, {"beta": 1.6, "gamma": 0.6})
    assert float(posterior.values(first)["R0"]) == pytest.approx(1.6 / 0.6, rel=1e-5)
    state = first
    for number in range(20):
        state, info = step(jax.random.fold_in(KEY, number), state)
    assert jax.tree.map(jnp.result_type, state) == jax.tree.map(jnp.result_type, first)
    assert (bool((state.point != first.point).all()), int(info.status)) == (True, 0)


@pytest.mark.thorough
def test_the_driver_and_vmap_give_the_same_chain():
    posterior, step = kernel_of(128)
    first = posterior.state_at(KEY, {"beta": 1.6, "gamma": 0.6})
    half, _ = mcmc.run(KEY, step, first, 10)
    whole, _ = mcmc.run(KEY, step, half, 10, start=10)
    keys = jnp.stack([jax.random.key(5), KEY])
    mapped, _ = jax.vmap(lambda key: mcmc.run(key, step, first, 20))(keys)
    assert_equal_trees(whole.path, mapped.path[1])
    np.testing.assert_allclose(whole.point, mapped.point[1], rtol=1e-5)


def numpyro_model():
    beta = numpyro.sample("beta", dist.Gamma(8, 5))
    gamma = jnp.exp(numpyro.sample("log_gamma", dist.Normal(-0.5, 0.3)))
    run = interop.observe(
        "data", small_model(), DATA, {"beta": beta, "gamma": gamma}, particles=128
    )
    numpyro.deterministic("gamma", gamma)
    numpyro.deterministic("I", run.path["I"])


@pytest.mark.thorough
def test_a_filter_in_a_numpyro_model_gives_the_exact_posterior():
    chains = MCMC(
        interop.ParticleMCMC(numpyro_model),
        num_warmup=1_000,
        num_samples=4_000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(KEY)
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    each = [draws["beta"], draws["gamma"], *np.moveaxis(draws["I"], -1, 0)]
    for values, expected in zip(each, posterior_means(), strict=True):
        assert abs(values.mean() - expected) < Z * monte_carlo_error(values.astype(float))
    assert monte_carlo_error(draws["beta"]) < 0.015


@pytest.mark.compile_bound
def test_a_site_s_density_averages_to_the_likelihood_and_other_kernels_are_refused():
    def trace(seed):
        model = numpyro.handlers.condition(numpyro_model, {"beta": 1.6, "log_gamma": np.log(0.6)})
        return numpyro.handlers.trace(numpyro.handlers.seed(model, seed)).get_trace()

    likelihoods, _ = forward(lambda start, end: exact_step(end - start, 1.6, 0.6))
    assert_mean(
        [np.exp(trace(seed)["data"]["fn"].log_factor) for seed in range(40)], likelihoods[-1]
    )
    with pytest.raises(
        (ValueError, RuntimeError, ImportError), match=r"discrete|enumerate|funsor|gradient"
    ):
        MCMC(NUTS(numpyro_model), num_warmup=1, num_samples=1, progress_bar=False).run(KEY)
    with pytest.raises(ValueError, match="its own start"):
        interop.ParticleMCMC(numpyro_model).init(KEY, 1, {"beta": 1.0}, (), {})
