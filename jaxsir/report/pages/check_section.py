"""The part of a report that shows the checks."""

from functools import partial

from jaxsir.analysis.checking.result import ALARM_LEVEL, CURVE_CHECKS, Check
from jaxsir.numerics.wording import number, span
from jaxsir.report.pages import figures
from jaxsir.report.pages.figures import Panel
from jaxsir.report.pages.fit_findings import DOUBTFUL_LEVEL
from jaxsir.report.pages.markup import Html, Section, note, tag
from jaxsir.report.plots.checks import plot_check, plot_curves, plot_position
from jaxsir.report.words import UNNAMED_UNIT, check_words, median_and_range, when

_CONDITIONS = {
    "all": "Every one is kept, even those that die out at once.",
    "major": "Many outbreaks die out at once, and this one did not, so only major ones are kept.",
    "final_size": "Only those of the observed size are kept, so the size itself is not checked.",
}


def check_section(check: Check | None, why_not: str, unit: str) -> Section:
    """The checks or, if there are none, `why_not`."""
    body = [tag("p", why_not)] if check is None else _statistics(check, unit) + _curves(check, unit)
    return Section("Checks", "Does the model fit?", body)


def _statistics(check: Check, unit: str) -> list[Html]:
    names = [name for name in check.observed if name not in (*CURVE_CHECKS, check.condition)]
    introduction = (
        f"The data are compared with {check.selection}, simulated from the fitted model and "
        f"recorded as the data were. {_CONDITIONS[check.condition]}"
    )
    reading = (
        "If the model fits, the observed value lies among the simulated ones, 95% of which are in "
        f"the range given. p is the chance of a value as extreme: below {ALARM_LEVEL} the check "
        f"fails, and below {DOUBTFUL_LEVEL} it is borderline."
    )
    if check.observations is None and check.cases.edges is None:
        reading += f" Cases are counted in intervals of {span(check.interval, unit)}"
        reading += f"{f', and times are in {unit}' * (unit != UNNAMED_UNIT)}."
    return [tag("p", introduction), note(reading), _panels(check, names)]


def _curves(check: Check, unit: str) -> list[Html]:
    if check.observations is not None:
        return []
    heading = tag("h3", "The shape of the curve")
    if check.curves is None:
        return [heading, tag("p", "This was not checked. The warnings say why.")]
    curves = figures.wide(
        partial(plot_curves, check),
        "The observed running total of cases, among simulated ones",
        f"The running total of cases, among {check.curve_selection}. Outbreaks take off after a "
        "random delay, so each is first shifted in time to lie as near the data as it can.",
        unit,
    )
    position = figures.wide(
        partial(plot_position, check),
        "The position of the observed curve among the simulated ones, over time",
        "The share of those curves that lie below the observed one. A long spell near 0% or 100% "
        "shows when the model and the data part ways.",
        unit,
    )
    credit = note("These two checks are those of Aristotelous, Kypraios and O'Neill (2022).")
    return [heading, curves, position, _panels(check, list(CURVE_CHECKS)), credit]


def _panels(check: Check, names: list[str]) -> Html:
    return figures.panels([_panel(check, name) for name in names])


def _panel(check: Check, name: str) -> Panel:
    heading, meaning, _ = check_words(name)
    p = check.p_values[name]
    assert p is not None
    kind, verdict = "good", ""
    if p < DOUBTFUL_LEVEL:
        kind, verdict = ("poor", "Fails: ") if p < ALARM_LEVEL else ("doubtful", "Borderline: ")
    written = "< 0.001" if p < 0.001 else f"= {p:.3f}" if p < 0.1 else f"= {p:.2f}"
    badge = tag("span", f"{verdict}p {written}", class_="badge")
    if name == "peak_time" and check.cases.origin is not None:
        peak = when(check.cases, check.observed[name], "days")
        meaning = f"From the first case to {peak}."
    _, spread = median_and_range(check.replicated[name], 3)
    comparison = f"Observed {number(check.observed[name])}, simulated {spread}."
    return Panel(
        figures.unlabelled(partial(plot_check, check, name), "x"),
        f"{heading}. {comparison}",
        [tag("div", tag("b", heading), badge), tag("div", meaning), tag("div", comparison)],
        kind,
    )
