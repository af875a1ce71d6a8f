"""What an ensemble of any model says, in plain words."""

from jaxsir.analysis.ensembles import branching_process
from jaxsir.analysis.ensembles.answers import major_runs, on_statuses
from jaxsir.models.sir import SIR
from jaxsir.numerics.trees import pick
from jaxsir.numerics.wording import counted, number
from jaxsir.report.pages import markup
from jaxsir.report.pages.markup import Section, headline, headlines, note, tag
from jaxsir.report.words import median_and_range
from jaxsir.simulation.methods import Model
from jaxsir.simulation.results import Outbreak, Status

# Major outbreaks that are rarer than this do not describe the model.
_NOTABLE_SHARE = 0.05


def findings(model: Model, outbreaks: Outbreak, method: str, unit: str) -> list[Section]:
    """The findings and the warnings. Where runs either die out or take off, it tells them apart."""
    warnings = list(on_statuses(outbreaks))
    shown = outbreaks = pick(outbreaks, outbreaks.status != Status.INVALID)
    limit = branching_process.probability_major(model)
    cards, body, kind, if_major = [], [], "a run", ""
    if method != "ode" and (limit is not None or isinstance(model, SIR)):
        least, is_major = major_runs(model, outbreaks)
        tally = f"{int(is_major.sum()):,} of {counted(is_major.size, 'run')}"
        text = f"{tally} became major outbreaks, with {least:,} new infections or more."
        if limit is not None:
            text += f" In a very large population, the chance would be {number(100 * limit)}%."
        cards = [headline("Major outbreaks", f"{number(100 * is_major.mean())}%", tally)]
        body = [tag("p", text)]
        if is_major.mean() >= _NOTABLE_SHARE:
            shown, kind, if_major = pick(outbreaks, is_major), "a major outbreak", ", if major"
    size, peak, time, duration = (
        median_and_range(getattr(shown, name))
        for name in ("final_size", "peak", "peak_time", "duration")
    )
    figures = {"Cases": size, "Peak infectious": peak, f"Duration in {unit}": duration}
    cards += [headline(label + if_major, *figure) for label, figure in figures.items()]
    course = (
        f"In {kind}, the number of cases was about {size[0]} ({size[1]}). The number infectious "
        f"peaked at about {peak[0]} ({peak[1]}), after about {time[0]} {unit} ({time[1]})."
    )
    reading = f"Each figure is the median for {kind}, and the range beside it holds 95% of them."
    banner = [markup.see_warnings(len(warnings))] * bool(warnings)
    body = [*banner, headlines(cards), *body, tag("p", course), note(reading)]
    return [Section("Findings", "Findings", body), markup.warnings_section(warnings)]
