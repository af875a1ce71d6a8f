"""`jaxsir fit`."""

from jaxsir.cli import common, reporting
from jaxsir.cli.fit_flags import FitFlags, as_object
from jaxsir.cli.flags import with_flags


@with_flags
def fit(flags: FitFlags) -> None:
    """Infer the rates of an outbreak from its removal times."""
    fits = flags.fits()
    if flags.as_json:
        objects = [as_object(result) for result in fits]
        grid = {"latents": flags.latents, "fits": objects}
        common.print_json(objects[0] if len(fits) == 1 else grid)
    else:
        print(flags.as_text(fits))
    warnings = dict.fromkeys(text for result in fits for text in result.warnings)
    common.print_notes(warnings, fits[0].seconds, fits[0].cases)
    reporting.report_fit(flags, fits[0])
