"""Reading a line list of a million rows, against Python's `csv` module, which only splits it."""

import csv
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import ROUNDS, whole_process
from experiments.tables import heading, row

ROWS = 1_000_000
SPLIT = "import csv, sys, jaxsir; rows = list(csv.reader(open(sys.argv[1])))"


def columns_of_times() -> Iterator[tuple[str, dict[str, list]]]:
    seconds = np.random.default_rng(0).normal(75, 15, ROWS).clip(0, 150) * 86_400
    moments = np.datetime64("2021-01-01T00:00:00") + seconds.astype(int)
    each = moments.tolist()
    yield "ISO dates", {"onset": moments.astype("M8[D]").astype(str).tolist()}
    yield "ISO timestamps", {"onset": moments.astype(str).tolist()}
    yield "Day first, with seconds", {"onset": [f"{moment:%d/%m/%Y %H:%M:%S}" for moment in each]}
    parts = ("year", "month", "day")
    yield (
        "Year, month and day",
        {part: [getattr(moment, part) for moment in each] for part in parts},
    )


def tables() -> Iterator[str]:
    yield from heading("Times", "`jaxsir read`, s", "Imports and `csv`, s", "Ratio", "Peak MB")
    rng = np.random.default_rng(1)
    others = {"age": rng.integers(90, size=ROWS), "district": rng.choice(["North", "East"], ROWS)}
    for name, times in columns_of_times():
        with tempfile.TemporaryDirectory() as folder:
            path, columns = Path(folder) / "cases.csv", {"id": range(ROWS)} | times | others
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
            commands = ("-m", "jaxsir", "read", path), ("-c", SPLIT, path)
            done = [[whole_process([sys.executable, *c]) for c in commands] for _ in range(ROUNDS)]
        ours, peer = (statistics.median(turn[at].seconds for turn in done) for at in (0, 1))
        figures = f"{ours:.1f}", f"{peer:.1f}", f"{ours / peer:.1f}", f"{done[0][0].megabytes:.0f}"
        yield row(name, *figures)
