"""Many sweeps over a large outbreak as one proposal, at a cost per move that is nearly constant.

An exact move must visit every infection that it passes, and those grow with the outbreak. So the
sweeps target a stand-in, in which the community's counts are kept on a grid of cells, while the
groups stay exact. They are reversible, so accepting them all by the change in the ratio of the
true density to the stand-in leaves the posterior exact (Liu 2001, surrogate transitions).

Each case has a route here, which makes the stand-in a product of a factor for each. The first case
stays first, and does not move. A move is written at the start of the next visit, since XLA copies a
buffer that is read before it is written.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.mcmc.groups import rates
from jaxsir.mcmc.groups.grid import (
    Cells,
    Grid,
    Mates,
    Place,
    cells_at,
    grid_for,
    in_community,
    moved_cells,
    steps_in,
)
from jaxsir.mcmc.groups.one_case import fresh_periods, jittered
from jaxsir.mcmc.groups.posterior import GroupPosterior, GroupState, Times, covers, exposes
from jaxsir.mcmc.groups.rates import NO_ROUTE, Totals
from jaxsir.numerics.loops import choose, get, put
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams

# Visits between updates of a parameter.
_BLOCK = 128


class GridTuning(NamedTuple):
    """Any values give a correct kernel, but for `is_rough`.

    Attributes:
        spacing: The width of a cell, unless there would be too many.
        sweeps: How often each case is visited.
        is_rough: Accept whatever is possible, so that a warm-up finds the posterior quickly.
    """

    spacing: Any
    sweeps: Any
    is_rough: Any = False


class _Chain(NamedTuple):
    """`sources` counts those by each case's own route, if that is a grouping."""

    values: Array
    totals: Totals
    onsets: Array
    removals: Array
    routes: Array
    sources: Array
    cells: Cells


class _Move(NamedTuple):
    """A case's times, cells and route, before and after. It `touches` others' sources, or not."""

    case: Array
    old: Times
    new: Times
    was: Place
    now: Place
    left: Array
    joined: Array
    sources: Array
    touches: Array


@jax.jit
def update_on_grid(
    key: Array, state: GroupState, *, posterior: GroupPosterior, tuning: GridTuning
) -> tuple[GroupState, Array]:
    """For an outbreak that is over, with random periods and no known infection times.

    The info is whether the sweeps were accepted.
    """
    stream, grid = streams.from_key(key), grid_for(posterior, state, tuning.spacing)
    (start, way), (uniform, _) = streams.uniforms(stream, jnp.arange(2))
    routes = rates.drawn_routes(streams.substream(stream, 0), posterior, state)
    chain, count = _chain_at(grid, state, routes), posterior.count
    blocks = (tuning.sweeps * count + _BLOCK - 1) // _BLOCK
    free = len(rates.directions_given_times(posterior))

    # From a random case, in a random direction, with an update of a parameter at both ends.
    def block(number: Array, carry: tuple[_Chain, _Move]) -> tuple[_Chain, _Move]:
        (chain, move), own = carry, streams.substream(stream, 1 + number)
        places = jnp.arange(_BLOCK, dtype=jnp.int32)
        if free:
            which = (free * streams.uniforms(own, jnp.int32(2 * _BLOCK))[0]).astype(jnp.int32)
            for_slice = streams.substream(own, 1)
            values = rates.sliced(for_slice, posterior, chain.values, chain.totals, which)
            chain = chain._replace(values=values)
        steps = jnp.where(way < 0.5, 1, -1) * (number * _BLOCK + places)
        draws = (
            ((start * count).astype(jnp.int32) + steps).astype(jnp.int32) % count,
            fresh_periods(own, posterior, chain.values, _BLOCK),
            *streams.uniforms(own, places),
            *streams.uniforms(own, _BLOCK + places),
        )

        def visit(index: Array, carry: tuple[_Chain, _Move]) -> tuple[_Chain, _Move]:
            chain = _made(grid, *carry)
            totals, move = _visit(grid, chain, *(get(each, index) for each in draws))
            return chain._replace(totals=totals), move

        return lax.fori_loop(0, jnp.where(number < blocks, _BLOCK, 0), visit, (chain, move))

    times, route = (state.onsets[0], state.removals[0]), routes[0]
    cells, touches = grid.cells_of(times), jnp.zeros((), bool)
    stay = _Move(jnp.int32(0), times, times, cells, cells, route, route, chain.sources[0], touches)
    last = native(lambda first: lax.fori_loop(0, blocks + 1, block, first), (chain, stay))
    ended = _made(grid, *last)
    proposed = posterior.state(ended.values, ended.onsets, ended.removals, state.people)
    gain = _log_weight(grid, proposed, ended) - _log_weight(grid, state, chain)
    accept = jnp.where(tuning.is_rough, gain > -jnp.inf, jnp.log(uniform) < gain)
    return choose(accept, proposed, state), accept.astype(float)


def _chain_at(grid: Grid, state: GroupState, routes: Array) -> _Chain:
    posterior, cells = grid.posterior, cells_at(grid, state, routes == 0)
    spans, totals = len(posterior.spans), rates.totals_of(posterior, state, routes)
    middles = grid.middle(jnp.arange(len(cells.infectious)))
    within = jnp.arange(spans)[:, None] == posterior.span_of(middles)
    exposures = grid.spacing * jnp.sum(within * cells.susceptible * cells.infectious, 1)
    totals = totals._replace(
        infections=totals.infections.at[:spans].set(jnp.sum(within * cells.infections, 1)),
        exposures=totals.exposures.at[:spans].set(exposures),
    )
    sources: Any = sum((routes == route) * each for route, each in enumerate(state.sources))
    return _Chain(state.values, totals, state.onsets, state.removals, routes, sources, cells)


def _log_weight(grid: Grid, state: GroupState, chain: _Chain) -> Array:
    """The log of the true density over the stand-in. They differ only in the community's part."""
    posterior, cells = grid.posterior, chain.cells
    exact = rates.totals_of(posterior, state, chain.routes)
    weight = jnp.where(chain.routes == 0, jnp.log(state.sources[0]), 0).sum()
    weight -= jnp.sum(cells.infections * grid.log_sources(cells.infectious))
    for span, rate in enumerate(posterior.rates(state.values)[: len(posterior.spans)]):
        more = exact.infections[span] - chain.totals.infections[span]
        weight += jnp.where(more, more * jnp.log(rate), 0)
        weight -= rate * (exact.exposures[span] - chain.totals.exposures[span])
    return weight


def _visit(
    grid: Grid,
    chain: _Chain,
    case: Array,
    period: Array,
    uniform: Array,
    for_route: Array,
    place: Array,
    reach: Array,
) -> tuple[Totals, _Move]:
    """A fresh period for one case, and then a fresh route."""
    posterior, latent = grid.posterior, grid.posterior.latent
    old, route = (get(chain.onsets, case), get(chain.removals, case)), get(chain.routes, case)
    removal = jittered(posterior, get(posterior.removals, case), old[1], reach * (place - 0.5))
    may_move = (route != NO_ROUTE) & (removal - period - latent > grid.origin) & (period > 0)
    new = choose(may_move, (removal - period, removal), old)
    was, now = grid.cells_of(old), grid.cells_of(new)

    gain, added = in_community(grid, chain.cells, was, now, route == 0)
    own, _ = steps_in(was, now, now.infection)
    infectious = (
        get(chain.cells.infectious, was.infection),
        get(chain.cells.infectious, now.infection),
    )
    counts = [[grid.sources(each)] for each in (infectious[0], infectious[1] + own)]
    ratio, exposures, touches = jnp.ones(()), [grid.spacing * added], jnp.zeros((), bool)
    for number, mates in enumerate(grid.mates, 1):
        ratio, touches, exposure, *sources = _among_mates(
            grid, chain, number, mates, case, (old, new), (ratio, touches)
        )
        counts = [[*each, count] for each, count in zip(counts, sources, strict=True)]
        exposures.append(exposure[None])
    added = jnp.concatenate(exposures + [(new[0] - old[0])[None]] * posterior.has_imports)
    hazards = [
        posterior.by_route(chain.values, grid.middle(cells.infection), sources)
        for cells, sources in zip((was, now), counts, strict=True)
    ]
    before, after = (sum(each[1:], each[0]) for each in hazards)
    ratio *= after * jnp.exp(gain - posterior.pressure(chain.values, added))
    accept = may_move & (uniform * before < ratio)

    new, now, hazard, sources = choose(
        accept, (new, now, hazards[1], counts[1]), (old, was, hazards[0], counts[0])
    )
    drawn = jnp.where(route == NO_ROUTE, route, rates.route_among(hazard, for_route))
    left, joined = (
        jnp.arange(len(added))
        == rates.channel_of(posterior, way, posterior.span_of(grid.middle(cells.infection)))
        for way, cells in ((route, was), (drawn, now))
    )
    totals = chain.totals._replace(
        infections=chain.totals.infections + joined - left,
        exposures=chain.totals.exposures + accept * added,
        periods=chain.totals.periods + (new[1] - new[0]) - (old[1] - old[0]),
    )
    own = jnp.asarray(sum((drawn == way) * each for way, each in enumerate(sources)))
    return totals, _Move(case, old, new, was, now, route, drawn, own, accept & touches)


def _step_of(
    grid: Grid, chain: _Chain, route: int, other: Array, case: Array, times: tuple[Times, Times]
) -> Array:
    """How a case's move changes the sources of another, if that one is by this route."""
    infected = get(chain.onsets, other) - grid.posterior.latent
    is_touched = (other != case) & (get(chain.routes, other) == route)
    return is_touched * (covers(*times[1], infected) - covers(*times[0], infected))


def _among_mates(
    grid: Grid,
    chain: _Chain,
    route: int,
    mates: Mates,
    case: Array,
    times: tuple[Times, Times],
    so_far: Any,
) -> tuple[Array, ...]:
    """The ratio of the others' sources and whether any changes, with those `so_far`.

    Then the exposure that is gained, and the case's own sources before and after.
    """
    (old, new), latent = times, grid.posterior.latent
    longer = (new[1] - new[0]) - (old[1] - old[0])

    def meet(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        ratio, touches, added, before, after = carry
        other = get(mates.cases, place)
        theirs, is_other = (get(chain.onsets, other), get(chain.removals, other)), other != case
        step = _step_of(grid, chain, route, other, case, times)
        more = exposes(*new, theirs[0] - latent) - exposes(*old, theirs[0] - latent) - longer
        more += exposes(*theirs, new[0] - latent) - exposes(*theirs, old[0] - latent)
        return (
            ratio * (1 + step / jnp.maximum(get(chain.sources, other), 1)),
            touches | (step != 0),
            added + is_other * more,
            before + is_other * covers(*theirs, old[0] - latent),
            after + is_other * covers(*theirs, new[0] - latent),
        )

    first = *so_far, jnp.maximum(get(mates.size, case) - 1, 0) * longer, *jnp.zeros(2)
    return lax.fori_loop(get(mates.first, case), get(mates.last, case), meet, first)


def _made(grid: Grid, chain: _Chain, move: _Move) -> _Chain:
    """The chain with a move written into its buffers."""
    chain = chain._replace(
        onsets=put(chain.onsets, move.case, move.new[0]),
        removals=put(chain.removals, move.case, move.new[1]),
        routes=put(chain.routes, move.case, move.joined),
        cells=moved_cells(grid, chain.cells, move.was, move.now, move.left == 0, move.joined == 0),
    )
    sources = put(chain.sources, move.case, move.sources)
    for route, mates in enumerate(grid.mates, 1):

        def meet(place: Array, sources: Array, route: int = route, mates: Mates = mates) -> Array:
            other = get(mates.cases, place)
            step = _step_of(grid, chain, route, other, move.case, (move.old, move.new))
            return put(sources, other, get(sources, other) + step)

        last = move.touches * get(mates.last, move.case)
        sources = lax.fori_loop(get(mates.first, move.case), last, meet, sources)
    return chain._replace(sources=sources)
