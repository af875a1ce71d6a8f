"""Pool R0 across twenty outbreaks of different sizes, with NUTS on their exact likelihoods.

Each community has its own R0, drawn about a common median, and all share one mean period. Every
outbreak is kept, those of one case too: keeping only the large ones would bias R0 upwards.
"""

from collections.abc import Callable

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import TransformReparam

from jaxsir.interop import RemovalTimes

POPULATIONS = np.geomspace(10, 80, 20).round().astype(int)
TRUTH = {"median_R0": 2.0, "spread": 0.25, "mean_period": 5.0}
CHAINS, WARMUP, DRAWS = 2, 300, 1_000


def outbreaks(r0_prior: dist.Distribution, times: np.ndarray | None) -> None:
    mean_period = numpyro.sample("mean_period", dist.LogNormal(np.log(7.0), 1.0))
    with numpyro.plate("outbreaks", len(POPULATIONS)):
        r0 = numpyro.sample("R0", r0_prior)
        law = RemovalTimes(POPULATIONS, beta=r0 / mean_period, gamma=1 / mean_period)
        numpyro.sample("times", law, obs=times)


def pooled(times: np.ndarray | None = None) -> None:
    median = numpyro.sample("median_R0", dist.Gamma(2.0, 0.5))
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    # Each outbreak says little, so NUTS does better on standard normals than on R0 itself.
    steps = dist.transforms.AffineTransform(jax.numpy.log(median), spread)
    prior = dist.TransformedDistribution(dist.Normal(), [steps, dist.transforms.ExpTransform()])
    with numpyro.handlers.reparam(config={"R0": TransformReparam()}):
        outbreaks(prior, times)


def separate(times: np.ndarray) -> None:
    outbreaks(dist.Gamma(2.0, 0.5), times)


def posterior(key: jax.Array, model: Callable[..., None], times: np.ndarray) -> dict:
    options = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(
        NUTS(model, target_accept_prob=0.9), num_warmup=WARMUP, num_samples=DRAWS, **options
    )
    mcmc.run(key, times)
    print(f"\n{model.__name__}: {mcmc.get_extra_fields()['diverging'].sum()} divergences")
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


def report_parameters(draws: dict) -> None:
    for name in (name for name in TRUTH if name in draws):
        values, (low, high) = draws[name], np.quantile(draws[name], [0.025, 0.975])
        print(
            f"  {name:12} {values.mean():.3f} (Monte Carlo error {array_stats.mcse(values):.3f}), "
            f"95% interval {low:.2f} to {high:.2f}, R-hat {array_stats.rhat(values):.3f}; "
            f"true value {TRUTH[name]}"
        )


def report_errors(r0: np.ndarray, truth: np.ndarray) -> None:
    misses = np.log(r0).mean((0, 1)) - np.log(truth)
    error = np.sqrt(np.mean(misses**2))
    # The delta method: to first order, the error is the mean of this one function of a draw.
    uncertainty = array_stats.mcse(np.log(r0) @ misses / (len(truth) * error))
    low, high = np.quantile(r0, [0.025, 0.975], axis=(0, 1))
    print(
        f"  each log R0  root mean square error {error:.3f} (Monte Carlo error {uncertainty:.3f}); "
        f"{np.sum((low < truth) & (truth < high))} of {len(truth)} intervals hold the truth"
    )


def main() -> None:
    numpyro.enable_x64()
    data_key, *keys = jax.random.split(jax.random.key(0), 3)
    world = Predictive(numpyro.handlers.condition(pooled, TRUTH), num_samples=1)(data_key)
    times, r0 = np.asarray(world["times"][0]), np.asarray(world["R0"][0])
    print("People:", *POPULATIONS, "\nCases: ", *np.isfinite(times).sum(1))
    for key, model in zip(keys, (pooled, separate), strict=True):
        draws = posterior(key, model, times)
        report_parameters(draws)
        report_errors(draws["R0"], r0)


if __name__ == "__main__":
    main()
