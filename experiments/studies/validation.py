"""A thousand outbreaks among 100 people, each refitted: how near is the average estimate?"""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxsir
from experiments.studies.common import BLUE, DARK, ORANGE, key, mean, panels, with_error
from experiments.tables import heading, row

TRUTH = {"beta": 2.0, "gamma": 1.0, "R0": 2.0}


def study(figure: Figure, small: bool) -> Iterator[str]:
    population, rounds = (20, 30) if small else (100, 1_000)
    informed = {"beta": dist.Gamma(4.0, 2.0), "gamma": dist.Gamma(4.0, 4.0)}
    choices = {"Textbook": None, "Centred on the truth": informed}
    yield from heading("Priors", "Outbreaks", "Number", *TRUTH, "Coverage of R0")
    yield row("", "True value", "", *TRUTH.values(), 0.95)
    for (label, priors), axes in zip(choices.items(), panels(figure, 2, 3), strict=True):
        truth = {name: TRUTH[name] for name in ("beta", "gamma")}
        result = jaxsir.calibrate(key(0), population, truth=truth, rounds=rounds, priors=priors)
        sizes, is_major = result.cases[0], result.cases[0] >= result.major_from
        for group, kept in {"all": sizes > 0, "minor": ~is_major, "major": is_major}.items():
            r0 = result.accuracy[0][group]["parameters"]["R0"]
            averages = (mean(result.estimates[name][0, kept]) for name in TRUTH)
            coverage = with_error(r0["coverage"], r0["coverage_error"])
            yield row(label, group, np.sum(kept), *averages, coverage)
        for name, ax in zip(TRUTH, axes, strict=True):
            colours = np.where(is_major, BLUE, ORANGE)
            ax.scatter(sizes, result.estimates[name][0], 8, colours, alpha=0.4, linewidths=0)
            ax.axhline(TRUTH[name], color=DARK, linewidth=1)
            ax.set(xlabel="Cases", ylabel=f"Posterior mean of {name}", yscale="log")
        axes[1].set_title(f"Priors: {label.lower()}")
