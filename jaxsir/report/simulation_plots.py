"""Simulated outbreaks: their courses, and their final sizes."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsir.models.sir import SIR
from jaxsir.numerics.checks import InputError
from jaxsir.report import axes
from jaxsir.report.axes import CONTRAST, MODEL, Axes
from jaxsir.report.deterministic import deterministic_curve
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.results import Grid, Outbreak, Save, Status

USUAL_RUNS = 40
_POINTS, _MOST_EXTENSIONS = 300, 60


class Courses(NamedTuple):
    """Runs and the deterministic curve, at the same times."""

    times: np.ndarray
    runs: Grid
    deterministic: Grid


def plot_runs(
    key: Array,
    model: SIR,
    ax: Axes,
    *,
    runs: int = USUAL_RUNS,
    until: float | None = None,
    quantity: str = "infectious",
) -> Axes:
    """The first `runs` of `ensemble(key, model)`, and the deterministic curve for its period.

    `quantity` is "susceptible", "infectious" or "removed".
    """
    axes.require(model, SIR, ax)
    axes.require_name(quantity, Grid._fields)
    require_one_fresh_model(model)
    outbreaks = ensemble(key, model, runs, until=until)
    require_completed(outbreaks)
    return draw_courses(courses_of(key, model, outbreaks.duration, until), quantity, ax)


def plot_final_size(outbreaks: Outbreak, ax: Axes) -> Axes:
    """A histogram of the final sizes of an ensemble, as a percentage of its runs."""
    axes.require(outbreaks, Outbreak, ax)
    require_completed(outbreaks)
    sizes = np.ravel(outbreaks.final_size)
    edges = axes.edges_for(sizes, sizes.min(), sizes.max(), 1)
    heights, width = 100 * axes.shares(sizes, edges), edges[1] - edges[0]
    ax.bar(edges[:-1] + width / 2, heights, 0.9 * width, color=MODEL, alpha=0.75, linewidth=0)
    ax.set_xlim(edges[0] - width, edges[-1] + width)
    axes.scale(ax, "x", is_whole=True)
    axes.scale(ax, "y")
    is_over = np.all(outbreaks.status == Status.FINISHED)
    return axes.finish(ax, "Final size" if is_over else "Infected when the run ended", "% of runs")


def require_one_fresh_model(model: SIR) -> None:
    """Raise unless `model` has a single deterministic curve that can be found."""
    if not isinstance(model, SIR) or model.batch_shape or model.ages is not None:
        raise InputError("This needs one jaxsir.SIR, with no arrays of parameters and no ages.")


def require_completed(outbreaks: Outbreak) -> None:
    """Raise if some run has no figures to show."""
    for status in (Status.INVALID, Status.OVERFLOW):
        if np.any(outbreaks.status == status):
            raise InputError(status.message)


def courses_of(key: Array, model: SIR, durations: np.ndarray, until: float | None) -> Courses:
    """The key's first runs, whose durations are known, until the last has ended or `until`."""
    limit = np.inf if until is None else float(until)
    end = min(1.02 * float(durations.max()) or 1.0, limit)
    # Every run may have died out, and the deterministic curve must still be seen to its end.
    for _ in range(_MOST_EXTENSIONS):
        times = np.linspace(0, end, _POINTS)
        curve = deterministic_curve(model, times)
        if end == limit or curve.infectious[-1] <= 0.05 * curve.infectious.max():
            break
        end = min(1.5 * end, limit)
    grid = ensemble(key, model, len(durations), save=Save(times=times), until=until).grid
    assert grid is not None
    return Courses(times, grid, curve)


def draw_courses(courses: Courses, quantity: str, ax: Axes) -> Axes:
    """One compartment of each run, under its deterministic curve."""
    runs = getattr(courses.runs, quantity)
    style = {"color": MODEL, "linewidth": 0.8, "alpha": np.clip(14 / len(runs), 0.05, 0.8)}
    ax.plot(courses.times, runs.T, **style)
    ax.plot([], [], color=MODEL, linewidth=1, label="Runs")
    curve = getattr(courses.deterministic, quantity)
    ax.plot(courses.times, curve, color=CONTRAST, linewidth=2.2, label="Deterministic")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    axes.scale(ax, "x")
    axes.scale(ax, "y", is_whole=True)
    return axes.legend_above(axes.finish(ax, "Time", quantity.capitalize()))
