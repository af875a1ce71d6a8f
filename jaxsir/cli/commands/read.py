"""`jaxsir read`."""

import math
import sys
from typing import Any

import numpy as np

import jaxsir
from jaxsir.cli import common, saved_fits
from jaxsir.cli.common import AsJson
from jaxsir.cli.flags import DataFlags, given_flags, with_flags
from jaxsir.data.cases import described
from jaxsir.data.intervals.incidence import Incidence
from jaxsir.data.reading import read_incidence
from jaxsir.data.times.clock import Clock

_MOST_BARS, _LONGEST_BAR = 30, 50


@with_flags
def read(flags: DataFlags, *, as_json: AsJson = False) -> None:
    """Show what would be fitted, and fit nothing. It needs no population."""
    population: int | None
    if saved_fits.is_saved(flags.source):
        cases = saved_fits.loaded(flags.source, given_flags(flags)).cases
        incidence, population = _incidence_of(cases), cases.population
    else:
        incidence, population = read_incidence(flags.source, flags.reading)
    warnings = [*incidence.warnings, *[incidence.obstacle] * bool(incidence.obstacle)]
    if as_json:
        common.print_json(_as_object(incidence, population) | {"warnings": warnings})
        for warning in warnings:
            common.warn(warning)
    else:
        summary = f"Data:    {flags.source}: {described(incidence, population)}"
        print("\n\n".join([summary, _curve(incidence), *map(common.as_warning, warnings)]))


def _incidence_of(cases: jaxsir.Cases) -> Incidence:
    return Incidence(
        **{name: getattr(cases, name) for name in Incidence._fields if hasattr(cases, name)}
    )


def _as_object(incidence: Incidence, population: int | None) -> dict[str, Any]:
    clock, width = Clock(incidence.origin), incidence.resolution

    def when(time: float) -> str | float:
        return clock.when(time, 1 if width is None else width)

    starts, counts = (array.tolist() for array in incidence.curve())
    return {
        "population": population,
        "cases": len(incidence.removal_times),
        "resolution": width,
        "column": incidence.column,
        "count_column": incidence.count_column,
        "first": when(starts[0]),
        "last": when(starts[-1]),
        "until": None if incidence.until is None else when(incidence.until),
        "set_aside": incidence.set_aside,
        "counts": [{"time": when(t), "count": n} for t, n in zip(starts, counts, strict=True)],
    }


def _curve(incidence: Incidence) -> str:
    """The epidemic curve, as a bar for each interval or run of them."""
    clock, width = Clock(incidence.origin), incidence.resolution
    starts, counts = incidence.curve()
    each = "interval"
    if width == 0 and len(starts) > 1:
        width = float(f"{np.ptp(starts) / (_MOST_BARS / 2):.1g}")
        starts, counts = incidence._replace(resolution=width).curve()
    step = math.ceil(len(starts) / _MOST_BARS)
    step = 7 * math.ceil(step / 7) if step > 4 and width == 1 and clock.origin is not None else step
    if width:
        each = f"interval of {clock.length(step * width)}"
    elif step > 1:
        each = f"{step} intervals"
    labels = [clock.show(start, width or 1) for start in starts[::step].tolist()]
    counts = np.add.reduceat(counts, np.arange(0, len(counts), step))
    bars = np.ceil(counts * min(1, _LONGEST_BAR / counts.max())).astype(int)
    block = "\N{FULL BLOCK}" if "utf" in (sys.stdout.encoding or "").lower() else "#"
    wide, digits = max(map(len, labels)), len(f"{counts.max():,}")
    rows = (
        f"{label:>{wide}}  {count:>{digits},} {block * bar}".rstrip()
        for label, count, bar in zip(labels, counts.tolist(), bars.tolist(), strict=True)
    )
    return "\n".join([f"Cases in the {each} from", *rows])
