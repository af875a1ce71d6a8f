"""`jaxsir read`."""

import math
import sys
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

import jaxsir
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.cli import common, saved_fits
from jaxsir.cli.common import AsJson
from jaxsir.cli.flags import DataFlags, Start, given_flags, with_flags
from jaxsir.data.cases import described
from jaxsir.data.intervals.incidence import Incidence
from jaxsir.data.reading import read_incidence
from jaxsir.data.times.clock import Clock
from jaxsir.numerics.wording import aligned

_MOST_BARS, _LONGEST_BAR = 30, 50


@dataclass(frozen=True, kw_only=True)
class ReadFlags(DataFlags):
    """What to read, and for which model."""

    fitting: Annotated[FitOptions, ("model",)]
    start: Start = None


@with_flags
def read(flags: ReadFlags, *, as_json: AsJson = False) -> None:
    """Show what would be fitted, and fit nothing. It needs no population."""
    population: int | None
    if saved_fits.is_saved(flags.source):
        data = saved_fits.loaded(flags.source, given_flags(flags)).cases
        if isinstance(data, jaxsir.Observations):
            return _show_rows(data, as_json)
        incidence, population = _incidence_of(data), data.population
    elif flags.fitting.model is not None or flags.start is not None:
        return _show_rows(flags.read(flags.fitting, flags.start), as_json)
    else:
        incidence, population = read_incidence(flags.source, flags.reading)
    return _show_cases(flags.source, incidence, population, as_json)


def _show_rows(data: jaxsir.Observations, as_json: bool) -> None:
    times = [data.when(time) for time in data.times.tolist()]
    columns = data.to_dict()["values"]
    if as_json:
        ends = {"start": data.when(data.start), "first": times[0], "last": times[-1]}
        found = {"rows": len(times), "column": data.column, "set_aside": data.set_aside, **ends}
        common.print_json(found | {"times": times, "values": columns, "warnings": data.warnings})
        return
    table = [
        [name, *(_cell(value) for value in values)]
        for name, values in [(data.column or "time", times), *columns.items()]
    ]
    print(aligned(zip(*table, strict=True)))


def _cell(value: str | float | None) -> str:
    return value if isinstance(value, str) else "" if value is None else f"{value:.12g}"


def _show_cases(source: str, incidence: Incidence, population: int | None, as_json: bool) -> None:
    warnings = [*incidence.warnings, *[incidence.obstacle] * bool(incidence.obstacle)]
    if as_json:
        common.print_json(_as_object(incidence, population) | {"warnings": warnings})
        for warning in warnings:
            common.warn(warning)
    else:
        summary = f"Data:    {source}: {described(incidence, population)}"
        print("\n\n".join([summary, _curve(incidence), *map(common.as_warning, warnings)]))


def _incidence_of(cases: jaxsir.Cases) -> Incidence:
    shared = {name: getattr(cases, name) for name in Incidence._fields if hasattr(cases, name)}
    return Incidence(**shared)._replace(resolution=None if cases.edges else cases.resolution)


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
        "unrecorded": [{"start": when(a), "end": when(b)} for a, b in incidence.unrecorded],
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
    is_lost = sum(((starts >= a) & (starts < b) for a, b in incidence.unrecorded), 0 * counts)
    firsts = np.arange(0, len(counts), step)
    counts, lost = (np.add.reduceat(each, firsts) for each in (counts, is_lost))
    notes = np.where(lost == 0, "", " (not counted)" if step == 1 else " (not all counted)")
    bars = np.ceil(counts * min(1, _LONGEST_BAR / counts.max())).astype(int)
    block = "\N{FULL BLOCK}" if "utf" in (sys.stdout.encoding or "").lower() else "#"
    wide, digits = max(map(len, labels)), len(f"{counts.max():,}")
    rows = (
        f"{label:>{wide}}  {count:>{digits},} {block * bar}".rstrip() + note
        for label, count, bar, note in zip(labels, counts, bars, notes, strict=True)
    )
    return "\n".join([f"Cases in the {each} from", *rows])
