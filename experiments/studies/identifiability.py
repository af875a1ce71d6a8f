"""What removal times can tell: of few cases or all, of a latent period, and of a period's shape."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxsir
from experiments.studies import common
from experiments.studies.common import batched, correlation, key, posterior_mean, with_error
from experiments.tables import heading, row
from jaxsir import report

PRIORS = {"R0": dist.Gamma(2.0, 0.5), "gamma": dist.Gamma(2.0, 2.0)}


def by_cases(axes: np.ndarray, r0_by_cases: dict[int, float], draws: int | None) -> Iterator[str]:
    try:
        jaxsir.Cases([], 100)
    except ValueError as refusal:
        yield f"With no cases, the prior is all there is: “{refusal}”"
    yield from heading("Cases", "R0", "Its sd", "gamma", "Its sd", "Overlap with R0's prior")
    yield row("0, or the prior", 4, "2.83", 1, "0.71", 1)
    for (count, r0), ax in zip(r0_by_cases.items(), axes, strict=False):
        cases = common.outbreaks(key(0), jaxsir.SIR(100, r0, dist.Exponential(1.0)), count, count)
        fit = jaxsir.fit(key(1), cases[0], priors=PRIORS, draws=draws)
        report.plot_posterior(fit, "R0", ax).set_title(f"{count} of 100", loc="left")
        figures = (
            figure
            for name in PRIORS
            for figure in (posterior_mean(fit.draws[name]), batched(np.std, fit.draws[name]))
        )
        yield row(count, *figures, f"{fit.prior_overlap['R0']:.2f}")


def latent_period(axes: np.ndarray, draws: int | None) -> Iterator[str]:
    model = jaxsir.SEIR(100, 2.0, dist.Exponential(1.0), latent=dist.Delta(1.0))
    cases = common.outbreaks(key(2), model, 50, 90)[0]
    priors = PRIORS | {"latent": dist.Gamma(2.0, 2.0)}
    fit = jaxsir.fit(key(3), cases, latent="estimate", priors=priors, draws=draws)
    report.plot_posterior(fit, "latent", axes[0])
    report.plot_pair(fit, "latent", "beta", axes[1])
    latent = fit.draws["latent"]
    yield (
        f"\nFrom {cases.count} cases, a latent period of 1 is put at {posterior_mean(latent)}, "
        f"with an sd of {batched(np.std, latent)} where the prior's is 0.71. Its correlation with "
        f"beta is {correlation(latent, fit.draws['beta'])}."
    )
    latents = [0.0, 0.5, 1.0, 1.5, 2.0]
    fits = jaxsir.fit_latent_grid(key(4), cases, latents, priors=PRIORS, draws=draws)
    yield from heading("Latent period held at", *map(str, latents))
    for name, colour in (("beta", common.BLUE), ("R0", common.ORANGE)):
        yield row(name, *(posterior_mean(each.draws[name]) for each in fits))
        low, middle, high = np.transpose(
            [np.quantile(each.draws[name], [0.025, 0.5, 0.975]) for each in fits]
        )
        axes[2].plot(latents, middle, "o-", color=colour, label=name)
        axes[2].fill_between(latents, low, high, color=colour, alpha=0.15, linewidth=0)
    axes[2].set(xlabel="Latent period, held", ylabel="Median and 95% interval")
    axes[2].legend(frameon=False)


def shape_of_the_period(axes: np.ndarray, draws: int) -> Iterator[str]:
    cases = common.outbreaks(key(5), jaxsir.SIR(100, 2.0, dist.Gamma(3.0, 3.0)), 50, 90)[0]
    yield from heading("Shape moved at a fixed", "ESS of the shape", "ESS of the mean")
    for held, sampler in (("rate", "shape-rate"), ("mean", "centred")):
        options = {"priors": PRIORS, "sampler": sampler, "draws": draws}
        fit = jaxsir.fit(key(6), cases, period="gamma", shape="estimate", **options)
        sizes = (with_error(*common.ess(fit.draws[name])) for name in ("shape", "mean_period"))
        yield row(held, *sizes)
    shape, rate, mean = (fit.draws[name] for name in ("shape", "gamma", "mean_period"))
    variance = shape / rate**2
    report.plot_posterior(fit, "shape", axes[0])
    report.plot_pair(fit, "shape", "gamma", axes[1])
    stride = mean.size // 800 + 1
    axes[2].scatter(mean.flat[::stride], variance.flat[::stride], 9, alpha=0.35, linewidths=0)
    axes[2].set(xlabel="Mean period", ylabel="Variance of the period")
    yield (
        f"\nFrom {cases.count} cases, a shape of 3 is put at {posterior_mean(shape)}, with an sd "
        f"of {batched(np.std, shape)} where the prior's is 2.83. Shape and rate have a correlation "
        f"of {correlation(shape, rate)}, and mean and variance of {correlation(mean, variance)}."
    )


def study(figure: Figure, small: bool) -> Iterator[str]:
    axes, draws = common.panels(figure, 3, 3), 100 if small else None
    yield from by_cases(axes[0], {10: 1.0} if small else {1: 1.0, 10: 1.0, 100: 6.0}, draws)
    yield from latent_period(axes[1], draws)
    yield from shape_of_the_period(axes[2], draws or 50_000)
