"""The community's counts on a grid of cells in time, and what moving one case does to them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.mcmc.groups.posterior import GroupPosterior, GroupState, Times
from jaxsir.numerics.loops import get, put

CELLS = 2_048
# So many cells are read at once, as a vector.
_RUN = 16
# What stands for no source.
_FLOOR = 1e-4


class Cells(NamedTuple):
    """In each: the infectious, the susceptible, and the infections by the community."""

    infectious: Array
    susceptible: Array
    infections: Array


class Place(NamedTuple):
    """The cells of a case's events. In those, it counts as half."""

    infection: Array
    onset: Array
    removal: Array


class Mates(NamedTuple):
    """For one grouping, each case's part of `cases`, and the size of its group."""

    first: Array
    last: Array
    cases: Array
    size: Array


class Grid(NamedTuple):
    """What no move changes."""

    posterior: GroupPosterior
    origin: Array
    spacing: Array
    mates: tuple[Mates, ...]

    def cell(self, time: Array) -> Array:
        """The one that holds a time."""
        return jnp.clip((time - self.origin) * (1 / self.spacing), 0, CELLS - 2).astype(jnp.int32)

    def cells_of(self, times: Times) -> Place:
        """Those of a case with this onset and removal."""
        return Place._make(map(self.cell, (times[0] - self.posterior.latent, *times)))

    def sources(self, infectious: Array) -> Array:
        """With no latent period, half of each case is infectious in the cell of its infection."""
        return jnp.maximum(infectious - 0.5 * (self.posterior.latent == 0), _FLOOR)

    def log_sources(self, infectious: Array) -> Array:
        """In single precision, since only that log works on vectors."""
        return jnp.log(self.sources(infectious).astype(jnp.float32)).astype(float)

    def middle(self, cell: Array) -> Array:
        """A cell's time."""
        return self.origin + (cell + 0.5) * self.spacing


def grid_for(posterior: GroupPosterior, state: GroupState, spacing: Array) -> Grid:
    """From the first infection to the end, with wider cells than `spacing` if need be."""
    origin, members = state.onsets.min() - posterior.latent, posterior.members
    spacing = jnp.maximum(spacing, (posterior.end - origin) / (CELLS - 2))
    mates = []
    for table in members.group:
        groups = jnp.where(state.is_infected, table[state.people], len(members.size) - 1)
        tally = jnp.zeros(len(members.size), jnp.int32).at[groups].add(1)
        first, size = (jnp.cumsum(tally, dtype=jnp.int32) - tally)[groups], members.size[groups]
        slots = len(groups)
        cases = lax.sort(groups.astype(jnp.int64) * slots + jnp.arange(slots)) % slots
        mates.append(
            Mates(first, first + tally[groups] * (size > 0), cases.astype(jnp.int32), size)
        )
    return Grid(posterior, origin, spacing, tuple(mates))


def cells_at(grid: Grid, state: GroupState, is_by_community: Array) -> Cells:
    """The counts of a state."""
    posterior, infections = grid.posterior, state.onsets - grid.posterior.latent

    def in_cells(times: Array, weights: Array) -> Array:
        return jnp.zeros(CELLS + _RUN).at[grid.cell(times)].add(weights)

    began, removed, infected = (
        jnp.cumsum(each := in_cells(times, state.is_infected)) - each / 2
        for times in (state.onsets, state.removals, infections)
    )
    return Cells(
        began - removed, posterior.population - infected, in_cells(infections, is_by_community)
    )


def steps_in(was: Place, now: Place, cells: Array) -> tuple[Array, Array]:
    """What a move adds to the infectious and the susceptible in these cells."""
    infection, onset, removal = (
        (jnp.sign(cells - new) - jnp.sign(cells - old)) * 0.5
        for old, new in zip(was, now, strict=True)
    )
    return onset - removal, -infection


def _over_cells(grid: Grid, was: Place, now: Place, body: Any, carry: Any) -> Any:
    """`body(first, cells, carry)` for runs of cells that hold all that a move changes."""
    first, last = jnp.minimum(was.infection, now.infection), jnp.maximum(was.onset, now.onset)
    if grid.posterior.width is not None:
        last = jnp.where(was.removal == now.removal, last, jnp.maximum(was.removal, now.removal))
    is_same = (
        (was.infection == now.infection) & (was.onset == now.onset) & (was.removal == now.removal)
    )

    def run(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start, carry = carry
        return start + _RUN, body(start, start + jnp.arange(_RUN, dtype=jnp.int32), carry)

    return lax.while_loop(lambda c: (c[0] <= last) & ~is_same, run, (first, carry))[1]


def _run_of(buffer: Array, start: Array) -> Array:
    return lax.dynamic_slice_in_dim(buffer, start, _RUN, allow_negative_indices=False)


def in_community(
    grid: Grid, cells: Cells, was: Place, now: Place, is_counted: Array
) -> tuple[Array, Array]:
    """The log ratio of the other infections' factors, and each span's gain in pairs and cells."""
    spans = len(grid.posterior.spans)

    def add(start: Array, numbers: Array, sums: list[Array]) -> list[Array]:
        infectious, susceptible, infections = (_run_of(each, start) for each in cells)
        step, spared = steps_in(was, now, numbers)
        others = infections - (is_counted & (numbers == was.infection))
        gain = others * (grid.log_sources(infectious + step) - grid.log_sources(infectious))
        added = step * susceptible + spared * (infectious + step)
        within = grid.posterior.span_of(grid.middle(numbers))
        more = [gain, *(added if spans == 1 else added * (within == each) for each in range(spans))]
        return list(map(jnp.add, sums, more))

    gain, *added = map(jnp.sum, _over_cells(grid, was, now, add, [jnp.zeros(_RUN)] * (1 + spans)))
    return gain, jnp.stack(added)


def moved_cells(
    grid: Grid, cells: Cells, was: Place, now: Place, leaves: Array, joins: Array
) -> Cells:
    """The counts after a move, by which a case `leaves` or `joins` the community's infections."""

    def shift(start: Array, numbers: Array, buffers: list[Array]) -> list[Array]:
        return [
            lax.dynamic_update_slice_in_dim(
                each, _run_of(each, start) + step, start, 0, allow_negative_indices=False
            )
            for each, step in zip(buffers, steps_in(was, now, numbers), strict=True)
        ]

    def as_infection(is_new: Array, counts: Array) -> Array:
        cell = jnp.where(is_new, now.infection, was.infection)
        return put(counts, cell, get(counts, cell) + (2 * is_new - 1))

    infectious, susceptible = _over_cells(grid, was, now, shift, list(cells[:2]))
    infections = lax.fori_loop(1 - leaves, 1 + joins, as_infection, cells.infections)
    return Cells(infectious, susceptible, infections)
