"""`--help`, with the flags grouped by purpose."""

from typing import Any

from typer.core import TyperCommand

# A command's own flags, which are in none of these, come first.
_PURPOSES = {
    "The population and the records": "population resolution until intervals start",
    "Reading the table": (
        "column count-column where missing sum cumulative falls blanks date-format year "
        "year-column weeks"
    ),
    "Households, classes and wards": (
        "group group-size check-group infection-column known-infections people sizes households "
        "ascertainment"
    ),
    "The course of an infection": "period shape latent latent-rate",
    "Transmission": "change-at change-every imports",
    "Imperfect records": "reported noise closed unrecorded",
    "Another model": "model",
    "Priors and values": (
        "prior set prior-beta prior-r0 prior-gamma mean-period prior-shape prior-latent r0 beta "
        "gamma initial"
    ),
    "Computation": "sampler method step tolerance particles filters chains draws thin warmup seed",
    "Output": "json out paths cases report time-unit help",
}
_PURPOSE_OF = {f"--{flag}": name for name, flags in _PURPOSES.items() for flag in flags.split()}


class GroupedHelp(TyperCommand):
    """A command whose help has a section for each purpose."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        own = f"Options of {self.name}"
        sections: dict[str, list[Any]] = {name: [] for name in ("Arguments", own, *_PURPOSES)}
        for parameter in self.get_params(ctx):
            flag = max(parameter.opts, key=len)
            name = _PURPOSE_OF.get(flag, own) if flag.startswith("-") else "Arguments"
            sections[name] += filter(None, [parameter.get_help_record(ctx)])
        for name, rows in sections.items():
            if rows:
                with formatter.section(name):
                    formatter.write_dl(rows)
