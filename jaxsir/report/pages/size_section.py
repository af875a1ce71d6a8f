"""The part of a simulation's report that shows how large its outbreaks were."""

from functools import partial

from jaxsir.numerics.trees import pick
from jaxsir.report import words
from jaxsir.report.pages import figures
from jaxsir.report.pages.markup import Section, table
from jaxsir.report.plots.simulations import plot_final_size
from jaxsir.report.words import median_and_range
from jaxsir.simulation.results import Outbreak, Status


def sizes_section(outbreaks: Outbreak, unit: str) -> Section:
    """A histogram and a table of the runs that have figures."""
    outbreaks = pick(outbreaks, outbreaks.status != Status.INVALID)
    labels = {
        "final_size": "Cases",
        "peak": "Most infectious at once",
        "peak_time": f"Time of that peak ({unit})",
        "duration": f"Duration ({unit})",
    }
    rows = (
        [label, *median_and_range(values, 3), words.estimate(values.mean(dtype=float))]
        for name, label in labels.items()
        for values in [getattr(outbreaks, name)]
    )
    caption = "Everyone ever infected, the initial cases too, in every run."
    figure = figures.wide(partial(plot_final_size, outbreaks), "The final sizes", caption, unit)
    body = [figure, table(["All runs", "Median", "95% range", "Mean"], rows)]
    return Section("Sizes", "How large it gets", body)
