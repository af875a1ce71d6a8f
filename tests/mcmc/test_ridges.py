"""The moves along ridges. `test_kernel_contract` shows that they keep the posterior."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsir
from jaxsir.mcmc.kernels.ridges import _HiddenLaw
from jaxsir.mcmc.posterior import Posterior
from jaxsir.mcmc.samplers import sampler_for
from jaxsir.mcmc.tuning.growth import growth_rates
from tests.support import KEY, assert_mean, assert_same_posterior


@pytest.mark.parametrize("tilt", [0.8, -0.3, 1e-6])
def test_the_hidden_cases_of_a_steady_growth_have_their_law(tilt, x64):
    """Brute force: infections at a rate exp(g t) up to time 0, with Gamma(2.5, 2) periods."""
    rng, law, span = np.random.default_rng(0), _HiddenLaw(2.0, 2.5, tilt), 20
    ages, periods = span * rng.random(200_000), rng.gamma(2.5, 0.5, 200_000)
    weights = span * np.exp(-2 * tilt * ages) * (periods > ages)
    removal_rate = (1 + tilt) ** -2.5
    hidden = float(law.per_removal) * removal_rate
    assert_mean(weights, hidden)
    ranks, units = law.standardised(np.minimum(ages, periods), periods)
    for values, mean in ((ranks, 1 / 2), (ranks**2, 1 / 3), (units, 3.5), (ranks * units, 1.75)):
        assert_mean(weights * values, hidden * mean)
    again = law.ages_and_periods(ranks, units)
    np.testing.assert_allclose(again, (np.minimum(ages, periods), periods), rtol=1e-6)


@pytest.mark.parametrize("seen", [300, 999])
def test_growth_is_that_of_a_logistic_curve(seen):
    """Each gap is the mean wait at a rate of 0.3 c (1 - c / 1000)."""
    so_far = np.arange(1, seen + 1)
    times = np.append(0, np.cumsum(1 / (0.3 * so_far * (1 - so_far / 1000))))
    posterior = SimpleNamespace(removals=SimpleNamespace(end=None), removal_times=np.zeros(seen))
    states = SimpleNamespace(infection_times=np.append(times, np.inf)[None], latent=np.ones(1))
    np.testing.assert_allclose(growth_rates(posterior, states), 0.3 - 6e-4 * so_far, atol=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
def test_a_growing_outbreak_mixes_and_agrees_with_a_filter():
    with jax.enable_x64(True):
        model = jaxsir.SIR(400, 0.4, dist.Gamma(2.0, 0.4))
        runs = jaxsir.ensemble(KEY, model, 20, save=jaxsir.Save(people=True))
    days = np.floor(np.sort(runs.people.removal_time[np.argmax(runs.final_size > 200)]))
    cases = jaxsir.Cases(days[days <= days[30]], 400, resolution=1, until=days[30])
    priors = {"R0": dist.Gamma(4.0, 2.0), "gamma": dist.Gamma(3.0, 6.0)}
    options = {"period": "gamma", "shape": 2, "priors": priors}
    fit = jaxsir.fit(KEY, cases, draws=2_500, **options)
    assert fit.summary()["gamma"]["ess_bulk"] > 10_000 / 15
    assert_same_posterior(fit, jaxsir.fit(KEY, cases, sampler="particle", **options))


@pytest.mark.long
@pytest.mark.compile_bound
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
def test_the_step_survives_warm_up_where_the_number_hidden_is_tightly_bound():
    counts = [1, 0, 1, 1, 2, 2, 4, 5, 6, 9]
    cases = jaxsir.Cases(np.arange(10), 120, counts=counts, resolution=1, until=9)
    priors = {"R0": dist.Gamma(100.0, 10.0), "gamma": dist.Gamma(3.0, 6.0)}
    fit = jaxsir.fit(KEY, cases, period="gamma", shape=2, priors=priors, draws=10)
    assert fit._run.chains.tunings[0]["gamma_and_hidden"]["step_size"] > 1e-3


@pytest.mark.parametrize(
    ("period", "shape", "least"), [("gamma", 1.5, 120), ("gamma", 0.5, 480), ("weibull", 0.5, 3000)]
)
def test_a_shape_under_one_keeps_to_sweeps_for_longer(period, shape, least):
    """A Weibull of shape 1/2 has a variance of five times its mean squared."""
    for count, name in ((least - 1, "combined"), (least + 1, "hamiltonian")):
        posterior = Posterior(np.arange(1.0 * count), 2 * least, period=period, shape=shape)
        assert sampler_for("auto", posterior).name == name


@pytest.mark.parametrize(("count", "name"), [(499, "combined"), (500, "hamiltonian")])
def test_an_unknown_latent_period_is_always_given_sweeps(count, name):
    priors = {"latent": dist.Gamma(2.0, 1.0)}
    posterior = Posterior(np.arange(1.0 * count), 900, latent="estimate", priors=priors)
    sampler = sampler_for("auto", posterior)
    moves = set(dict(sampler.moves))
    assert sampler.name == name
    assert "latent_and_gamma" in moves
    assert moves & {"times", "collapsed"}
