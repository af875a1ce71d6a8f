"""The cost of an event, beside a single-threaded C loop.

R0 is 1.5, the mean period 3, and the full summary is saved. Each figure is the best of three,
with the two contenders taking turns. Compilation is timed apart.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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


class Work(NamedTuple):
    """A workload. One with a `shape` is set against `scheduled.c`, where 0 means fixed periods."""

    model: Any
    runs: int = 200_000
    save: jaxsir.Save | None = None
    shape: float | None = None
    is_mapped: bool = False


def sir(period: str, population: int = 1_000, initial: int = 10) -> jaxsir.SIR:
    return jaxsir.SIR(population, BETA, PERIODS[period], initial=initial)


AGAINST_C = {
    "`jit(vmap(simulate))`, Markov, 40,000 betas": Work(sir("Markov"), 40_000, is_mapped=True),
    "`ensemble`, Markov": Work(sir("Markov")),
    "With a grid of 60 times": Work(sir("Markov"), save=jaxsir.Save(times=np.linspace(0, 90, 60))),
    "From 1 initial case": Work(sir("Markov", initial=1)),
    "`SEIR`, exponential periods": Work(
        jaxsir.SEIR(1_000, BETA, *[PERIODS["Markov"]] * 2, initial=10)
    ),
    "Fixed periods": Work(sir("Fixed"), 100_000, shape=0),
    "Gamma(2.5) periods": Work(sir("Gamma(2.5)"), 50_000, shape=2.5),
    "One Markov run, N = 10,000,000": Work(sir("Markov", 10_000_000), 1),
}


def simulator(work: Work) -> Callable[[], jaxsir.Outbreak]:
    """A call that does all of the work, the keys too."""
    if not work.is_mapped:
        return partial(jaxsir.ensemble, KEY, work.model, work.runs, save=work.save)

    def one(key: jax.Array, beta: jax.Array) -> jaxsir.Outbreak:
        model = work.model
        return jaxsir.simulate(
            key, jaxsir.SIR(model.population, beta, model.period, initial=model.initial)
        )

    mapped, betas = (
        jax.jit(jax.vmap(one)),
        np.random.default_rng(0).gamma(400, BETA / 400, work.runs),
    )
    return lambda: jax.block_until_ready(mapped(jax.random.split(KEY, work.runs), betas))


def timed(call: Callable[[], jaxsir.Outbreak]) -> tuple[float, float]:
    """Nanoseconds an event, and seconds in all."""
    began = time.perf_counter()
    events = call().event_count
    seconds = time.perf_counter() - began
    return 1e9 * seconds / np.sum(np.asarray(events), dtype=np.int64), seconds


def in_jaxsir(period: str, population: int, runs: int, save: str) -> float:
    """Nanoseconds an event, for the whole call to `ensemble`."""
    return timed(simulator(Work(sir(period, population), runs, SAVES[save])))[0]


def against_c(gillespie: Path, scheduled: Path) -> Iterator[str]:
    """A row for each workload. Compilation is what the first call takes beyond the second."""
    for name, work in AGAINST_C.items():
        jax.clear_caches()
        call, sizes = simulator(work), (work.model.population, int(work.model.initial), work.runs)
        compiling = timed(call)[1] - timed(call)[1]
        program, period = (
            (gillespie, [GAMMA]) if work.shape is None else (scheduled, [1 / GAMMA, work.shape])
        )
        peer = partial(in_c, program, *sizes, period)
        ours, theirs = best_of_turns(
            lambda call=call: timed(call)[0], lambda peer=peer: peer()["cost"]
        )
        figures = f"{ours:.1f}", f"`{program.name}.c`", f"{theirs:.1f}", f"{theirs / ours:.2f}"
        yield row(name, *figures, f"{compiling:.1f}")


def growth() -> Iterator[str]:
    """For each period and output, the cost at two sizes."""
    for period in PERIODS:
        cells = [period]
        for save in SAVES:
            people = 10**8 if (period, save) == ("Markov", "summary") else 10**7
            sizes = (partial(in_jaxsir, period, n, people // n, save) for n in (1_000, 10_000))
            small, large = best_of_turns(*sizes)
            cells.append(f"{small:.1f}, {large:.1f} ({large / small:.2f})")
        yield row(*cells)


def tables() -> Iterator[str]:
    yield from heading(
        "Work", "jaxsir, ns", "Against", "C, ns", "Speed against C", "Compilation, s"
    )
    with yardstick("gillespie") as gillespie, yardstick("scheduled") as scheduled:
        yield from against_c(gillespie, scheduled)
    yield from heading("ns at N = 1,000 and 10,000 (ratio)", *SAVES)
    yield from growth()
