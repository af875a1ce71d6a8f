"""What a user of the command waits for, and its peak memory."""

import statistics
import sys
import tempfile
from collections.abc import Iterator

from experiments.benchmarks.harness import ROUNDS, Finished, whole_process
from experiments.tables import heading, row

IMPORTS, FIT = "import jax, numpyro", "jaxsir fit abakaliki"
ENSEMBLE = "jaxsir simulate --population 1000 --initial 10 --r0 1.5 --mean-period 3 --runs"
ONCE = (
    f"{FIT} --report {{folder}}/report.html",
    "jaxsir calibrate --population 100 --rounds 1000",
    f"{ENSEMBLE} 1000000",
    f"{ENSEMBLE} 10000000",
)


def in_turn(*lines: str) -> list[Finished]:
    """Run commands that share a compilation cache, which starts empty."""
    with tempfile.TemporaryDirectory() as folder:

        def run(line: str) -> Finished:
            words = [word.format(folder=folder) for word in line.split()]
            arguments = ["-c", line] if line == IMPORTS else ["-m", *words]
            return whole_process([sys.executable, *arguments], XDG_CACHE_HOME=folder)

        return list(map(run, lines))


def tables() -> Iterator[str]:
    yield from heading("Command", "Seconds", "Against the imports", "Peak MB")
    rounds = zip(*(in_turn(IMPORTS, FIT, FIT) for _ in range(ROUNDS)), strict=True)
    results = dict(zip((f"`{IMPORTS}`", f"`{FIT}`", "The same, again"), rounds, strict=True))
    results |= {f"`{line.replace('{folder}/', '')}`": in_turn(line) for line in ONCE}
    medians = [statistics.median(each.seconds for each in done) for done in results.values()]
    for (name, done), seconds in zip(results.items(), medians, strict=True):
        yield row(name, f"{seconds:.1f}", f"{seconds / medians[0]:.1f}", f"{done[0].megabytes:.0f}")
