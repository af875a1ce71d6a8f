"""One contract, held against every kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial

from jaxsir import mcmc
from jaxsir.mcmc.kernels import bridges, overrelaxed, ridges, single_site
from jaxsir.mcmc.proposals import many_cases
from jaxsir.mcmc.samplers import KERNELS as IN_SAMPLERS
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import pick
from tests.mcmc.geweke import geweke
from tests.support import KEY, Z, assert_equal_trees, cases_named, first_quick

pytestmark = pytest.mark.usefixtures("x64")

RATES = {"beta": dist.Gamma(6.0, 3.0), "gamma": dist.Gamma(5.0, 4.0)}
SHAPE, LATENT = {"shape": dist.Gamma(8.0, 3.0)}, {"latent": dist.Gamma(3.0, 9.0)}
ON_R0 = {"R0": dist.Gamma(6.0, 2.5), "gamma": RATES["gamma"]}
UNUSUAL = {"beta": dist.LogNormal(0.6, 0.4), "mean_period": dist.Uniform(0.4, 2.0)}
MODELS = {
    "markov": {"priors": RATES},
    "markov, R0 prior": {"priors": ON_R0},
    "markov, unusual priors": {"priors": UNUSUAL},
    "markov, R0 held": {"priors": ON_R0 | {"R0": 2.0}},
    "gamma": {"period": "gamma", "shape": 2, "priors": RATES},
    "gamma, latent": {"period": "gamma", "shape": 1.5, "latent": 0.3, "priors": RATES},
    "gamma, unknown shape": {"period": "gamma", "shape": "estimate", "priors": RATES | SHAPE},
    "gamma, all unknown": {
        "period": "gamma",
        "shape": "estimate",
        "latent": "estimate",
        "priors": ON_R0 | SHAPE | LATENT,
    },
    "gamma, mean held": {
        "period": "gamma",
        "shape": "estimate",
        "priors": UNUSUAL | SHAPE | {"mean_period": 1.0},
    },
    "weibull": {"period": "weibull", "shape": "estimate", "priors": UNUSUAL | SHAPE},
    "lognormal": {"period": dist.LogNormal(0.0, 0.5), "priors": RATES},
    "fixed": {"period": "fixed", "latent": "estimate", "priors": RATES | LATENT},
}
RECORDS = {
    "rounded": {"resolution": 0.8},
    "ongoing": {"until": 0.9},
    "rounded, ongoing": {"resolution": 0.4, "until": 0.8},
    "coarse": {"resolution": 4.0},
}
MODELS |= {
    f"{name}; {record}": model | keywords
    for name, model in MODELS.items()
    for record, keywords in RECORDS.items()
}


def trajectory_tuning(posterior):
    """Arbitrary settings, since any must give a correct kernel."""
    slots = np.arange(posterior.slots)
    scale = np.array([[0.3, 0, 0.05], [0.1, 0.3, 0], [0, 0.1, 0.3]])
    slopes = 0.3 * np.cos(slots + np.arange(3)[:, None])
    return {"tuning": mcmc.HamiltonianTuning(0.2, 4, 8.0, 0.2, slots != 1, scale, slopes)}


def ridge_tuning(posterior):
    """Rates of growth of both signs, and of none."""
    growth = 2 * np.sin(1.5 * np.arange(len(posterior.removal_times)))
    return {"growth": growth, "step_size": 0.6}


def exact_tuning(**options):
    return {
        "tuning": mcmc.ExactTuning(
            np.array([0.6, 0.1]), np.array([[0.4, 0], [0.1, 0.4]]), 0.3, **options
        )
    }


# Each kernel, its keywords, and the models to try it on. The first model gets the whole contract,
# and the others a Geweke test.
KERNELS = {
    "single site": (
        mcmc.update_infection_times,
        {},
        ["markov", "gamma", "gamma, latent", "weibull", "lognormal"],
    ),
    "single site, open removals": (
        mcmc.update_infection_times,
        {},
        [
            "gamma, latent; rounded, ongoing",
            "markov; rounded",
            "weibull; ongoing",
            "fixed; rounded, ongoing",
        ],
    ),
    "hidden": (
        mcmc.update_hidden_cases,
        {},
        [
            "gamma, latent; rounded, ongoing",
            "markov; ongoing",
            "lognormal; ongoing",
            "fixed; ongoing",
        ],
    ),
    "removals": (
        mcmc.update_removal_times,
        {},
        [
            "gamma, latent; rounded, ongoing",
            "markov; coarse",
            "weibull; rounded",
            "lognormal; rounded",
        ],
    ),
    "time scale": (
        mcmc.update_time_scale,
        {},
        [
            "gamma; coarse",
            "markov, R0 held; coarse",
            "fixed; coarse",
            "gamma, all unknown; rounded, ongoing",
        ],
    ),
    "stretched": (
        mcmc.update_infection_times,
        {"cases": np.array([4, 0, 2]), "stretch": 3.0},
        ["gamma", "weibull", "lognormal", "gamma; rounded"],
    ),
    "bridges": (
        bridges.update_bridges,
        {"cases": np.array([1, 3, 0, 2, 5, -1])},
        ["gamma, latent; rounded, ongoing", "gamma", "markov", "weibull", "lognormal; rounded"],
    ),
    "beta": (
        mcmc.update_beta,
        {},
        ["markov", "gamma, all unknown", "markov, unusual priors", "gamma; ongoing"],
    ),
    "gamma": (
        mcmc.update_gamma,
        {},
        [
            "markov",
            "gamma",
            "gamma, all unknown",
            "markov, R0 held",
            "weibull",
            "gamma, all unknown; rounded, ongoing",
        ],
    ),
    "block": (mcmc.update_infection_block, {"size": 2}, ["gamma, latent", "markov, R0 held"]),
    "gamma and block": (
        mcmc.update_gamma_and_block,
        {"size": 3},
        ["gamma, latent; rounded, ongoing", "gamma", "markov, unusual priors"],
    ),
    "noncentred": (
        mcmc.update_gamma_noncentred,
        {},
        ["markov", "gamma, all unknown", "markov, R0 held", "fixed", "fixed; rounded, ongoing"],
    ),
    "partially noncentred": (
        mcmc.update_gamma_noncentred,
        {"fraction": 0.5},
        ["gamma, latent; ongoing", "gamma", "weibull"],
    ),
    "collapsed": (
        mcmc.update_collapsed,
        {},
        ["gamma", "markov", "gamma, latent", "gamma, unknown shape", "gamma; rounded, ongoing"],
    ),
    "cluster": (
        mcmc.update_infection_cluster,
        {},
        ["gamma", "markov, R0 held", "gamma; rounded, ongoing"],
    ),
    "shape": (mcmc.update_shape, {}, ["gamma, unknown shape", "gamma, all unknown", "weibull"]),
    "shape at fixed rate": (
        mcmc.update_shape_at_fixed_rate,
        {},
        ["gamma, unknown shape", "gamma, mean held"],
    ),
    "shape noncentred": (
        mcmc.update_shape_noncentred,
        {},
        ["gamma, all unknown", "gamma, mean held", "weibull", "gamma, all unknown; ongoing"],
    ),
    "latent": (
        mcmc.update_latent,
        {},
        ["gamma, all unknown", "fixed", "gamma, all unknown; rounded, ongoing"],
    ),
    "latent and gamma": (
        ridges.update_latent_and_gamma,
        ridge_tuning,
        ["gamma, all unknown; rounded, ongoing", "gamma, all unknown"],
    ),
    "gamma and hidden": (
        ridges.update_gamma_and_hidden,
        ridge_tuning,
        ["gamma, unknown shape; rounded, ongoing", "markov, R0 held; ongoing"],
    ),
    "exact": (
        mcmc.update_exact,
        exact_tuning(),
        ["markov", "markov, R0 prior", "markov, unusual priors", "markov, R0 held"],
    ),
    "exact, counts": (
        mcmc.update_exact,
        exact_tuning(fullest_interval=8, bend=0.3),
        ["markov, R0 prior; rounded, ongoing", "markov; rounded", "markov; coarse"],
    ),
    "exact, given the removal times": (
        mcmc.update_exact,
        exact_tuning(),
        ["markov; rounded, ongoing", "markov; ongoing", "markov; coarse"],
    ),
    "exact, two modes": (
        mcmc.update_exact,
        exact_tuning(second=(np.array([1.0, 0.0]), np.diag([0.8, 0.2]))),
        ["markov", "markov, R0 held"],
    ),
    "overrelaxed": (
        overrelaxed.update_overrelaxed,
        {"sweeps": 3},
        ["gamma, unknown shape; rounded", "markov, R0 held", "gamma, mean held", "weibull"],
    ),
    "hamiltonian": (
        mcmc.update_hamiltonian,
        trajectory_tuning,
        ["gamma, all unknown", "gamma", "weibull", "lognormal", "gamma; rounded"],
    ),
}
# The quick tests take the kernels that `auto` leans on most.
QUICK = {"collapsed", "exact"}
QUICK_GEWEKE = {*QUICK, "single site, open removals"}


def each_kernel(quick):
    marks = {
        name: [pytest.mark.compile_bound, *[pytest.mark.long] * (name not in quick)]
        for name in KERNELS
    }
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=marks[name]) for name in KERNELS]
    )


def geweke_runs():
    """Every kernel on its first model runs in CI. The other models are long tests."""
    for name, (_, _, (first, *others)) in KERNELS.items():
        mark = () if name in QUICK_GEWEKE else pytest.mark.thorough
        yield pytest.param(name, first, marks=mark)
        yield from (pytest.param(name, model, marks=pytest.mark.long) for model in others)


def step_of(name, posterior):
    kernel, keywords, _ = KERNELS[name]
    return Partial(
        kernel, posterior=posterior, **(keywords(posterior) if callable(keywords) else keywords)
    )


def abakaliki_chains(name):
    times = np.append(cases_named("abakaliki").removal_times / 30, [np.inf] * 2)
    posterior = mcmc.Posterior(times, 40, **MODELS[KERNELS[name][2][0]])
    keys = jax.random.split(KEY, 3)
    return posterior, keys, jax.vmap(mcmc.initial_state, (0, None))(keys, posterior)


def assert_close_trees(first, second):
    # Trajectories are in single precision, where sums round differently in each layout.
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4), first, second)


def test_every_kernel_is_under_contract():
    public = {getattr(mcmc, name) for name in mcmc.__all__ if name.startswith("update_")}
    # Its state is of another kind, so tests/particles/test_kernel.py holds it to the contract.
    in_use = public - {mcmc.update_particles} | set(IN_SAMPLERS.values())
    assert in_use == {kernel for kernel, _, _ in KERNELS.values()}


@pytest.mark.parametrize(("name", "model"), list(geweke_runs()))
def test_it_passes_gewekes_test(name, model):
    scores, moved = geweke(lambda posterior: step_of(name, posterior), MODELS[model])
    assert moved > 0.3
    assert {statistic: z for statistic, z in scores.items() if not abs(z) < Z} == {}


@pytest.mark.long
def test_the_exact_kernel_passes_with_a_band_and_narrow_backward_windows():
    def step(posterior):
        return Partial(mcmc.update_exact, posterior=posterior, **exact_tuning(band=56))

    scores, moved = geweke(step, MODELS["markov"], population=64, chains=3_000)
    assert moved > 0.3
    assert {statistic: z for statistic, z in scores.items() if not abs(z) < Z} == {}


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_a_likelihood_is_reused_only_while_the_removal_times_stay():
    posterior, keys, states = abakaliki_chains("exact, given the removal times")
    exact, state = step_of("exact, given the removal times", posterior), pick(states, 0)
    stayed = []
    for key in jax.random.split(keys[0], 40):
        fresh, _ = exact(key, state._replace(marginal=state.marginal * np.nan))
        before, _ = exact(key, state)
        assert_close_trees(before, fresh)
        state, info = mcmc.update_removal_times(
            jax.random.fold_in(key, 1), before, posterior=posterior, chance=0.5
        )
        stayed.append(info.acceptance == 0)
        marked = state._replace(marginal=state.marginal.at[2].set(1e9))
        assert (exact(key, marked)[0].marginal[2] == 1e9) == stayed[-1]
    # A fair coin falls outside these less than once in a million.
    assert 4 < sum(stayed) < 36


def times_with_extra_factors(key, state, *, posterior):
    """The much-copied ratio that belongs to a Gamma(2) proposal, used with an exponential one."""
    visits = single_site.visited(posterior, None)
    periods = jax.random.exponential(key, visits.shape) / state.gamma

    def log_ratio(state, case, added_exposure):
        extra = jnp.log(single_site.period_of(state, case) / periods[case])
        return extra - state.beta / posterior.population * added_exposure

    stream = streams.from_key(jax.random.fold_in(key, 1))
    return single_site.sweep(
        stream, state, posterior, visits, lambda _, case: periods[case], log_ratio
    )


def beta_that_counts_the_index_case(key, state, *, posterior):
    rate = 3.0 + state.exposure / posterior.population
    return state._replace(beta=jax.random.gamma(key, 6.0 + posterior.count) / rate), None


def stretch_with_a_jacobian_one_short(key, state, *, posterior):
    normal, uniform = many_cases.normal_and_uniform(streams.from_key(key))
    factor = jnp.exp(0.3 * normal)
    moved = state._replace(gamma=state.gamma / factor)
    proposal = many_cases.with_periods(posterior, state, moved, state.periods * factor)
    return many_cases.accept_or_reject(
        uniform, posterior, state, proposal, (posterior.count - 1) * jnp.log(factor)
    )


@pytest.mark.parametrize(
    "kernel",
    first_quick(
        [
            times_with_extra_factors,
            beta_that_counts_the_index_case,
            stretch_with_a_jacobian_one_short,
        ]
    ),
)
@pytest.mark.compile_bound
def test_a_wrong_kernel_fails_gewekes_test(kernel):
    scores, _ = geweke(lambda posterior: Partial(kernel, posterior=posterior), MODELS["markov"])
    assert max(map(abs, scores.values())) > 4 * Z


@each_kernel(QUICK)
def test_vmap_jit_and_lockstep_agree_with_plain_calls(name, as_on_an_accelerator):
    posterior, keys, states = abakaliki_chains(name)
    step = step_of(name, posterior)
    plain = [
        step(key, jax.tree.map(lambda leaf, c=c: leaf[c], states)) for c, key in enumerate(keys)
    ]
    plain = jax.tree.map(lambda *leaves: np.stack(leaves), *plain)
    assert_close_trees(jax.jit(jax.vmap(step))(keys, states), plain)
    as_on_an_accelerator()
    in_lockstep = jax.jit(jax.vmap(step))
    assert_close_trees(in_lockstep(keys, states), plain)
    assert (
        "callback"
        not in in_lockstep.trace(keys, states).lower(lowering_platforms=("cuda",)).as_text()
    )


@each_kernel({*QUICK, "hamiltonian"})
def test_fifty_steps_and_fifty_more_equal_a_hundred_and_the_state_stays_true(name):
    posterior, keys, states = abakaliki_chains(name)
    step, state = step_of(name, posterior), jax.tree.map(lambda leaf: leaf[0], states)
    end, whole = mcmc.run(keys[0], step, state, 100)
    middle, first = mcmc.run(keys[0], step, state, 50)
    _, second = mcmc.run(keys[0], step, middle, 50, start=50)
    assert_equal_trees(jax.tree.map(lambda a, b: np.concatenate([a, b]), first, second), whole)
    assert np.isfinite(posterior.log_density(end))
    fresh = posterior.with_times(end, end.infection_times)
    np.testing.assert_array_equal(end.sources, fresh.sources)
    assert end.exposure == pytest.approx(float(fresh.exposure), rel=1e-10)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.compile_bound
def test_shapes_and_dtypes_are_stable(name, dtype):
    with jax.enable_x64(dtype == np.float64):
        posterior = mcmc.Posterior(np.arange(8.0), 20, **MODELS[KERNELS[name][2][0]])
        state = jax.eval_shape(mcmc.initial_state, KEY, posterior)
        after, info = jax.eval_shape(step_of(name, posterior), KEY, state)
    assert [(leaf.shape, leaf.dtype) for leaf in after] == [(leaf.shape, dtype) for leaf in state]
    assert (info.acceptance.shape, info.acceptance.dtype) == ((), dtype)
