"""What the plots share: colours, scales, and a time axis that shows dates."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxsir.data.cases import Cases
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import number
from jaxsir.report import words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# The data are dark, what the model gives is blue, and what that is held against is orange.
DATA, MODEL, CONTRAST, FAINT = "#26323f", "#2a76b8", "#d1620f", "#8793a0"
# Okabe and Ito's colours, which stay distinct with any colour vision.
CHAINS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#f0e442")
BANDS: list[dict[str, Any]] = [
    {"label": label, "alpha": alpha, "color": MODEL, "linewidth": 0}
    for label, alpha in (("50%", 0.3), ("95%", 0.16))
]

_BINS = 40
_WIDEST_LINEAR_RATIO = 60
_DAYS_BETWEEN_TICKS = (1 / 1440, 1 / 96, 1 / 24, 1 / 8, 1 / 4, 1 / 2, 1, 2, 7, 14, 28, 56, 91, 182)


def require(value: object, kind: type, ax: object) -> None:
    """Raise unless a plot was given a `kind`, and axes to draw it on."""
    from matplotlib.axes import Axes  # noqa: PLC0415

    if not isinstance(value, kind):
        raise InputError(f"This plot takes a jaxsir.{kind.__name__}, not {value!r:.60}.")
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax must be Matplotlib axes, as from `figure, ax = plt.subplots()`, not {ax!r:.60}."
        )


def require_name(name: object, names: Collection[str]) -> None:
    """Raise unless `name` is one of those that can be plotted."""
    if not isinstance(name, str) or name not in names:
        raise InputError(f'There is no "{name}" to plot here. Choose from {", ".join(names)}.')


def finish(ax: Axes, x_label: str, y_label: str | None) -> Axes:
    """Label the axes, with text that is never read as mathematics. No `y_label` hides that axis."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(x_label, parse_math=False, usetex=False)
    if y_label is None:
        ax.spines["left"].set_visible(False)
        ax.set_yticks([])
    else:
        ax.set_ylabel(y_label, parse_math=False, usetex=False)
    return ax


def legend_above(ax: Axes) -> Axes:
    """Put the legend over the axes, where it can hide nothing."""
    spacing = {"handlelength": 1.1, "handletextpad": 0.4, "columnspacing": 0.9}
    margins = {"borderpad": 0, "borderaxespad": 0.35}
    columns = 8 if ax.figure.bbox.width > 5 * ax.figure.dpi else 4
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, **spacing, **margins
    )
    return ax


def _room_for_ticks(ax: Axes, which: str) -> int:
    size = ax.bbox.width / 0.7 if which == "x" else ax.bbox.height / 0.45
    return int(np.clip(size / ax.figure.dpi, 3, 8))


def scale(ax: Axes, which: str, *, is_log: bool = False, is_whole: bool = False) -> None:
    """Give the "x" or "y" axis a few ticks with plain labels. Call it once all is drawn."""
    from matplotlib import ticker  # noqa: PLC0415

    axis, capacity = getattr(ax, f"{which}axis"), _room_for_ticks(ax, which)
    if is_log:
        ax.set(**{f"{which}scale": "log"})
        axis.set_major_locator(ticker.LogLocator(numticks=capacity + 2))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        steps = [1, 2, 5, 10]
        axis.set_major_locator(
            ticker.MaxNLocator(
                capacity + 3, steps=steps, integer=is_whole, min_n_ticks=2 - is_whole
            )
        )

    def label(value: float, _: object) -> str:
        largest = abs(value) if is_log else np.abs(axis.get_view_interval()).max()
        if abs(value) < 1e-9 * largest:
            return "0"
        for size, letter in ((1e6, "M"), (1e3, "k")):
            if max(size, 1e4) <= largest < 1e10:
                return f"{value / size:.8g}{letter}"
        return number(value, 8)

    axis.set_major_formatter(ticker.FuncFormatter(label))


def needs_log(values: np.ndarray) -> bool:
    """Whether the bulk of these values would be a sliver on a linear axis."""
    low, high = np.quantile(values, [0.005, 0.995])
    return bool(values.dtype.kind == "f" and low > 0 and high > _WIDEST_LINEAR_RATIO * low)


def edges_for(values: np.ndarray, low: float, high: float, step: float = 0) -> np.ndarray:
    """Bins from `low` to `high`. For values on a grid of `step`, each holds as many points."""
    if step:
        first, points = round(low / step), round(high / step) - round(low / step) + 1
        each = math.ceil(points / _BINS)
        return step * (first - 0.5 + each * np.arange(math.ceil(points / each) + 1))
    if low == high:
        return low + (abs(low) or 1) * np.array([-0.05, 0.05])
    return (np.geomspace if low > 0 and needs_log(values) else np.linspace)(low, high, _BINS + 1)


def shares(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The share of all `values` that falls in each bin."""
    return np.histogram(values, edges)[0] / values.size


def histogram(ax: Axes, values: np.ndarray, edges: np.ndarray, label: str) -> float:
    """Draw the share of `values` in each bin. Gives the greatest."""
    heights = shares(values, edges)
    ax.stairs(heights, edges, fill=True, color=MODEL, alpha=0.6, linewidth=0, label=label)
    if len(heights) == 1:
        ax.margins(x=2)
    return float(heights.max())


def band(ax: Axes, x: np.ndarray, runs: np.ndarray, step: Any = None) -> None:
    """The median and the central 50% and 95% of runs with axes (run, x)."""
    levels = np.quantile(runs, [0.5, 0.025, 0.975, 0.25, 0.75], axis=0, method="inverted_cdf")
    joined = "default" if step is None else f"steps-{step}"
    ax.plot(x, levels[0], color=MODEL, linewidth=1.6, drawstyle=joined, label="Median")
    for style, (low, high) in zip(BANDS, (levels[3:], levels[1:3]), strict=True):
        ax.fill_between(x, low, high, step=step, **style)


def time_axis(ax: Axes, cases: Cases, low: float, high: float) -> str:
    """Show `low` to `high` on the cases' clock, as dates if they are. Gives the axis's label."""
    from matplotlib import ticker  # noqa: PLC0415

    margin = 0.015 * (high - low) or 0.5
    ax.set_xlim(low - margin, high + margin)
    if cases.origin is None:
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(_room_for_ticks(ax, "x") + 3, steps=[1, 2, 5, 10])
        )
        ax.ticklabel_format(axis="x", scilimits=(-4, 7))
        return "Time"
    least = max((high - low) / _room_for_ticks(ax, "x"), min(cases.resolution, 1))
    step = next((d for d in _DAYS_BETWEEN_TICKS if d >= least), 364 * math.ceil(least / 364))

    def label(time: float, _: object) -> str:
        if (date := words.moment(cases, time)) is None:
            return ""
        day = f"{date.day} {words.month(date)[:3]}"
        return f"{date:%H:%M}\n{day}" if step < 1 else f"{day}\n{date.year}"

    ax.xaxis.set_major_locator(ticker.MultipleLocator(step))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(label))
    return ""
