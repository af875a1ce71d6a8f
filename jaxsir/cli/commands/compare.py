"""`jaxsir compare`."""

from typing import Annotated

import typer

import jaxsir
from jaxsir.cli import common, saved_fits
from jaxsir.cli.common import AsJson, Seed
from jaxsir.numerics.validation import InputError


def compare(
    sources: Annotated[
        list[str], typer.Argument(metavar="A.nc B.nc ...", help="Fits of the same data.")
    ],
    *,
    checks: Annotated[bool, typer.Option(help="Check each fit too.")] = True,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Say which of some saved fits the data prefer, and which checks each fails."""
    for place, source in enumerate(sources):
        if not saved_fits.is_saved(source):
            raise InputError(f"{source} is not a saved fit. Make one with jaxsir fit --out A.nc.")
        if source in sources[:place]:
            raise InputError(f"{source} is given twice.")
    fits = {source: jaxsir.load_fit(source) for source in sources}
    result = jaxsir.compare(common.key_of(seed), fits, checks=checks, progress=True)
    if as_json:
        common.print_json(vars(result) | {"seed": seed})
    else:
        print(f"Data:    {fits[sources[0]].cases}\n\n{result}")
    common.print_notes(result.warnings, result.seconds)
