"""An ensemble as tables. Compartments' names start with a letter, so none is a formula."""

from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from jaxsir.analysis.ensembles.answers import QUANTITIES
from jaxsir.simulation.results import Outbreak, Status

OTHER_COLUMNS = "run", "time", "cases_so_far"
_ROWS_AT_ONCE = 65_536


def write_summaries(file: TextIO, outbreaks: Outbreak) -> None:
    """One row for each run."""
    names = np.array([status.name.lower() for status in Status])
    file.write(",".join(["run", *QUANTITIES, "status"]) + "\n")
    for runs in _in_parts(len(outbreaks.status)):
        figures = (getattr(outbreaks, name)[runs] for name in QUANTITIES)
        _write(file, [runs, *figures, names[outbreaks.status[runs]]])


def write_paths(file: TextIO, outbreaks: Outbreak, times: np.ndarray) -> None:
    """One row for each run and time. Counts are blank at times that a run did not reach."""
    run, time, cases = OTHER_COLUMNS
    file.write(",".join([run, time, *outbreaks.grid._fields, cases]) + "\n")
    labels = np.array([f"{each:.12g}" for each in times])
    for rows in _in_parts(len(outbreaks.status) * len(times)):
        runs, places = np.divmod(rows, len(times))
        counts = (each[runs, places] for each in (*outbreaks.grid, outbreaks.cases_so_far))
        _write(file, [runs, labels[places], *(np.where(n < 0, "", n.astype(str)) for n in counts)])


def _in_parts(rows: int) -> Iterable[np.ndarray]:
    for first in range(0, rows, _ROWS_AT_ONCE):
        yield np.arange(first, min(first + _ROWS_AT_ONCE, rows))


def _write(file: TextIO, columns: list[Any]) -> None:
    cells = (column.astype(str).tolist() for column in columns)
    file.writelines(",".join(row) + "\n" for row in zip(*cells, strict=True))
