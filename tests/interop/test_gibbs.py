"""`History` and its kernel, against quadrature, the exact likelihood and the reference."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs, HMCGibbs, Predictive
from scipy import stats

from jaxsir import Cases
from jaxsir.interop import History, HistoryGibbs, RemovalTimes, as_times
from jaxsir.likelihood import augmented_log_likelihood
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError
from tests.interop import support
from tests.support import KEY, ROOT, Z, assert_mean, cases_named, monte_carlo_error

pytestmark = pytest.mark.usefixtures("x64")
PAIR = Cases([0.0, 0.7], population=3)


def draws_of(kernel, draws, *arguments, chains=2, method="sequential"):
    options = {"num_chains": chains, "chain_method": method, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, **options)
    mcmc.run(KEY, *arguments)
    return mcmc.get_samples(group_by_chain=True)


def reference_model(entry):
    def model(cases):
        beta, gamma = support.rates(entry)
        numpyro.sample("history", History(cases, beta, dist.Gamma(entry.get("shape", 1.0), gamma)))

    return model


def beside_nuts(model):
    return Gibbs([(HistoryGibbs(model), ["history"]), (NUTS(model), None)])


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"cases_per_proposal": 1}, marks=pytest.mark.long)]
)
@pytest.mark.compile_bound
def test_the_kernel_allows_for_other_sites_that_depend_on_the_history(options):
    def model():
        infection, _ = numpyro.sample("history", History(PAIR, 1.5, dist.Gamma(2.0, 1.5)))
        numpyro.sample("contact", dist.Normal(infection[1], 0.5), obs=-0.3)

    # Both infections precede the first removal, or the second would have no source.
    midpoints = -(np.arange(1500) + 0.5) / 125
    first, second = np.meshgrid(midpoints, midpoints)
    exposure = abs(first - second) + (0 - first) + (0.7 - second)
    periods = stats.gamma(2, scale=1 / 1.5)
    weights = np.exp(-1.5 / 3 * exposure) * periods.pdf(-first) * periods.pdf(0.7 - second)
    weights *= stats.norm(second, 0.5).pdf(-0.3)

    update = HistoryGibbs(model, sweeps=60, **options).gibbs_fn()
    start = {"history": np.array([[-1.0, -0.5], [0.0, 0.7]])}
    ends = jax.jit(jax.vmap(lambda key: update(key, start, {})))(jax.random.split(KEY, 5000))
    for case, times in enumerate((first, second)):
        assert_mean(ends["history"][:, 0, case], np.average(times, weights=weights), slack=1e-4)


@pytest.mark.compile_bound
def test_as_a_block_it_moves_the_infections_and_keeps_the_history_possible():
    kernel = Gibbs([(HistoryGibbs(history_alone), ["history"])])
    histories = np.asarray(draws_of(kernel, 50, chains=1)["history"][0])
    assert np.all(histories[:, 1] == PAIR.removal_times)
    assert np.all(histories[:, 0] < 0)
    assert len(np.unique(histories[:, 0])) > 10
    block = HistoryGibbs(history_alone)
    state = block.init(KEY, 0, {"history": histories[-1]}, (), {})
    assert block.refresh(state, (), {}) is state


@pytest.mark.long
def test_the_density_is_the_augmented_likelihood_in_a_padded_batch_with_a_latent_period():
    outbreaks, period = [cases_named("abakaliki"), Cases([3.5, 9.0], 7)], dist.Weibull(9.0, 2.0)
    law = History(outbreaks, np.array([0.1, 0.3]), period, latent=2.0)
    histories = law.sample(KEY, (3,))
    values = np.asarray(law.log_prob(histories))
    for index, (cases, beta) in enumerate(zip(outbreaks, (0.1, 0.3), strict=True)):
        model = {"beta": beta, "period": period, "latent": 2.0}
        expected = [
            augmented_log_likelihood(*h, cases.population, **model) for h in histories[:, index]
        ]
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(
            values[:, index] - (cases.count - 1) * np.log(cases.population), expected
        )
    assert np.all(law.log_prob(histories + 0.1) == -np.inf)


@pytest.mark.long
@pytest.mark.parametrize("name", support.POSTERIORS)
def test_gibbs_beside_nuts_finds_the_reference_posterior(name):
    entry = support.POSTERIORS[name]
    # Without a prior on the period, an ongoing outbreak's centred chain is slow.
    is_slow = "until" in entry and "prior_gamma" not in entry
    kernel, cases = beside_nuts(reference_model(entry)), support.cases_of(entry)
    support.assert_matches_reference(draws_of(kernel, 90_000 if is_slow else 20_000, cases), entry)


@pytest.mark.long
def test_hmc_gibbs_finds_it_with_vmapped_chains():
    entry = support.POSTERIORS["abakaliki-gamma-0"]
    model, cases = reference_model(entry), support.cases_of(entry)
    kernel = HMCGibbs(NUTS(model), HistoryGibbs(model).gibbs_fn(cases), ["history"])
    support.assert_matches_reference(
        draws_of(kernel, 10_000, cases, chains=4, method=jax.vmap), entry
    )


def assert_same_numbers_on_each_device():
    """`lax.mulhi` would not compile under `pmap`."""
    keys, positions = jax.random.split(KEY), np.arange(10_000)

    def words(key):
        return streams.words(streams.from_key(key), positions)

    np.testing.assert_array_equal(jax.pmap(words)(keys), jax.vmap(words)(keys))


@pytest.mark.long
@pytest.mark.parametrize("is_double", [True, False])
def test_parallel_chains_find_it_too(is_double):
    # The number of devices is fixed when JAX starts.
    code = (
        "from tests.interop.test_gibbs import *\n"
        "assert_same_numbers_on_each_device()\n"
        "entry = support.POSTERIORS['abakaliki-gamma-0']\n"
        "kernel, cases = beside_nuts(reference_model(entry)), support.cases_of(entry)\n"
        "draws = draws_of(kernel, 10_000, cases, method='parallel')\n"
        "support.assert_matches_reference(draws, entry)"
    )
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": str(is_double)}
    command = [sys.executable, "-W", "error", "-c", code]
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | settings)


@pytest.mark.long
def test_a_plate_of_histories_agrees_with_the_exact_likelihood():
    outbreaks = [Cases([0.5, 1.1, 1.3, 2.9, 3.0], 9), PAIR, Cases([4.5], 6)]

    def model(is_exact):
        gamma = numpyro.sample("gamma", dist.Gamma(4.0, 4.0))
        with numpyro.plate("outbreaks", 3):
            beta = numpyro.sample("beta", dist.Gamma(4.0, 2.0))
            if is_exact:
                numpyro.sample(
                    "times", RemovalTimes([9, 3, 6], beta, gamma), obs=as_times(outbreaks)
                )
            else:
                numpyro.sample("history", History(outbreaks, beta, dist.Exponential(gamma)))

    both = (
        draws_of(NUTS(model), 8000, True, chains=1),
        draws_of(beside_nuts(model), 20_000, False, chains=1),
    )
    columns = (np.dstack([each["gamma"], each["beta"]]).transpose(2, 0, 1) for each in both)
    for exact, augmented in zip(*columns, strict=True):
        error = np.hypot(monte_carlo_error(exact), monte_carlo_error(augmented))
        assert abs(exact.mean() - augmented.mean()) < Z * error


def history_alone():
    numpyro.sample("history", History(PAIR, 1.0, dist.Exponential(1.0)))


def update_of_a_normal_site():
    update = HistoryGibbs(lambda: numpyro.sample("x", dist.Normal())).gibbs_fn()
    update(KEY, {"x": 0.0}, {})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: History(PAIR, 1.0, dist.Delta(1.0)), "continuous period"),
        (lambda: History(PAIR, np.ones(2), dist.Exponential(1.0)), "an outbreak for each entry"),
        (lambda: History([PAIR, Cases([1, 2], 4)], 1.0, dist.Exponential(1.0)), "recorded alike"),
        (lambda: History(PAIR, 1.0, dist.Exponential(1.0), latent=-1), "latent must be"),
        (lambda: History(PAIR, 1.0, dist.Exponential(1.0)).log_prob([0.0, 1.0]), "must end in"),
        (lambda: Predictive(history_alone, num_samples=1)(KEY), "cannot be simulated"),
        (numpyro.handlers.seed(history_alone, 0), "cannot be simulated"),
        (lambda: draws_of(HistoryGibbs(history_alone), 1, chains=1), "one block of a Gibbs"),
        (lambda: HistoryGibbs(history_alone, sweeps=0), "sweeps must be at least 1"),
        (update_of_a_normal_site, 'cannot update "x"'),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
