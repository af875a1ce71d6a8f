"""Simulated outbreaks: their courses, and their final sizes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsir.numerics.validation import InputError
from jaxsir.report.plots import axes
from jaxsir.report.plots.axes import CONTRAST, MODEL, Axes
from jaxsir.simulation.deterministic.curve import deterministic_curve
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.methods import Model
from jaxsir.simulation.results import Outbreak, Save, Status, message_for

DEFAULT_RUNS = 40
_POINTS, _MOST_EXTENSIONS = 300, 60


class Courses(NamedTuple):
    """Runs and any deterministic curve, at the same times."""

    times: np.ndarray
    runs: Any
    deterministic: Any


def plot_runs(
    key: Array,
    model: Model,
    ax: Axes,
    *,
    runs: int = DEFAULT_RUNS,
    until: float | None = None,
    quantity: str = "infectious",
) -> Axes:
    """The first `runs` of `ensemble(key, model)`, and the deterministic curve for its period.

    `quantity` names a compartment. SEIR has such a curve only if both periods are exponential.
    """
    require_one_fresh_model(model)
    axes.require(model, type(model), ax)
    outbreaks = ensemble(key, model, runs, until=until)
    axes.require_name(quantity, outbreaks.final_state._fields)
    require_completed(outbreaks)
    return draw_courses(courses_of(key, model, outbreaks.duration, {"until": until}), quantity, ax)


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


def require_one_fresh_model(model: Model) -> None:
    """Raise unless `model` is a single one, whose cases are all new."""
    if (
        not isinstance(model, Model)
        or model.batch_shape
        or getattr(model, "ages", None) is not None
    ):
        raise InputError("This needs one model, with no arrays of parameters and no ages.")


def require_completed(outbreaks: Outbreak) -> None:
    """Raise if some run has no figures to show."""
    if np.any(outbreaks.status == Status.INVALID):
        raise InputError(message_for(Status.INVALID, outbreaks))
    if not np.isfinite(outbreaks.duration).all():
        raise InputError(Status.OVERFLOW.message)


def courses_of(key: Array, model: Model, durations: np.ndarray, options: dict[str, Any]) -> Courses:
    """The key's first runs, whose durations are known, until the last has ended."""
    limit = np.inf if options["until"] is None else float(options["until"])
    end = min(1.02 * float(np.nan_to_num(durations).max()) or 1.0, limit)
    # Every run may have died out, and the deterministic curve must still be seen to its end.
    for _ in range(_MOST_EXTENSIONS):
        times = np.linspace(0, end, _POINTS)
        curve = deterministic_curve(model, times)
        if end == limit or curve is None:
            break
        infected = np.array(curve)[list(model._structure.infected)].sum(0)
        if infected[-1] <= 0.05 * infected.max() or np.ptp(infected[_POINTS // 2 :]) < 0.01:
            break
        end = min(1.5 * end, limit)
    grid = ensemble(key, model, len(durations), save=Save(times=times), **options).grid
    return Courses(times, grid, curve)


def draw_courses(courses: Courses, quantity: str, ax: Axes) -> Axes:
    """One compartment of each run, under its deterministic curve."""
    runs = getattr(courses.runs, quantity)
    style = {"color": MODEL, "linewidth": 0.8, "alpha": np.clip(14 / len(runs), 0.05, 0.8)}
    ax.plot(courses.times, np.where(runs < 0, np.nan, runs).T, **style)
    ax.plot([], [], color=MODEL, linewidth=1, label="Runs")
    if courses.deterministic is not None:
        curve = getattr(courses.deterministic, quantity)
        known = np.where(curve == -1, np.nan, curve)
        ax.plot(courses.times, known, color=CONTRAST, linewidth=2.2, label="Deterministic")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    axes.scale(ax, "x")
    axes.scale(ax, "y", is_whole=True)
    return axes.legend_above(axes.finish(ax, "Time", quantity[0].upper() + quantity[1:]))
