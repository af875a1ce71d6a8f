"""Outbreaks simulated from a fit's draws, and recorded as its cases were.

Changes in beta are dated from the first recorded case, and nobody knows when a run will have that.
So a run is made twice from one key: with a steady beta to find that time, and then with the
changes, which all come later, and so leave its start as it was.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.analysis.fitted_model import Trials
from jaxsir.analysis.observed.chains import Keys
from jaxsir.data import holes
from jaxsir.data.cases import Cases
from jaxsir.likelihood.particles.rows import Rows
from jaxsir.models.periods.families import Family
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics import machine
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import pick
from jaxsir.numerics.validation import InputError
from jaxsir.simulation.results import EventType, Outbreak, Save, Status
from jaxsir.simulation.simulate import simulate

_TILE, _TILE_EVENTS, _CAPACITY_GROWTH = 1_024, 2**21, 8
# Roughly in nanoseconds.
_RUN_COST, _EVENT_COST = 25_000, 40
# A time that no run reaches, in single precision.
NEVER = 1e30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulator:
    """One outbreak of at most `capacity` events, from one case, for any known values."""

    family: Family
    population: int = field(metadata={"static": True})
    capacity: int = field(metadata={"static": True})

    def run(
        self, stream: Array, known: dict[str, Array], changes: tuple[Array, Array] | None
    ) -> tuple[Array, Outbreak]:
        """The times of the removals that are reported, among `inf`s, and the outbreak."""
        period = self.family.periods(known.get("shape", 1.0), known["gamma"])
        more: dict[str, Any] = {"imports": known.get("imports")}
        more |= {} if changes is None else {"change_at": changes[0], "changes": changes[1]}
        model: SIR | SEIR = SIR(self.population, known["beta"], period, **more)
        if "latent" in known or "latent_rate" in known:
            rate = known.get("latent_rate")
            latent = dist.Delta(known["latent"]) if rate is None else dist.Exponential(rate)
            model = SEIR(
                self.population, known["beta"], period, latent, initial=0, exposed=1, **more
            )
        key = streams.to_key(streams.substream(stream, 0))
        outbreak = simulate(key, model, save=Save(events=True), max_events=self.capacity)
        assert outbreak.events is not None
        uniform, _ = streams.uniforms(stream, jnp.arange(self.capacity, dtype=jnp.int32))
        is_reported = (outbreak.events.type == EventType.REMOVAL) & (uniform <= known["reported"])
        return jnp.where(is_reported, outbreak.events.time, jnp.inf), outbreak


def events_a_case(known: Any) -> int:
    """Those that a `Simulator` makes."""
    return 2 + ("latent" in known or "latent_rate" in known)


@jax.jit
def _removals(simulator: Simulator, keys: Array, known: Any, changes: Any) -> Any:
    times, outbreak = jax.vmap(simulator.run)(keys, known, changes)
    return times, outbreak.status, outbreak.duration, outbreak.event_count


class CaseReplicator:
    """A trial's address is its recorded times themselves.

    `known` and any `changes`, their times and factors, have a first axis for the draws.
    """

    def __init__(
        self,
        key: Array,
        cases: Cases,
        rows: Rows,
        closed: list[Any],
        family: Family,
        known: dict[str, np.ndarray],
        changes: tuple[np.ndarray, np.ndarray] | None,
        usual_size: float,
    ) -> None:
        self.cases, self.count, self._keys = cases, len(known["beta"]), Keys(key)
        self._rows, self._closed, self._family = rows, closed, family
        self._known, self._changes, each = known, changes, events_a_case(known)
        self._most_events = each * cases.population
        self._first_capacity = min(
            2 ** math.ceil(math.log2(1.5 * each * usual_size)), self._most_events
        )
        # With imports no outbreak ends, so a finished one is observed for as long as the data were.
        self._window = math.inf if rows.is_over and "imports" not in known else float(rows.ends[-1])

    def cost_of_sizes(self, events: Any) -> Any:
        """The work that `trials` does for runs of so many events."""
        per_run = _RUN_COST * (3 if "noise" in self._known else 1) + 3 * self._first_capacity
        per_event = _EVENT_COST * (1 if self._family.name == "exponential" else 2.5)
        return (per_run + per_event * events) * (1 if self._changes is None else 2)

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
        is_whole, capacity = np.zeros(len(draws), bool), self._first_capacity
        waiting = np.arange(len(draws))

        def work(tile: np.ndarray, _stopped: object) -> None:
            each = draws[tile], keys[tile], phases[tile]
            for row, trial in zip(tile, self._tile(capacity, *each), strict=False):
                found[row], is_whole[row], events[row] = trial

        while len(waiting):
            length = _tile_length(capacity)
            tiles = [waiting[first : first + length] for first in range(0, len(waiting), length)]
            # The first compiles the program for the rest.
            work(tiles[0], None)
            machine.on_all_cores(work, tiles[1:])
            sizes = np.fromiter(map(len, found), int)
            waiting = np.flatnonzero(~is_whole & (sizes <= most_cases))
            capacity = min(_CAPACITY_GROWTH * capacity, self._most_events)
        return Trials(draws, found, sizes, events)

    def _tile(
        self, capacity: int, draws: np.ndarray, keys: np.ndarray, phases: np.ndarray
    ) -> Iterator[tuple[np.ndarray, bool, int]]:
        """For each run, what is recorded of it, whether that is all, and its events."""
        padded = np.resize(np.arange(len(draws)), _tile_length(capacity))
        known, changes = pick((self._known, self._changes), draws[padded])
        simulator = Simulator(self._family, self.cases.population, capacity)
        sizes = known.get("noise", [None] * len(draws))

        def runs(delays: Any) -> list[tuple[np.ndarray, float, int]]:
            dated = None if changes is None else (changes[0] + delays, changes[1])
            with jax.enable_x64(False):
                found = jax.device_get(_removals(simulator, keys[padded], known, dated))
            if np.isin(found[1], [Status.INVALID, Status.OVERFLOW]).any():
                raise InputError("Some of the fit's draws are too extreme to simulate.")
            return [
                (
                    times[times < np.inf].astype(float),
                    math.inf if status == Status.FINISHED else float(reached),
                    count,
                )
                for times, status, reached, count in zip(
                    *pick(found, np.s_[: len(draws)]), strict=True
                )
            ]

        made = runs(NEVER)
        firsts = [
            self._first_record(*run[:2], *each)
            for run, *each in zip(made, phases, sizes, keys, strict=False)
        ]
        if changes is not None:
            made = runs(
                np.array([zero if count else NEVER for zero, count in firsts])[padded, None]
            )
        for (times, reached, events), (zero, count), *each in zip(
            made, firsts, sizes, keys, strict=False
        ):
            if count:
                yield *self._recorded(times - zero, reached - zero, count, *each), events
            else:
                yield np.zeros(0), reached == math.inf, events

    def _first_record(
        self, times: np.ndarray, reached: float, phase: float, size: Any, seed: np.ndarray
    ) -> tuple[float, int]:
        """The run's time at the data's 0, and the first count above 0, if it has come."""
        if not self.cases.resolution or not len(times):
            return (times[0], 1) if len(times) else (0.0, 0)
        width = float(self._rows.lengths[0])
        intervals = np.floor(times / width + phase)
        intervals, counts = _counted(
            intervals[intervals + 1 <= reached / width + phase], size, seed
        )
        for first in np.flatnonzero(counts)[:1]:
            return (intervals[first] - phase) * width - float(self._rows.starts[0]), counts[first]
        return 0.0, 0

    def _recorded(
        self, times: np.ndarray, reached: float, first_count: int, size: Any, seed: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """What would be recorded of a run up to the time `reached`, and whether that is all."""
        cases, window = self.cases, self._window
        if not cases.resolution:
            return times[times <= window], reached >= window
        starts, limit = self._counted_at(times[times >= self._rows.ends[0]]), window
        if reached < window:
            limit = min(window, self._counted_at(np.array([reached]))[0])
        starts = starts[starts < limit - cases.resolution / 2]
        if cases.unrecorded:
            starts = starts[~holes.is_unrecorded(cases, cases.removal_times[0] + starts)]
        if size is not None:
            starts = np.repeat(*_counted(starts, size, np.append(seed, 1)))
        return np.append(np.zeros(first_count), starts), reached >= window

    def _counted_at(self, times: np.ndarray) -> np.ndarray:
        """The start of the interval in whose count each time falls."""
        cases, rows = self.cases, self._rows
        if cases.edges is not None:
            later = rows.ends[-1] + rows.width * np.floor((times - rows.ends[-1]) / rows.width)
            return np.where(
                times < rows.ends[-1],
                rows.starts[rows.starts.searchsorted(times, "right") - 1],
                later,
            )
        steps, origin = np.floor(times / cases.resolution), cases.removal_times[0]
        while (
            self._closed
            and (
                is_closed := holes.is_closed(cases, self._closed, origin + cases.resolution * steps)
            ).any()
        ):
            steps += is_closed
        return cases.resolution * steps


def _tile_length(capacity: int) -> int:
    return int(np.clip(_TILE_EVENTS // capacity, 1, _TILE))


def _counted(values: np.ndarray, size: Any, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and how many of each are recorded, with any noise of this size."""
    values, counts = np.unique(values, return_counts=True)
    if size is not None:
        # The same seed gives a longer run the same noise in the intervals that they share.
        counts = np.random.default_rng(seed).negative_binomial(size, size / (size + counts))
    return values, counts
