"""A Gamma(2) fit to an outbreak among 51 people, and why R0 mixes better than its parts."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxsir
from experiments.studies import common
from experiments.studies.common import ORANGE, correlation, key, posterior_mean, with_error
from experiments.tables import heading, row
from jaxsir import report

TRUTH = {"beta": 2.0, "gamma": 2.0, "R0": 2.0}
TOTAL = "infection_time_sum"


def study(figure: Figure, small: bool) -> Iterator[str]:
    model = jaxsir.SIR(51, TRUTH["beta"], dist.Gamma(2.0, TRUTH["gamma"]))
    cases = common.outbreaks(key(0), model, 26, 50)[0]
    # The textbook sampler shows the effect best.
    options = {"sampler": "centred", "draws": 100 if small else 2_500}
    fit = jaxsir.fit(key(1), cases, period="gamma", shape=2, **options)
    draws, axes = fit.draws, common.panels(figure, 3, 3)

    for name, ax in zip(("beta", "gamma", TOTAL), axes[0], strict=True):
        report.plot_trace(fit, name, ax)
    report.plot_pair(fit, "gamma", "beta", axes[1, 0])
    report.plot_pair(fit, "gamma", TOTAL, axes[1, 1])
    report.plot_pair(fit, "R0", TOTAL, axes[1, 2])
    report.plot_posterior(fit, "R0", axes[2, 0]).axvline(TRUTH["R0"], color=common.DARK)

    yield f"{cases.count} cases, and {draws['R0'].size:,} draws."
    yield from heading("", "True", "Mean", "ESS", "Correlation with the sum of infection times")
    colours = common.BLUE, common.GREEN, ORANGE
    for (name, truth), colour in zip(TRUTH.items(), colours, strict=True):
        axes[2, 1].plot(common.autocorrelation(draws[name], 50), color=colour, label=name)
        logs = np.log(draws[name]).ravel()
        axes[2, 2].plot(logs[:300] - logs.mean(), color=colour, linewidth=0.6)
        figures = posterior_mean(draws[name]), with_error(*common.ess(draws[name]))
        yield row(name, truth, *figures, correlation(draws[name], draws[TOTAL]))
    yield f"\nBeta and gamma have a correlation of {correlation(draws['beta'], draws['gamma'])}."
    axes[2, 1].set(xlabel="Lag", ylabel="Autocorrelation")
    axes[2, 1].legend(frameon=False)
    axes[2, 2].set(xlabel="Draw", ylabel="Log, less its mean")
