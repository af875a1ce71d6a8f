"""The cost of an event, beside a single-threaded C loop.

R0 is 1.5, the mean period 3, and the full summary is saved. Each figure is the best of three,
with the two contenders taking turns. Compilation is timed apart.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import jaxsir
from experiments.benchmarks.harness import BETA, GAMMA, best_of_turns, yardstick
from experiments.benchmarks.peers import in_c
from experiments.tables import heading, row

KEY = jax.random.key(0)
PERIODS = {
    "Markov": dist.Exponential(GAMMA),
    "Fixed": dist.Delta(1 / GAMMA),
    "Gamma(2.5)": dist.Gamma(2.5, 2.5 * GAMMA),
    "Weibull(2)": dist.Weibull(2 / np.sqrt(np.pi) / GAMMA, 2.0),
}
SAVES = {
    "summary": jaxsir.Save(),
    "grid": jaxsir.Save(times=np.linspace(0, 150, 151)),
    "events": jaxsir.Save(events=True),
    "people": jaxsir.Save(people=True),
}
# The period, the population, the initial cases and the runs.
AGAINST_C = [
    ("Markov", 1_000, 10, 200_000),
    ("Markov", 1_000, 1, 200_000),
    ("Fixed", 1_000, 10, 200_000),
    ("Gamma(2.5)", 1_000, 10, 200_000),
    ("Markov", 10_000_000, 10, 1),
]


def in_jaxsir(
    period: str, population: int, initial: int, runs: int, save: str = "summary"
) -> float:
    """Nanoseconds an event, for the whole call to `ensemble`."""
    model = jaxsir.SIR(population, BETA, PERIODS[period], initial=initial)
    began = time.perf_counter()
    outbreaks = jaxsir.ensemble(KEY, model, runs, save=SAVES[save])
    return 1e9 * (time.perf_counter() - began) / outbreaks.event_count.sum(dtype=np.int64)


def compilation_seconds(period: str, population: int, runs: int) -> float:
    """The time that a first call takes, with nothing to simulate."""
    jax.clear_caches()
    model = jaxsir.SIR(population, BETA, PERIODS[period], initial=0)
    began = time.perf_counter()
    jaxsir.ensemble(KEY, model, min(runs, 1_000))
    return time.perf_counter() - began


def against_c(program: Path) -> Iterator[str]:
    """A row for each workload. The C loop always runs the Markov model."""
    for period, *sizes in AGAINST_C:
        population, initial, runs = sizes
        compiling = compilation_seconds(period, population, runs)
        ours, theirs = best_of_turns(
            partial(in_jaxsir, period, *sizes), lambda sizes=sizes: in_c(program, *sizes)["cost"]
        )
        work = f"{period}, N = {population:,}, {initial} initial, {runs:,} run{'s' * (runs > 1)}"
        yield row(work, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}", f"{compiling:.1f}")


def growth() -> Iterator[str]:
    """For each period and output, the cost at two sizes."""
    for period in PERIODS:
        cells = [period]
        for save in SAVES:
            people = 10**8 if (period, save) == ("Markov", "summary") else 10**7
            sizes = (partial(in_jaxsir, period, n, 10, people // n, save) for n in (1_000, 10_000))
            small, large = best_of_turns(*sizes)
            cells.append(f"{small:.1f}, {large:.1f} ({large / small:.2f})")
        yield row(*cells)


def tables() -> Iterator[str]:
    yield from heading("Work", "jaxsir, ns", "C, ns", "Speed against C", "Compilation, s")
    with yardstick("gillespie") as gillespie:
        yield from against_c(gillespie)
    yield from heading("ns at N = 1,000 and 10,000 (ratio)", *SAVES)
    yield from growth()
