"""`jaxsir households`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxsir
from jaxsir.cli import common
from jaxsir.cli.common import AsJson, Report, Seed
from jaxsir.cli.flags import option
from jaxsir.cli.group_flags import Ascertainment
from jaxsir.numerics.atomic_writes import replacing, require_writable

_Column = str | None


def households(
    source: Annotated[
        str,
        typer.Argument(metavar="FILE", help="A text file or a workbook, or - for standard input."),
    ],
    *,
    ascertainment: Ascertainment = None,
    prior: Annotated[
        list[str] | None,
        option("NAME=SPEC", "As in 'escape_inside=Beta(8, 2)', or a number. Repeatable."),
    ] = None,
    group: Annotated[_Column, option("COLUMN", "With one row a person, their household.")] = None,
    group_size: Annotated[_Column, option("COLUMN", "The sizes, if not headed size.")] = None,
    column: Annotated[_Column, option("NAME", "The infected, if not headed infected.")] = None,
    count_column: Annotated[
        _Column, option("NAME", "The counts of households, if not headed households; or none.")
    ] = None,
    where: Annotated[
        list[str] | None, option("COLUMN=VALUE[,VALUE]", "Keep these rows or, with !=, the others.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Annotated[Path | None, option("FILE.csv", "Write the draws.")] = None,
    report: Report = None,
) -> None:
    """Fit the numbers infected in households, with no dates."""
    for path, suffix in ((out, ".csv"), (report, ".html")):
        if path is not None:
            require_writable(path, suffix)
    fit = jaxsir.fit_households(
        common.key_of(seed),
        source,
        ascertainment=ascertainment,
        priors=common.named_texts(prior or [], "--prior", "SPEC"),
        group=group,
        group_size=group_size,
        column=column,
        count_column=count_column,
        where=where,
    )
    from jaxsir.analysis.households.result import FOUND, described, totals_of

    if as_json:
        fields = {name: value for name, value in vars(fit).items() if name != "draws"}
        found = {"parameters": fit.summary(), "passed": fit.passed, "seed": seed}
        common.print_json(totals_of(fit) | found | fields)
    else:
        priors = "; ".join(
            f"{name} {'' if text.startswith('fixed') else '~ '}{text}"
            for name, text in fit.priors.items()
        )
        print(f"Data:    {source}: {described(fit)}\nFound:   {FOUND[fit.ascertainment]}")
        print(f"Priors:  {priors}\n\n{fit}")
    common.print_notes(fit.warnings, fit.seconds)
    if out is not None:
        with replacing(out, ".csv") as file:
            draws = np.transpose([*fit.draws.values()])
            np.savetxt(file, draws, "%.10g", ",", header=",".join(fit.draws), comments="")
    if report is not None:
        from jaxsir.cli import reporting
        from jaxsir.report.pages.households_page import households_page

        title = "Households" if source == "-" else Path(source).stem
        reporting.write(report, households_page(fit, title, reporting.command_line()))
