"""What a user of the command waits for, and its peak memory. Run it on an idle Unix machine."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from benchmark_sampling import outbreak
from harness import print_table

JAXSIR = [sys.executable, "-m", "jaxsir"]
IMPORTS = [sys.executable, "-c", "import jax, numpyro"]
CALIBRATION = ["calibrate", "--population", "100", "--rounds", "1000"]
ROUNDS = 3


def measure(command: list[str], cache: str) -> tuple[float, float]:
    """The wall seconds and the peak gigabytes of a whole command."""
    began, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(
        command, stdout=quiet, stderr=quiet, env=os.environ | {"XDG_CACHE_HOME": cache}
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, usage.ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def waits() -> Iterator[list[str]]:
    """Median times, each round with an empty compilation cache."""
    commands = [IMPORTS, [*JAXSIR, "fit", "abakaliki"], [*JAXSIR, "fit", "abakaliki"]]
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([measure(command, cache)[0] for command in commands])
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    names = ["import jax, numpyro", "jaxsir fit abakaliki", "The same, a second time"]
    for name, seconds in zip(names, medians, strict=True):
        yield [name, f"{seconds:.1f}", f"{seconds / medians[0]:.1f}"]
    with tempfile.TemporaryDirectory() as cache:
        seconds, _ = measure([*JAXSIR, *CALIBRATION], cache)
    ratio = f"{seconds / medians[0]:.1f}, or {seconds / medians[1]:.1f} cold fits"
    yield [" ".join(["jaxsir", *CALIBRATION]), f"{seconds:.1f}", ratio]


def memory() -> Iterator[list[str]]:
    """The largest jobs."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "--population 1000 --initial 10 --r0 1.5 --mean-period 3 --runs 10000000"
        jobs = {"Ten million runs at N = 1,000": ["simulate", *flags.split()]}
        for shape, model in ((1, []), (2, ["--period", "gamma", "--shape", "2"])):
            cases, path = outbreak("10000", shape), Path(folder) / f"{shape}.txt"
            np.savetxt(path, cases.removal_times)
            job = ["fit", str(path), "--population", str(cases.population), *model]
            jobs[f"Fitting {cases.count:,} cases, {'Gamma(2)' if model else 'exponential'}"] = job
        for name, job in jobs.items():
            seconds, gigabytes = measure([*JAXSIR, *job], folder)
            yield [name, f"{seconds:.0f}", f"{gigabytes:.2f}"]


if __name__ == "__main__":
    print_table(["Command", "Seconds", "Against the imports"], waits())
    if "--quick" not in sys.argv:
        print_table(["Job", "Seconds", "Peak GB"], memory())
