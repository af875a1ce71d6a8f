"""Saying why a filter died or failed: at which row, what was seen, and what the model expected."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.analysis.observed.chains import Keys
from jaxsir.analysis.observed.problem import Problem
from jaxsir.data.cases import Cases
from jaxsir.data.times.clock import Clock
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.mcmc.particles.kernel import ParticleInfo
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import pick
from jaxsir.numerics.wording import counted, number
from jaxsir.simulation.results import Status


def on_failure(keys: Keys, problem: Problem, info: ParticleInfo) -> str:
    """Why some of these filters stopped, by one that failed or, if most died, one that came far."""
    rows, status = info.rows.ravel(), info.status.ravel()
    point = info.point.reshape(len(rows), info.point.shape[-1])
    stopped = np.flatnonzero(~np.isfinite(info.log_likelihood))
    if np.isfinite(info.log_likelihood).mean() > 0.5 and status.any():
        stopped = np.flatnonzero(status)
    far = stopped[rows[stopped] >= np.median(rows[stopped])]
    chosen = far[rows[far] == np.bincount(rows[far]).argmax()][0]
    return _why(keys, problem, point[chosen], int(rows[chosen]), int(status[chosen]))


def _why(keys: Keys, problem: Problem, point: np.ndarray, row: int, status: int) -> str:
    """The filter is run again for the details, though a rare failure may not recur."""
    made = problem.filter
    if not isinstance(made, Filter):
        return _of_histories(problem, point, row, status)
    for stream in keys.take(20):
        found = jax.device_get(_examined(stream, made, point, np.int32(row)))
        has_reached = found["rows"] >= min(row, made.rows.count - 1)
        if has_reached and found["failed"].any() == (status == Status.INVALID):
            break
    values = ", ".join(f"{name} = {number(value)}" for name, value in found["values"].items())
    where = f"With {values}, " * bool(values)
    if status == Status.INVALID:
        structure = made.model._form.structure
        parts = [f'the rate of "{name}"' for name in structure.transitions]
        parts += [f'the law of "{name}"' for name in made.model.columns]
        failed = [part for part, flag in zip(parts, found["failed"], strict=True) if flag]
        culprit = " and ".join(failed) or "a rate or a law"
        return (
            f"{_place(problem, row)}: {where or 'Here '}{culprit} became negative, undefined or "
            "too large. Rewrite it so that it makes sense at all the counts that can be reached, "
            "or narrow the priors."
        )
    if status:
        return (
            f"{_place(problem, row)}: {where or 'Here '}the model had too many events or people to "
            "simulate. Narrow the priors, or use --method tau-leap."
        )
    return f"All {made.particles:,} particles died. {_on_death(problem, row, found, where)}"


def _of_histories(problem: Problem, point: np.ndarray, passed: int, status: int) -> str:
    """The same for a likelihood that has no rows to examine, and takes the last case first."""
    cases, values = problem.data, problem.model._space.values(point)
    assert isinstance(cases, Cases)
    listed = ", ".join(f"{k} = {number(float(v))}" for k, v in values.items() if "step_" not in k)
    where = f"With {listed}, " if listed else "Here "
    if status:
        return f"{where}the rates are too high to work with. Narrow the priors."
    time = Clock(cases.origin).show(
        cases.removal_times[max(cases.count - 1 - passed, 0)], cases.resolution
    )
    which = f"the case at {time}" if problem.filter.particles > 1 else "these cases"
    return (
        f"{where}no chain of infection was found that leads to {which}. If it may have come from "
        "outside, add --imports estimate. Otherwise allow longer periods, or raise --particles."
    )


def _on_death(problem: Problem, row: int, found: dict, where: str) -> str:
    made, data = problem.filter, problem.data
    if row == made.rows.count:
        return (
            f"{where or 'Here '}the model expects more cases after the last, and the outbreak is "
            "taken to be over. If it may not be, pass --until T. Or raise --particles."
        )
    if not found["is_possible"]:
        return f"{where or 'Here '}an initial count is negative or not whole. Narrow the priors."
    seen = []
    for place, name in enumerate(made.model.columns):
        if not np.isnan(value := made.rows.values[row, place]):
            low, high = np.nanquantile(
                found["expected"][:, place], [0.025, 0.975], method="nearest"
            )
            expected = number(low) if low == high else f"{number(low)} to {number(high)}"
            seen.append(f'"{name}" is {value:,.10g}, and the model expected {expected}')
    cure = (
        "Check that row and the initial counts, widen the priors, or allow more error, as with a "
        "NegativeBinomial law"
    )
    if isinstance(data, Cases):
        cure = (
            "Check those cases, count in wider intervals with --resolution, or add --noise estimate"
            + ". If the outbreak may not be over, pass --until T" * (data.until is None)
        )
    best = f" The values that came furthest were {where.removeprefix('With ')[:-2]}." * bool(where)
    return f"{_place(problem, row)}: {'; '.join(seen)}.{best} {cure}. Or raise --particles."


def _place(problem: Problem, row: int) -> str:
    data, rows = problem.data, problem.filter.rows
    if not isinstance(data, Cases):
        return f"At {data._places[row]} ({data._show(data.times[row])})"
    if row == rows.count:
        return "After the last case"
    time = data.removal_times[0] + rows.ends[row] - data.resolution
    shown = "time " * (data.origin is None) + Clock(data.origin).show(time, data.resolution)
    return f"In the interval from {shown}" if data.resolution else f"At {shown}"


def on_rejections(problem: Problem, info: ParticleInfo, keys: Keys) -> list[str]:
    """A warning if any of a chain's proposals could not be simulated."""
    if not (failed := info.status != 0).any():
        return []
    why = on_failure(keys, problem, pick(info, failed))
    return [
        f"{counted(failed.sum(), 'proposal')} of {failed.size:,} could not be simulated, and such "
        f"values are left out of the posterior. {why}"
    ]


@jax.jit
def _examined(stream: Array, made: Filter, point: Array, row: Array) -> dict:
    """Filter up to a row, and take that one with no regard to the data."""
    values, row = made.model._space.values(point), jnp.minimum(row, made.rows.count - 1)
    run = replace(made, rows=replace(made.rows, count=row, is_over=False)).run(stream, values)
    swarm = made.swarm(made.model._all(values))
    start, length = made.rows.starts[row], made.rows.lengths[row]
    moved = swarm.freely(streams.substream(stream, 9), run.particles, start, length, True)
    rates = swarm.rates(moved.counts, moved.time)
    densities = swarm.log_densities(moved.counts, made.rows.ends[row], made.rows.values[row])
    return {
        "values": values,
        "rows": run.rows,
        "is_possible": swarm.first()[1].any(),
        "failed": jnp.stack([~(each < jnp.inf).all() for each in (*rates, *densities)]),
        "expected": swarm.drawn(streams.to_key(stream), moved.counts, made.rows.ends[row]),
    }
