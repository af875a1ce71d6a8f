"""Plots as images inside a page."""

import base64
import io
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from jaxsir.report.pages.markup import Html, tag
from jaxsir.report.plots.axes import DATA, FAINT, Axes

Plot = Callable[[Axes], object]

# In inches. A picture is shown at about this size, so that its text matches the page's.
_THIRD, _HALF, _NARROW, _WIDE = (3.1, 1.95), (3.8, 1.9), (3.7, 2.6), (9.2, 2.9)
_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["Helvetica Neue", "Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.edgecolor": FAINT,
    "axes.linewidth": 0.7,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    **dict.fromkeys(
        ["text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"], DATA
    ),
    "svg.fonttype": "none",
    # Otherwise an image's ids are random, and no two reports are the same.
    "svg.hashsalt": "jaxsir",
}


class Panel(NamedTuple):
    """A small figure, under a caption. Its `kind` may be "good", "doubtful" or "poor"."""

    plot: Plot
    description: str
    caption: Sequence[str] = ()
    kind: str = ""


def styled() -> AbstractContextManager[Any]:
    """The page's own look in place of the user's, which comes back afterwards."""
    from matplotlib import style  # noqa: PLC0415

    return style.context(["default", _STYLE])


def wide(plot: Plot, description: str, caption: str, unit: str) -> Html:
    """A figure as wide as the page, drawn again for narrow screens so its text stays legible."""
    narrow = tag("source", media="(max-width: 620px)", srcset=_svg(plot, _NARROW, unit))
    picture = tag("picture", narrow, tag("img", src=_svg(plot, _WIDE, unit), alt=description))
    return tag("figure", picture, tag("figcaption", caption))


def panels(each: Sequence[Panel]) -> Html:
    """A grid of small figures: in threes, unless that would leave one alone or a row short."""
    size, columns = (_HALF, "halves") if len(each) in (1, 2, 4) else (_THIRD, "thirds")

    def figure(panel: Panel) -> Html:
        image = tag("img", src=_svg(panel.plot, size, None), alt=panel.description)
        caption = [tag("figcaption", *panel.caption)] if panel.caption else []
        return tag("figure", *caption, image, class_=f"panel {panel.kind}".strip())

    return tag("div", *map(figure, each), class_=f"panels {columns}")


def unlabelled(plot: Plot, which: str) -> Plot:
    """A plot without its "x" or "y" label, for when the caption gives that."""

    def draw(ax: Axes) -> None:
        plot(ax)
        getattr(ax, f"set_{which}label")("")

    return draw


def _svg(plot: Plot, size: tuple[float, float], unit: str | None) -> str:
    from matplotlib.figure import Figure  # noqa: PLC0415

    figure = Figure(size, layout="constrained")
    plot(ax := figure.subplots())
    if ax.get_xlabel() == "Time" and unit is not None and unit.isascii() and unit.isalpha():
        ax.set_xlabel(f"Time ({unit})")
    image = io.BytesIO()
    figure.savefig(image, format="svg", transparent=True, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
