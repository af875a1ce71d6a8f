"""Compartment models beside the dedicated simulator and rebop.

Each figure is the best of three, with the contenders taking turns, after any compilation. rebop
keeps only each run's end, and its runs are long enough for its cost per call not to matter.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
import rebop

import jaxsir
from experiments.benchmarks.harness import BETA, GAMMA, best_of_turns
from experiments.benchmarks.simulation import KEY
from experiments.tables import heading, row
from jaxsir import ready_made

RUNS, REBOP_RUNS = 2_048, 128


def seconds_a_run(model: Any, runs: int, **options: Any) -> Callable[[], float]:
    """A timer of `ensemble`, which is compiled first."""

    def timed(runs: int) -> float:
        began = time.perf_counter()
        jaxsir.ensemble(KEY, model, runs, **options)
        return (time.perf_counter() - began) / runs

    timed(min(runs, 256))
    return partial(timed, runs)


def in_rebop(model: jaxsir.CompartmentModel, reactions: list[tuple], until: float) -> float:
    """Seconds a run, through its Python interface and by its own mass-action rates."""
    system, start = rebop.Gillespie(), {name: int(n) for name, n in model.initial.items()}
    for reaction in reactions:
        system.add_reaction(*reaction)
    began = time.perf_counter()
    for seed in range(REBOP_RUNS):
        system.run(start, until, 1, rng=seed)
    return (time.perf_counter() - began) / REBOP_RUNS


def against_rebop() -> Iterator[str]:
    """A row for each model."""
    sick, both = ["infectious"], ["prey", "predators"]
    work = {
        "SIR, N = 1,000,000": (
            ready_made.sir(10**6, BETA, GAMMA, initial=100),
            [(BETA / 10**6, ["susceptible", *sick], 2 * sick), (GAMMA, sick, ["removed"])],
            1_000.0,
        ),
        "Predator-prey, about 10,000 of each": (
            ready_made.predator_prey(12_000, 10_000, birth=1, predation=1e-4, death=1),
            [(1.0, both[:1], 2 * both[:1]), (1e-4, both, 2 * both[1:]), (1.0, both[1:], [])],
            30.0,
        ),
    }
    for name, (model, reactions, until) in work.items():
        events = jaxsir.ensemble(KEY, model, 256, until=until).event_count.mean()
        ours, theirs, idle = best_of_turns(
            seconds_a_run(model, RUNS, until=until),
            partial(in_rebop, model, reactions, until),
            partial(in_rebop, model, reactions, 1e-9),
        )
        costs = (f"{1e9 * seconds / events:.1f}" for seconds in (ours, theirs))
        yield row(name, f"{events:,.0f}", *costs, f"{theirs / ours:.1f}", f"{idle / theirs:.0%}")


def ratios() -> Iterator[str]:
    """Pairs of jaxsir's own simulators."""

    def sir(population: int, initial: int) -> jaxsir.SIR:
        return jaxsir.SIR(population, BETA, dist.Exponential(GAMMA), initial=initial)

    general = ready_made.sir(1_000, BETA, GAMMA, initial=10)
    pairs = {
        "SIR as compartments, against `SIR`, N = 1,000": [
            seconds_a_run(model, 200_000) for model in (general, sir(1_000, 10))
        ]
    }
    for method in ("tau-leap", "sde"):
        pairs[f"{method}, N = 100,000,000 against 100,000"] = [
            seconds_a_run(sir(size, 10), 2_000, method=method) for size in (10**8, 10**5)
        ]
    for name, timers in pairs.items():
        first, second = best_of_turns(*timers)
        yield row(name, f"{1e6 * first:.1f}, {1e6 * second:.1f}", f"{first / second:.2f}")


def accuracy() -> Iterator[str]:
    """Final sizes at N = 100,000,000, against the ODE's and the sd of the limiting normal law."""
    model, runs = ready_made.sir(10**8, BETA, GAMMA, initial=100), 10_000
    size = float(jaxsir.simulate(KEY, model, method="ode").final_size)
    left, r0 = 1 - size / 10**8, BETA / GAMMA
    sd = np.sqrt(size * left * (1 + r0**2 * left)) / (1 - r0 * left)
    for method in ("tau-leap", "sde"):
        sizes = jaxsir.ensemble(KEY, model, runs, method=method).final_size
        yield row(
            method,
            f"{sizes.mean() / size - 1:+.4%} ± {sd / size / runs**0.5:.4%}",
            f"{sizes.std() / sd - 1:+.1%} ± {(2 * runs) ** -0.5:.1%}",
        )


def tables() -> Iterator[str]:
    columns = "jaxsir, ns", "rebop, ns", "Speed against rebop", "Its cost per call"
    yield from heading("Model", "Events a run", *columns)
    yield from against_rebop()
    yield from heading("Cost of a run", "Microseconds", "Ratio")
    yield from ratios()
    yield from heading("Method", "Error of the mean", "Error of the sd")
    yield from accuracy()
