"""Smallpox in Abakaliki: the fit beside published figures, its checks, and forecasts."""

import itertools
from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxsir
from experiments.studies import common
from experiments.studies.common import DARK, batched, key, posterior_mean
from experiments.tables import heading, row
from jaxsir import report

# O'Neill and Roberts (1999), for beta / N and gamma. The estimate is Ball's, as they quote it.
PUBLISHED = {"estimate": (0.0008254, 0.087613), "mean": (0.0009, 0.098), "var": (3.8e-8, 0.00043)}
KNOWLEDGE = {"Default": {}, "11 ± 4 days": {"mean_period": {"mean": 11, "sd": 4}}}
HORIZON = 28


def beside_the_published(draws: int) -> Iterator[str]:
    """As in the paper, the days are taken as exact times, and the priors are improper."""
    cases, flat = (
        jaxsir.read_cases("abakaliki", resolution=0),
        dist.Gamma(0, 0, validate_args=False),
    )
    best = jaxsir.estimate(cases).values
    fit = jaxsir.fit(key(0), cases, priors={"beta": flat, "gamma": flat}, draws=draws)
    yield from heading("", "Maximum likelihood", "Posterior mean", "Posterior sd")
    for place, (label, name, scale) in enumerate(
        (("1,000 beta / N", "beta", 1_000 / cases.population), ("gamma", "gamma", 1))
    ):
        values, unit = scale * fit.draws[name], 1_000 if name == "beta" else 1
        yield row(
            label, f"{scale * best[name]:.4f}", posterior_mean(values), batched(np.std, values)
        )
        estimate, mean, variance = (figures[place] for figures in PUBLISHED.values())
        yield row(
            "Published", f"{unit * estimate:.4f}", f"{unit * mean:g}", f"{unit * variance**0.5:.3f}"
        )


def fit_and_checks(cases: jaxsir.Cases, axes: np.ndarray, draws: int) -> Iterator[str]:
    fit = jaxsir.fit(key(1), cases, draws=draws)
    check = jaxsir.check(key(2), fit, replicates=min(4_000, 2 * draws))
    report.plot_cases(cases, axes[0])
    report.plot_posterior(fit, "R0", axes[1])
    report.plot_curves(check, axes[2])
    r0, period = fit.draws["R0"], fit.draws["mean_period"]
    yield (
        f"\nBy default, R0 is {posterior_mean(r0)}, the chance that it exceeds 1 is "
        f"{posterior_mean(r0 > 1)}, and the mean period is {posterior_mean(period)} days."
    )
    name = min(check.p_values, key=check.p_values.get)
    least, count = check.p_values[name], len(check.replicated[name])
    # A two-sided p-value is twice a share, which has the larger error.
    error = np.sqrt(least * (2 - least) / count)
    yield f"The least p-value is {common.with_error(least, error)}, for {name}."


def forecasts(whole: jaxsir.Cases, days: list[int], axes: np.ndarray, draws: int) -> Iterator[str]:
    columns = f"Removals in {HORIZON} days", "In fact", "Final size", "Chance of 30 or fewer"
    yield from heading("From day", "Mean period", "R0", *columns)
    for (day, label), ax in zip(itertools.product(days, KNOWLEDGE), axes.flat, strict=False):
        cases = jaxsir.read_cases("abakaliki", until=day)
        fit = jaxsir.fit(key(3), cases, priors=KNOWLEDGE[label], draws=draws)
        ahead = jaxsir.forecast(key(4), fit, HORIZON)
        later = whole.removal_times[cases.count :]
        report.plot_forecast(ahead, ax).set_title(f"From day {day}: {label}\n", loc="left")
        totals = np.searchsorted(whole.removal_times, ahead.edges)
        ax.plot(ahead.edges, totals, ":", color=DARK)
        new, size = (
            f"{each['median']:.0f} ({each['q2.5']:.0f} to {each['q97.5']:.0f})"
            for each in map(ahead.summary().get, ("new_removals", "final_size"))
        )
        chance = batched(np.mean, ahead.draws["final_size"] <= whole.count)
        in_fact = np.sum(later <= day + HORIZON)
        yield row(day, label, posterior_mean(fit.draws["R0"]), new, in_fact, size, chance)


def study(figure: Figure, small: bool) -> Iterator[str]:
    cases, draws = jaxsir.read_cases("abakaliki"), 100 if small else 10_000
    figure.set_size_inches(10.2, 8.6)
    top, bottom = figure.subfigures(2, height_ratios=(1, 2.2))
    yield from beside_the_published(draws)
    yield from fit_and_checks(cases, top.subplots(1, 3), draws)
    yield from forecasts(
        cases, [50] if small else [30, 50], bottom.subplots(2, 2), min(draws, 2_500)
    )
