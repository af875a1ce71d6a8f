"""Data simulated from a particle fit's draws, and recorded as its own were."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.analysis.fitted_model import Trials
from jaxsir.analysis.observed.chains import Keys
from jaxsir.analysis.observed.problem import Problem
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.propagation import Swarm
from jaxsir.models.compartments.jumps import Counts
from jaxsir.numerics import machine
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import InputError

_TILE = 512
# Roughly in nanoseconds.
_RUN_COST, _ROW_COST = 20_000, 500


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
