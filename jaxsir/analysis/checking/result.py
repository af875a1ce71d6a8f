"""The outcome of a posterior-predictive check."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsir.analysis.checking.advice import command_with
from jaxsir.analysis.checking.conditioning import Selection
from jaxsir.analysis.checking.curves import Curves
from jaxsir.analysis.summary import Summary, describe

CURVE_CHECKS = ("distance", "position_time")
# There are eight checks or more, so each alone must be strict.
ALARM_LEVEL = 0.01

_NO_FLAGS = (
    "In the model file, allow more error, as with a NegativeBinomial law, or let a rate change "
    "with time, as in beta * (1 - cut * (t > 20)).",
    "No flag is left that would help. Check the records, or write a model file.",
)
_CONDITIONS = {
    "all": "nothing",
    "major": "a major outbreak",
    "final_size": "the number of cases",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check:
    """How the data compare with outbreaks simulated from their fit. `check` makes one.

    Attributes:
        condition: What the statistics' replicates were conditioned on: "all", "major" or
            "final_size".
        interval: The width of the intervals in which removals were counted.
        observed: Each statistic of the data. Times are measured from the first removal.
        replicated: Each statistic of every replicate.
        p_values: For each, a number that is small if the fit is poor. It is None for a statistic
            that was conditioned on, and for a curve check that could not be made.
        selection: The replicates behind the statistics.
        curve_selection, curves: Those behind the curve checks, or None if there are none.
        observations: For a model of your own, each column's replicates, with axes (replicate, row).
        advice: If any check of some cases fails, the flags to try next, and why for each.
        warnings: What a reader must know, the fit's warnings included.
        seconds: The wall time spent on "compile" and on "run", without the fit's.
    """

    cases: Any
    condition: str
    interval: float
    observed: dict[str, float]
    replicated: dict[str, np.ndarray]
    p_values: dict[str, float | None]
    selection: Selection
    curve_selection: Selection | None
    curves: Curves | None
    observations: dict[str, np.ndarray] | None = None
    advice: dict[str, str] = field(default_factory=dict)
    warnings: list[str]
    seconds: dict[str, float]

    @property
    def failed(self) -> list[str]:
        """The checks with a p-value below 0.01."""
        return [name for name, p in self.p_values.items() if p is not None and p < ALARM_LEVEL]

    def summary(self) -> Summary:
        """For each check, "observed", the replicates' statistics and "p_value", or NaN for none."""
        return Summary(
            {
                name: {"observed": self.observed.get(name, math.nan)}
                | describe(self.replicated.get(name, np.full(1, np.nan)))
                | {"p_value": math.nan if p_value is None else p_value}
                for name, p_value in self.p_values.items()
            }
        )

    def __repr__(self) -> str:
        return f"Checks of the fit to {self.cases}\n{as_text(self)}"


def next_steps(check: Check, command: str | None) -> list[tuple[str, str]]:
    """Each reason to try another model, with the command or else the flags for it."""
    if check.failed and not check.advice:
        return [(_NO_FLAGS[check.observations is None], "")]
    steps = [(why, flags, command_with(command, flags)) for flags, why in check.advice.items()]
    again = " Fit the data again, with these flags too."
    return [(why + again * (line == flags), line) for why, flags, line in steps]


def advice_as_text(check: Check, command: str | None) -> str:
    """The same, for a terminal."""
    steps = (f"{why}\n    {line}".rstrip() for why, line in next_steps(check, command))
    return "\n".join(["What to try next:", *steps])


def as_text(check: Check, command: str | None = None) -> str:
    """What was compared, the table, the verdict and any advice."""
    verdict = f"No check has a p-value below {ALARM_LEVEL}."
    if check.failed:
        verdict = f"POOR FIT, with a p-value below {ALARM_LEVEL}: {', '.join(check.failed)}."
        verdict += f"\n\n{advice_as_text(check, command)}"
    is_uneven = getattr(check.cases, "edges", None) is not None
    intervals = "their own intervals" if is_uneven else f"intervals of {check.interval:.10g}"
    lines = [
        f"Conditioned on {_CONDITIONS[check.condition]}: {check.selection}, counted in {intervals}",
        f"Curve checks: {check.curve_selection or 'not made'}",
    ]
    if check.observations is not None:
        lines = [lines[0].rpartition(", counted")[0], "Peak times are measured from the start."]
    elif check.cases.origin is not None:
        peak = check.cases.when(check.observed["peak_time"])
        lines.append(f"Times are in days from the first case. The observed peak began on {peak}")
    return "\n".join([*lines, "", str(check.summary()), "", verdict])


def p_value(observed: float, replicated: np.ndarray, *, two_sided: bool) -> float:
    """The chance of a value as extreme. Ties count against an alarm, as do the data themselves."""
    ties = np.isclose(replicated, observed, rtol=1e-9, atol=0)
    above, below = (
        (1 + int(np.sum(beyond | ties))) / (1 + len(replicated))
        for beyond in (replicated > observed, replicated < observed)
    )
    return min(1.0, 2 * min(above, below)) if two_sided else above
