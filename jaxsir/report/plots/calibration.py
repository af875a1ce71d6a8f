"""What a calibration found: the ranks of the true values, and the coverage of intervals."""

import numpy as np

from jaxsir.analysis.calibration.result import Calibration
from jaxsir.numerics.validation import InputError
from jaxsir.report.plots import axes
from jaxsir.report.plots.axes import CONTRAST, DATA, MODEL, Axes
from jaxsir.report.words import LABELS


def plot_ranks(calibration: Calibration, name: str, ax: Axes) -> Axes:
    """The histogram of a quantity's ranks, and where 99% of a correct sampler's bars would end."""
    from scipy.stats import binom  # noqa: PLC0415

    axes.require(calibration, Calibration, ax)
    if not calibration.uniformity:
        raise InputError(
            "Ranks need not be uniform at fixed true values. Use plot_coverage, or calibrate "
            "without truth."
        )
    axes.require_name(name, calibration.uniformity)
    counts, ranks = calibration.uniformity[name]["histogram"], calibration.draws + 1
    chances = np.bincount(len(counts) * np.arange(ranks) // ranks) / ranks
    edges = 100 * np.append(0, chances.cumsum())
    low, high = binom.interval(0.99, sum(counts), chances)
    widths, label = np.diff(edges), "99% if uniform"
    ax.bar(edges[:-1], counts, widths, align="edge", color=MODEL, alpha=0.75, ec="white")
    ax.stairs(high, edges, baseline=low, fill=True, color="#e3e7eb", zorder=0, label=label)
    ax.set_ylim(0, 1.05 * max(*counts, *high))
    axes.scale(ax, "y", is_whole=True)
    label = f"{LABELS.get(name, name)}: rank of the true value (%)"
    return axes.legend_above(axes.finish(ax, label, "Outbreaks"))


def plot_coverage(calibration: Calibration, name: str, ax: Axes) -> Axes:
    """How often the 95% interval held the true value, with bars of two standard errors.

    There is a row for each combination of true values, with all, major and minor outbreaks apart.
    """
    axes.require(calibration, Calibration, ax)
    cells = calibration.accuracy
    axes.require_name(name, cells[0]["all"]["parameters"])
    for group, colour, offset in (("all", DATA, -1), ("major", MODEL, 0), ("minor", CONTRAST, 1)):
        rows = [cell[group]["parameters"].get(name, {}) for cell in cells]
        coverage, error = (
            100 * np.array([row.get(figure, np.nan) for row in rows])
            for figure in ("coverage", "coverage_error")
        )
        places = np.arange(len(cells)) + 0.2 * offset
        ax.errorbar(coverage, places, xerr=2 * error, fmt="o", color=colour, ms=4, label=group)
    ax.axvline(95, color=axes.FAINT, linewidth=1)
    labels = [
        ", ".join(f"{each} {value:g}" for each, value in cell["truth"].items()) or "From the priors"
        for cell in cells
    ]
    ax.set_yticks(np.arange(len(cells)), labels)
    ax.set_ylim(len(cells) - 0.5, -0.5)
    return axes.legend_above(axes.finish(ax, f"{LABELS.get(name, name)}: coverage (%)", ""))
