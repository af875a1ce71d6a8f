"""Pool R0 across twenty outbreaks of different sizes, with NUTS on their exact likelihoods.

Each community has its own R0, drawn about a common median, and all share one mean period. Every
outbreak is kept, those of one case too: keeping only the large ones would bias R0 upwards.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import TransformReparam

from experiments.studies.common import BLUE, KEY, ORANGE, panels, posterior_mean, with_error
from experiments.tables import heading, row
from jaxsir.interop import RemovalTimes

POPULATIONS = np.geomspace(10, 80, 20).round().astype(int)
TRUTH = {"median_R0": 2.0, "spread": 0.25, "mean_period": 5.0}
CHAINS, WARMUP, DRAWS = 2, 300, 1_000


def outbreaks(
    populations: np.ndarray, r0_prior: dist.Distribution, times: np.ndarray | None
) -> None:
    mean_period = numpyro.sample("mean_period", dist.LogNormal(np.log(7.0), 1.0))
    with numpyro.plate("outbreaks", len(populations)):
        r0 = numpyro.sample("R0", r0_prior)
        law = RemovalTimes(populations, beta=r0 / mean_period, gamma=1 / mean_period)
        numpyro.sample("times", law, obs=times)


def pooled(populations: np.ndarray, times: np.ndarray | None = None) -> None:
    median = numpyro.sample("median_R0", dist.Gamma(2.0, 0.5))
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    # Each outbreak says little, so NUTS does better on standard normals than on R0 itself.
    steps = dist.transforms.AffineTransform(jax.numpy.log(median), spread)
    prior = dist.TransformedDistribution(dist.Normal(), [steps, dist.transforms.ExpTransform()])
    with numpyro.handlers.reparam(config={"R0": TransformReparam()}):
        outbreaks(populations, prior, times)


def separate(populations: np.ndarray, times: np.ndarray) -> None:
    outbreaks(populations, dist.Gamma(2.0, 0.5), times)


def posterior(key: jax.Array, model: Callable[..., None], times: np.ndarray, draws: int) -> dict:
    options = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
    kernel = NUTS(model, target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=min(WARMUP, draws), num_samples=draws, **options)
    mcmc.run(key, times)
    found = mcmc.get_samples(group_by_chain=True) | mcmc.get_extra_fields()
    return jax.device_get(found)


def in_words(draws: np.ndarray | None) -> str:
    if draws is None:
        return ""
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{posterior_mean(draws)} ({low:.2f} to {high:.2f})"


def root_mean_square_error(r0: np.ndarray, truth: np.ndarray) -> str:
    misses = np.log(r0).mean((0, 1)) - np.log(truth)
    error = np.sqrt(np.mean(misses**2))
    # The delta method: to first order, the error is the mean of this one function of a draw.
    return with_error(error, array_stats.mcse(np.log(r0) @ misses / (len(truth) * error)))


def study(figure: Figure, small: bool) -> Iterator[str]:
    populations = np.array([8, 10, 12]) if small else POPULATIONS
    data_key, *keys = jax.random.split(KEY, 3)
    models = [partial(model, populations) for model in (pooled, separate)[: 2 - small]]
    with jax.enable_x64(True):
        world = Predictive(numpyro.handlers.condition(models[0], TRUTH), num_samples=1)(data_key)
        times, r0 = np.asarray(world["times"][0]), np.asarray(world["R0"][0])
        fits = [
            posterior(key, model, times, 10 if small else DRAWS)
            for key, model in zip(keys, models, strict=False)
        ]
    names = [model.func.__name__.capitalize() for model in models]
    yield from heading("", "True", *names)
    for name, truth in TRUTH.items():
        yield row(name, truth, *(in_words(fit.get(name)) for fit in fits))
    errors = (root_mean_square_error(fit["R0"], r0) for fit in fits)
    yield row("Root mean square error of each log R0", "", *errors)
    yield row("Divergences", "", *(fit["diverging"].sum() for fit in fits))
    for name, fit, ax in zip(names, fits, panels(figure, 1, 2), strict=False):
        low, middle, high = np.quantile(fit["R0"], [0.025, 0.5, 0.975], axis=(0, 1))
        ax.errorbar(populations, middle, (middle - low, high - middle), fmt=".", color=BLUE)
        ax.plot(populations, r0, "x", color=ORANGE, label="True")
        ax.set(title=name, xlabel="Population", ylabel="R0", yscale="log", ylim=(0.1, 12))
        ax.legend(frameon=False)
