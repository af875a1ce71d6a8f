"""`--report`, and the checks that a fit's report includes."""

import shlex
import sys
from pathlib import Path
from typing import Any

import jax

import jaxsir
from jaxsir.analysis.checking.check import CHECK_STREAM
from jaxsir.analysis.checking.result import advice_as_text
from jaxsir.cli import common
from jaxsir.cli.fit_flags import FitFlags
from jaxsir.numerics.atomic_writes import replacing
from jaxsir.numerics.validation import InputError
from jaxsir.report.pages.fit_page import fit_page

_TITLES_AND_UNITS = {"abakaliki": ("Smallpox in Abakaliki, 1967", "days"), "-": ("Outbreak", None)}


def checked(flags: FitFlags, fit: jaxsir.Fit, **options: Any) -> jaxsir.Check:
    """The check of a fit, which is the same for every command."""
    print("Checking the model against simulated outbreaks", file=sys.stderr, flush=True)
    key = jax.random.fold_in(common.key_of(flags.seed_after(fit)), CHECK_STREAM)
    return jaxsir.check(key, fit, **options)


def report_fit(
    flags: FitFlags,
    fit: jaxsir.Fit,
    *,
    check: jaxsir.Check | None = None,
    forecast: jaxsir.Forecast | None = None,
) -> None:
    """Write the report, if one was asked for. Without a `check`, the usual one is made."""
    if flags.report is None:
        return
    why_not = ""
    if check is None:
        try:
            check = checked(flags, fit)
        except InputError as error:
            why_not = f"The checks could not be made. jaxsir check would say: {error}"
            common.warn(why_not)
        if check is not None and check.failed:
            common.warn(f"The model fits poorly. These checks fail: {', '.join(check.failed)}.")
            print(advice_as_text(check, command_line()), file=sys.stderr)
    title, unit = _TITLES_AND_UNITS.get(flags.source.lower(), (Path(flags.source).stem, None))
    unit = flags.time_unit or unit
    write(flags.report, fit_page(fit, check, why_not, forecast, title, unit, command_line()))


def command_line() -> str:
    """This command, quoted so that a POSIX shell runs it as it was given."""
    return shlex.join(["jaxsir", *sys.argv[1:]])


def write(path: Path, page: str) -> None:
    """Put a page in its place, and say so."""
    with replacing(path, ".html") as file:
        file.write(page)
    print(f"Wrote {path}.", file=sys.stderr)
