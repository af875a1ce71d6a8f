"""The Markov SIR model in five simulators, each in a process of its own.

R0 is 1.5, there are 10 initial cases, and each keeps as little as it can. A simulator is a function
of the population. It imports its library, and returns a function from a number of runs to their
final sizes.
"""

# ruff: noqa: PLC0415

import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from experiments.benchmarks import harness
from experiments.benchmarks.harness import BETA, GAMMA
from experiments.tables import heading, row

INITIAL, POPULATIONS, UNTIL, CONTACTS = 10, (1_000, 10_000), 1_000.0, 100
Runner = Callable[[int], Any]


def in_jaxsir(population: int) -> Runner:
    import jax
    import numpyro.distributions as dist

    import jaxsir

    model = jaxsir.SIR(population, BETA, dist.Exponential(GAMMA), initial=INITIAL)
    return lambda runs: jaxsir.ensemble(jax.random.key(0), model, runs).final_size


def in_rebop(population: int) -> Runner:
    import rebop

    system, start = rebop.Gillespie(), {"S": population - INITIAL, "I": INITIAL, "R": 0}
    system.add_reaction(BETA / population, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    return lambda runs: [system.run(start, UNTIL, 1, rng=k)["R"].data[-1] for k in range(runs)]


def in_gillespy2(population: int) -> Runner:
    """By its compiled C++ solver."""
    import gillespy2

    model, start = gillespy2.Model(), {"S": population - INITIAL, "I": INITIAL, "R": 0}
    model.add_species([gillespy2.Species(name, count) for name, count in start.items()])
    for name, rate, before, after in (
        ("infection", BETA / population, {"S": 1, "I": 1}, {"I": 2}),
        ("removal", GAMMA, {"I": 1}, {"R": 1}),
    ):
        model.add_parameter(gillespy2.Parameter(f"rate_of_{name}", rate))
        model.add_reaction(gillespy2.Reaction(name, before, after, rate=f"rate_of_{name}"))
    model.timespan([0.0, UNTIL])
    solver = gillespy2.SSACSolver(model=model)
    return lambda runs: [run["R"][-1] for run in solver.run(number_of_trajectories=runs, seed=1)]


def in_eon(population: int) -> Runner:
    """It needs a network. 100 contacts each cost it far less than the complete graph would."""
    import EoN
    import networkx

    graph = networkx.random_regular_graph(CONTACTS, population, seed=0)
    arguments = graph, BETA / CONTACTS, GAMMA, list(range(INITIAL))
    return lambda runs: [EoN.fast_SIR(*arguments)[3][-1] for _ in range(runs)]


# With the people simulated in a round, for about a second of each.
SIMULATORS = {
    "jaxsir": (in_jaxsir, 2 * 10**8),
    "rebop": (in_rebop, 10**6),
    "GillesPy2": (in_gillespy2, 4 * 10**6),
    "EoN": (in_eon, 10**5),
}


def measured(name: str) -> dict[str, Any]:
    """When the first run was ready, and the cost of an event and the mean size at each size."""
    build, people = SIMULATORS[name]
    result: dict[str, Any] = {"costs": [], "sizes": []}
    for population in POPULATIONS:
        runner, runs = build(population), people // population
        runner(1)
        result.setdefault("ready", time.time())

        def cost(runner: Runner = runner, runs: int = runs) -> float:
            began = time.perf_counter()
            sizes = runner(runs)
            seconds, result["size"] = time.perf_counter() - began, sum(map(float, sizes)) / runs
            return 1e9 * seconds / runs / (2 * result["size"] - INITIAL)

        result["costs"] += harness.best_of_turns(cost)
        result["sizes"].append(result["size"])
    return result


def in_c(
    program: Path, population: int, initial: int, runs: int, period: Sequence[float] = (GAMMA,)
) -> dict[str, float]:
    """What the yardstick prints, with its nanoseconds an event and its process's figures."""
    done = harness.whole_process([program, population, initial, BETA, *period, runs])
    result = json.loads(done.output)
    cost = 1e9 * result["seconds"] / result["events"]
    return result | {"cost": cost, "whole": done.seconds, "megabytes": done.megabytes}


def tables() -> Iterator[str]:
    sizes = (f"ns an event, N = {population:,}" for population in POPULATIONS)
    yield from heading("", *sizes, "Against jaxsir", "First run, s", "Peak MB", "Mean size")
    rows = {}
    for name in SIMULATORS:
        result, done = harness.in_own_process("peers", "measured", name)
        rows[name] = result["costs"], result["ready"] - done.began, done.megabytes, result["sizes"]
    with harness.yardstick("gillespie") as program:
        rounds = [
            [in_c(program, size, INITIAL, 10**8 // size) for _ in range(harness.ROUNDS)]
            for size in POPULATIONS
        ]
        best = [min(each, key=lambda result: result["cost"]) for each in rounds]
        one = in_c(program, POPULATIONS[0], INITIAL, 1)
    costs, means = ([each[name] for each in best] for name in ("cost", "final_size"))
    rows["C loop"] = costs, one["whole"], one["megabytes"], means
    ours = rows["jaxsir"][0]
    for name, (costs, first, megabytes, means) in sorted(rows.items(), key=lambda item: item[1]):
        against = ", ".join(f"{cost / own:,.1f}" for cost, own in zip(costs, ours, strict=True))
        figures = against, f"{first:.2f}", f"{megabytes:.0f}", f"{means[0]:.0f}"
        yield row(name, *(f"{cost:,.1f}" for cost in costs), *figures)
