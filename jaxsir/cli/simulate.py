"""`jaxsir simulate`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, TextIO

import numpy as np
import typer

import jaxsir
from jaxsir.analysis.summary import Summary, describe
from jaxsir.cli import common, reporting
from jaxsir.cli.common import AsJson, Period, Report, Seed, TimeUnit
from jaxsir.models.families import named_period, unit_mean
from jaxsir.numerics.checks import InputError, enforce, non_negative, positive
from jaxsir.numerics.files import replacing, require_writable
from jaxsir.numerics.stopwatch import stopwatch
from jaxsir.report.simulation_page import USUAL_TITLE, horizon_warnings, simulation_page
from jaxsir.report.words import checked_unit

_QUANTITIES = ("final_size", "duration", "peak", "peak_time")
_ROWS_AT_ONCE = 65_536


def simulate(
    *,
    population: Annotated[int, typer.Option(metavar="N", help="Everyone, the initial cases too.")],
    initial: Annotated[int, typer.Option(metavar="K", help="The number infectious at time 0.")] = 1,
    beta: Annotated[float | None, typer.Option(metavar="B", help="The contact rate.")] = None,
    r0: Annotated[float | None, typer.Option(metavar="R", help="R0, in place of --beta.")] = None,
    gamma: Annotated[float | None, typer.Option(metavar="G", help="The period's rate.")] = None,
    mean_period: Annotated[
        float | None, typer.Option(metavar="M", help="The mean period, in place of --gamma.")
    ] = None,
    period: Period = "exponential",
    shape: Annotated[
        float | None, typer.Option(metavar="A", help="The shape of a gamma or weibull period.")
    ] = None,
    until: Annotated[
        float | None, typer.Option(metavar="T", help="Stop each run at this time.")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="M", help="The number of outbreaks.")] = 1000,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write one row for each run.")
    ] = None,
    report: Report = None,
    time_unit: TimeUnit = None,
) -> None:
    """Simulate outbreaks exactly, and summarise them."""
    key, units = common.key_of(seed), unit_mean(period, shape)
    flag, scale = _one_of({"--gamma": gamma, "--mean-period": mean_period})
    enforce([positive(scale, flag)])
    gamma = scale if mean_period is None else units / scale
    flag, transmission = _one_of({"--beta": beta, "--r0": r0})
    enforce([non_negative(transmission, flag)])
    beta = transmission if r0 is None else transmission * gamma / units
    model = jaxsir.SIR(population, beta, named_period(period, shape, gamma), initial=initial)
    common.require_report_for(time_unit, report)
    unit = checked_unit(time_unit, is_dated=False)
    if report is not None:
        require_writable(report, ".html")

    with nullcontext() if out is None else replacing(out, ".csv") as file:
        with stopwatch() as seconds:
            outbreaks = jaxsir.ensemble(key, model, runs, until=until)
            counts = {status: int(np.sum(outbreaks.status == status)) for status in jaxsir.Status}
            for status in (jaxsir.Status.INVALID, jaxsir.Status.OVERFLOW):
                if counts[status]:
                    raise InputError(status.message)
            summary = Summary({name: describe(getattr(outbreaks, name)) for name in _QUANTITIES})
        if file is not None:
            _write_rows(file, outbreaks)

    warnings = horizon_warnings(outbreaks, until)
    events = int(outbreaks.event_count.sum(dtype=np.int64))
    if as_json:
        statuses = {status.name.lower(): count for status, count in counts.items() if count}
        result = {"runs": runs, "events": events, "seed": seed, "warnings": warnings}
        common.print_json(result | summary | {"statuses": statuses, "seconds": seconds})
    else:
        print(
            f"Model:   SIR among {population:,}, from {initial:,} infectious, with {period} periods"
        )
        rates = f"beta {beta:.4g}, gamma {gamma:.4g}, mean period {units / gamma:.4g}"
        print(f"Rates:   {rates}, R0 {beta * units / gamma:.4g}")
        print(f"Runs:    {runs:,}, with {events:,} events in all, seed {seed}\n\n{summary}")
    common.print_notes(warnings, seconds)
    if report is not None:
        line = reporting.command_line()
        reporting.write(
            report, simulation_page(key, model, outbreaks, until, USUAL_TITLE, unit, line)
        )


def _one_of(options: dict[str, float | None]) -> tuple[str, float]:
    common.at_most_one(options)
    for flag, value in options.items():
        if value is not None:
            return flag, value
    raise InputError(f"Give {' or '.join(options)}.")


def _write_rows(file: TextIO, outbreaks: jaxsir.Outbreak) -> None:
    names = np.array([status.name.lower() for status in jaxsir.Status])
    file.write(",".join(["run", *_QUANTITIES, "status"]) + "\n")
    for first in range(0, len(outbreaks.status), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        statuses = names[outbreaks.status[part]]
        columns: list[Any] = [np.arange(first, first + len(statuses))]
        columns += [getattr(outbreaks, name)[part] for name in _QUANTITIES]
        cells = (column.astype(str).tolist() for column in [*columns, statuses])
        file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))
