"""The parts of a report that say where infection spread, and from whom."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from jaxsir.analysis.fitting.result import Fit
from jaxsir.analysis.groups.problem import R_INDIVIDUAL, mates_of
from jaxsir.numerics.wording import number
from jaxsir.report.pages import figures
from jaxsir.report.pages.markup import Html, Section, headline, note, table, tag
from jaxsir.report.plots.groups import plot_groups
from jaxsir.report.words import listed, median_and_range, percent, when

R_MEANING = (
    "the number that a typical case would infect in the community and in its groups, if everyone "
    "else were susceptible and it were the only case. It is not a threshold, since later cases "
    "find some of their group already infected"
)
_MOST_SOURCES = 1_000


def fitted_groupings(fit: Fit) -> list[str]:
    """The names of those that have a rate."""
    roster = getattr(fit.cases, "roster", None)
    return [] if roster is None else roster.fitted


def routes_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """The headings and rows, with medians and 95% ranges."""

    def cell(name: str) -> str:
        if name not in fit.draws:
            return "-"
        median, spread = median_and_range(100 * fit.draws[name])
        return f"{median}% ({spread})"

    rows = [
        [route, cell(f"share_{route}"), cell(f"attack_rate_{route}")]
        for route in (fit.sources or [{"routes": {}}])[0]["routes"]
    ]
    return ["Route", "Share of cases", "Secondary attack rate"], rows


def findings(fit: Fit, judged: Callable[[str, str, str], Html]) -> Iterator[tuple[Html, str]]:
    """The headline figures about groups, each with its sentence."""
    if not (names := fitted_groupings(fit)):
        return
    median, spread = median_and_range(fit.draws[R_INDIVIDUAL])
    yield (
        judged("R with groups", median, spread),
        f"With {listed(names)} allowed for, R is about {median} ({spread}). That is {R_MEANING}.",
    )
    for name in names:
        median, spread = median_and_range(100 * fit.draws[f"attack_rate_{name}"])
        text = (
            f"A case would infect a given other member of its {name} with a chance of about "
            f"{median}% ({spread}). The average number of such members is "
            f"{number(mates_of(fit.cases, name), 2)}."
        )
        if f"share_{name}" in fit.draws:
            share = median_and_range(100 * fit.draws[f"share_{name}"])
            text += " That route caused about {}% of the cases ({}).".format(*share)
        yield headline(f"Attack rate: {name}", f"{median}%", spread), text


def sections(fit: Fit, unit: str) -> list[Section]:
    """The cases by group, the routes, and each case's sources, as far as the fit has them."""
    roster, body = getattr(fit.cases, "roster", None), []
    caption = (
        "Cases by time of removal and by {}. Each row is a group that had a case, from the "
        "earliest down, with any cases in no group last. A larger dot is more cases."
    )
    for name in roster.groupings if roster else ():
        plot = partial(plot_groups, fit.cases, name)
        body.append(figures.wide(plot, f"Cases by {name}", caption.format(name), unit))
    if fitted_groupings(fit):
        reading = (
            "Medians, with 95% ranges. Shares leave out the first case. A secondary attack rate is "
            "the chance that a case infects a given member of its group by that route, if nobody "
            "else does first."
        )
        body[:0] = [table(*routes_table(fit)), note(reading)]
    if fit.sources:
        rows = [_source_row(fit, *each, unit) for each in enumerate(fit.sources[:_MOST_SOURCES])]
        title = "Each case's likeliest sources"
        if len(fit.sources) > _MOST_SOURCES:
            title += f": the first {_MOST_SOURCES:,}. The JSON has them all"
        headings = ["Case", "Removed", "Likeliest route", "Likeliest sources"]
        body.append(tag("details", tag("summary", title), table(headings, rows)))
    return [Section("Groups", "Where infection spread", body)] * bool(body)


def _source_row(fit: Fit, place: int, case: dict[str, Any], unit: str) -> list[str]:
    routes = case["routes"] | {"the first case": case["probability_first"]}
    route = max(routes, key=routes.__getitem__)
    sources = (f"{each['case']} ({percent(each['probability'])})" for each in case["sources"])
    return [
        case["case"],
        when(fit.cases, fit.cases.removal_times[place], unit),
        f"{route} ({percent(routes[route])})",
        "; ".join(sources) or "none stands out",
    ]
