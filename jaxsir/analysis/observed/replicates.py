"""Data simulated from a particle fit's draws, and recorded as its own were."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.analysis.fitted_model import Trials
from jaxsir.analysis.observed.chains import Keys
from jaxsir.analysis.observed.problem import Problem
from jaxsir.data.cases import Cases
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.propagation import Swarm
from jaxsir.models.compartments.jumps import Counts
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.observed.staged_sir import RECORDED
from jaxsir.numerics import machine
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import InputError
from jaxsir.simulation.methods import Method
from jaxsir.simulation.request import Request
from jaxsir.simulation.results import Save, Status
from jaxsir.simulation.simulate import run

_TILE, _TILE_EVENTS, _CAPACITY_GROWTH = 512, 2**21, 8
# Roughly in nanoseconds.
_RUN_COST, _EVENT_COST, _ROW_COST = 20_000, 40, 500


def simulated_rows(key: Array, made: Filter, values: dict[str, Array], size: int) -> Any:
    """For so many runs: the data with axes (row, run, column), the last counts, and any failure."""
    swarm = Swarm(made.model, made.method, made.model._all(values), size)
    counts, is_possible = swarm.first()

    def one_row(counts: Counts, row: tuple[Array, ...]) -> tuple[Counts, Any]:
        key, start, end, length, blank = row
        moved = swarm.freely(streams.from_key(key), swarm.cleared(counts), start, length, True)
        seen = swarm.drawn(jax.random.fold_in(key, 1), moved.counts, end)
        has_failed = (moved.status != 0) | (jnp.isnan(seen) & ~blank).any(1)
        return moved.counts, (jnp.where(blank, jnp.nan, seen), has_failed)

    rows = made.rows
    each = (
        jax.random.split(key, len(rows.starts)),
        rows.starts,
        rows.ends,
        rows.lengths,
        jnp.isnan(rows.values),
    )
    counts, (seen, has_failed) = lax.scan(one_row, counts, each)
    return seen, counts, has_failed.any(0) | ~is_possible


_simulated_rows = jax.jit(simulated_rows, static_argnames="size")


class SeriesReplicator:
    """A trial's address is its table itself, and its size is everyone infected by the last row.

    Attributes:
        fitted_sizes: The same size, for each hidden path of the fit.
        population: About how many there are at the start.
    """

    def __init__(
        self, key: Array, problem: Problem, values: Any, count: int, fitted_sizes: np.ndarray
    ) -> None:
        self.cases, self.count, self.fitted_sizes = problem.data, count, fitted_sizes
        self._keys, self._problem, self._values = Keys(key), problem, values
        self.columns = problem.model.columns
        self.population = problem.model._typical_population(values)

    def cost_of_sizes(self, events: Any) -> Any:
        """The work that `trials` does for runs of so many events."""
        return _ROW_COST * int(self._problem.filter.rows.count) + 0 * events

    def cost_of_times(self, events: Any) -> Any:
        """The work that `records` does for them."""
        return _RUN_COST + 0 * events

    def trials(self, draws: np.ndarray, attempts: int, most_cases: int) -> Trials:
        """`attempts` new runs of each of `draws` in turn."""
        draws = np.repeat(draws, attempts)
        starts = range(0, len(draws), _TILE)

        def work(task: tuple[int, Any], _stopped: object) -> Any:
            tile = draws[task[0] :][:_TILE]
            values = pick(self._values, np.resize(tile, _TILE))
            made, key = self._problem.filter, streams.to_key(task[1])
            seen, counts, has_failed = jax.device_get(_simulated_rows(key, made, values, _TILE))
            return pick((seen.swapaxes(0, 1), counts[-1], has_failed), np.s_[: len(tile)])

        with jax.enable_x64(self._problem.is_wide):
            tasks = list(zip(starts, self._keys.take(len(starts)), strict=True))
            first = work(tasks[0], None)
            seen, sizes, has_failed = join([first, *machine.on_all_cores(work, tasks[1:])], 0)
        if has_failed.any():
            raise InputError(
                "Some of the fit's draws cannot be simulated afresh: a rate or a law fails at "
                "counts that the data did not reach. Rewrite it so that it holds at all counts."
            )
        return Trials(draws, np.fromiter((each.copy() for each in seen), object), sizes, sizes)

    def records(self, trials: Trials) -> Iterator[tuple[int, np.ndarray]]:
        """Each trial's index and its table, with axes (row, column)."""
        return enumerate(trials.address)


def removal_times(
    stream: Array, model: ObservedModel, values: dict[str, Array], capacity: int
) -> tuple[Array, Any]:
    """The times of one outbreak's recorded removals, among `inf`s, and the outbreak."""
    known = model._all(values)
    simulated = model._tallied(known, model._counts(known))
    outbreak = run(stream, simulated, Request(Save(events=True), None, capacity, Method()))
    assert outbreak.events is not None
    is_recorded = outbreak.events.type == simulated.transitions.index(RECORDED)
    return jnp.where(is_recorded, outbreak.events.time, jnp.inf), outbreak


@jax.jit(static_argnames="capacity")
def _removals(keys: Array, model: ObservedModel, values: Any, capacity: int) -> Any:
    def one(stream: Array, values: dict[str, Array]) -> Any:
        times, outbreak = removal_times(stream, model, values, capacity)
        return times, outbreak.status, outbreak.duration, outbreak.event_count

    return jax.vmap(one)(keys, values)


class CaseReplicator:
    """A trial's address is its recorded times themselves."""

    def __init__(
        self, key: Array, cases: Cases, model: ObservedModel, values: Any, count: int, usual: float
    ) -> None:
        self.cases, self.count = cases, count
        self._keys, self._model, self._values = Keys(key), model, values
        each = len(model._form.structure.infected) + 1
        self._most_events = each * cases.population
        self._first_capacity = min(2 ** math.ceil(math.log2(2 * each * usual)), self._most_events)
        noise = model._all(values).get("noise")
        self._noise = None if noise is None else np.broadcast_to(noise, count)
        self._window = math.inf if cases.end is None else cases.end - cases.removal_times[0]

    def cost_of_sizes(self, events: Any) -> Any:
        """The work that `trials` does for runs of so many events."""
        per_run = _RUN_COST * (1 if self._noise is None else 4) + 3 * self._first_capacity
        return per_run + _EVENT_COST * events

    def cost_of_times(self, events: Any) -> Any:
        """The work that `records` does for them."""
        return 0 * events

    def records(self, trials: Trials) -> Iterator[tuple[int, np.ndarray]]:
        """Each trial's index and its recorded times, from the first."""
        return enumerate(trials.address)

    def trials(self, draws: np.ndarray, attempts: int, most_cases: int) -> Trials:
        """`attempts` new runs of each of `draws` in turn. Any past `most_cases` may stop early."""
        draws = np.repeat(draws, attempts)
        keys, phases = self._keys.take(len(draws)), self._keys.generator().random(len(draws))
        found, events = np.empty(len(draws), object), np.zeros(len(draws), int)
        waiting, capacity = np.arange(len(draws)), self._first_capacity
        while len(waiting):
            unfinished = []
            for row, (times, status, reached, count) in self._runs(keys, draws, waiting, capacity):
                reached = math.inf if status == Status.FINISHED else float(reached)
                found[row], is_whole = self._recorded(
                    times[times < np.inf], reached, phases[row], draws[row], keys[row]
                )
                events[row] = count
                if not is_whole and len(found[row]) <= most_cases:
                    unfinished.append(row)
            waiting = np.array(unfinished)
            capacity = min(_CAPACITY_GROWTH * capacity, self._most_events)
        return Trials(draws, found, np.fromiter(map(len, found), int), events)

    def _runs(
        self, keys: np.ndarray, draws: np.ndarray, rows: np.ndarray, capacity: int
    ) -> Iterator[tuple[int, Any]]:
        length = int(np.clip(_TILE_EVENTS // capacity, 1, 2 * _TILE))
        for first in range(0, len(rows), length):
            tile = rows[first : first + length]
            padded = np.resize(tile, length)
            values = pick(self._values, draws[padded])
            found = jax.device_get(_removals(keys[padded], self._model, values, capacity))
            if np.isin(found[1], [Status.INVALID, Status.OVERFLOW]).any():
                raise InputError("Some of the fit's draws are too extreme to simulate.")
            yield from zip(tile, zip(*found, strict=True), strict=False)

    def _recorded(
        self, times: np.ndarray, reached: float, phase: float, draw: int, seed: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """What would be recorded of a run up to the time `reached`, and whether that is all."""
        times, width = times.astype(float), self.cases.resolution
        if width:
            times = np.floor(times / width + phase)
            if reached < math.inf:
                reached = math.floor(reached / width + phase)
                times = times[times < reached]
            if self._noise is not None and len(times):
                # The same seed gives a longer run the same noise in the intervals that they share.
                intervals, counts = np.unique(times, return_counts=True)
                size = self._noise[draw]
                noisy = np.random.default_rng(seed).negative_binomial(size, size / (size + counts))
                times = np.repeat(intervals, noisy)
        if not len(times):
            return times, reached == math.inf
        window = np.round(self._window / width) - 0.5 if width else self._window
        kept = times[times - times[0] <= window] - times[0]
        return kept * (width or 1), reached - times[0] >= window
