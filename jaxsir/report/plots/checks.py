"""The data among the replicates of a check."""

import numpy as np

from jaxsir.analysis.checking.curves import Curves
from jaxsir.analysis.checking.result import Check
from jaxsir.numerics.validation import InputError
from jaxsir.report.plots import axes
from jaxsir.report.plots.axes import DATA, FAINT, MODEL, Axes
from jaxsir.report.plots.cases import observed_curve
from jaxsir.report.words import check_words


def plot_check(check: Check, name: str, ax: Axes) -> Axes:
    """A histogram of the central 99% of a statistic's replicates, and its observed value."""
    axes.require(check, Check, ax)
    axes.require_name(name, check.observed)
    values, observed = check.replicated[name], check.observed[name]
    low, high = np.quantile(values, [0.005, 0.995], method="inverted_cdf")
    low, high = min(low, observed), max(high, observed)
    steps = (check.interval, check.cases.resolution, 1)
    step = next((s for s in steps if s and _are_multiples(values, s)), 0)
    is_log = not step and low > 0 and axes.needs_log(values)
    axes.histogram(ax, values, axes.edges_for(values, low, high, step), "Simulated")
    ax.axvline(observed, color=DATA, linewidth=2, label="Observed")
    axes.scale(ax, "x", is_log=is_log, is_whole=step >= 1)
    return axes.legend_above(axes.finish(ax, check_words(name).heading, None))


def plot_curves(check: Check, ax: Axes) -> Axes:
    """The running total of cases, among replicates of its size that are shifted to match it."""
    curves, times = _curves(check, ax), check.cases.removal_times
    levels = np.quantile(curves.shifted, [0.025, 0.975, 0.25, 0.75], axis=0)
    start, end = min(times[0], levels[0, 0]), max(times[-1], levels[1, -1])
    counts = np.append(0, curves.counts)
    observed_curve(ax, check.cases, 0, end)
    centre = np.concatenate([curves.centre[:1], curves.centre])
    ax.plot(centre, counts, drawstyle="steps-post", color=MODEL, linewidth=1.6, label="Average")
    for style, rows in zip(axes.BANDS, (levels[2:], levels[:2]), strict=True):
        early, late = np.pad(rows, [(0, 0), (1, 0)], "edge")
        ax.fill_betweenx(counts, early, late, step="pre", **style)
    ax.set_ylim(0, 1.04 * check.cases.count)
    axes.scale(ax, "y", is_whole=True)
    return axes.legend_above(
        axes.finish(ax, axes.time_axis(ax, check.cases, start, end), "Cases so far")
    )


def plot_position(check: Check, ax: Axes) -> Axes:
    """At each time, the share of the shifted replicates that lie below the observed curve."""
    curves, times = _curves(check, ax), check.cases.removal_times
    ax.axhspan(0.025, 0.975, color=MODEL, alpha=0.1, linewidth=0, label="Central 95%")
    ax.axhline(0.5, color=FAINT, linewidth=0.8)
    ax.plot(curves.times, curves.position, color=DATA, linewidth=1.5, label="Observed")
    ax.set_ylim(-0.02, 1.02)
    ax.set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
    x_label = axes.time_axis(ax, check.cases, times[0], times[-1])
    return axes.legend_above(axes.finish(ax, x_label, "Simulations below"))


def _are_multiples(values: np.ndarray, step: float) -> bool:
    return np.allclose(values / step, np.round(values / step), rtol=1e-12, atol=1e-12)


def _curves(check: Check, ax: Axes) -> Curves:
    axes.require(check, Check, ax)
    if check.curves is None:
        raise InputError("This check has no curves to plot. Its warnings say why.")
    return check.curves
