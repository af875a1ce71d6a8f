"""Metropolis-Hastings moves of one case at a time, with the routes summed out, at O(n) each.

Any move may change who the first case is. As in the plain model, a hidden case is given its
future removal time too, so no survival function is needed.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.mcmc.groups.posterior import GAMMA, GroupPosterior, GroupState, Times, covers, exposes
from jaxsir.numerics.loops import choose, get
from jaxsir.numerics.native import computed_once, native
from jaxsir.numerics.random import streams
from jaxsir.numerics.sorting import ascending

# A fresh period cannot reach one far out in the tail, as after a long gap, so some take a step.
_WALK_SHARE, _LONGEST_STEP = 0.2, 1.0
_SHORTEST_JITTER = 0.05
_GAP_SHARE = 0.25


def with_case(
    posterior: GroupPosterior, state: GroupState, slot: Array, person: Array, times: Times
) -> tuple[GroupState, Array]:
    """The state with this onset and removal in a slot, and the log ratio of `log_infections`.

    The slot holds `person` already, or is empty. Times of `inf` empty it.
    """
    is_own = jnp.arange(len(state.onsets), dtype=jnp.int32) == slot
    others, end = state.is_infected & ~is_own, posterior.end
    before = get(state.onsets, slot), get(state.removals, slot)
    infections = state.onsets - posterior.latent
    old, new = before[0] - posterior.latent, times[0] - posterior.latent
    steps = covers(*times, infections) - covers(*before, infections)
    is_source = covers(state.onsets, state.removals, new)

    def added(same: Array, size: Any, span: tuple[Any, Any] | None = None) -> Array:
        def within(onset: Array, removal: Array, time: Array) -> Array:
            time = jnp.minimum(time, end)
            if span is None:
                return exposes(onset, removal, time)
            return exposes(jnp.clip(onset, *span), jnp.clip(removal, *span), jnp.clip(time, *span))

        to_all = within(*times, end) - within(*before, end)
        pairs = within(*times, infections) - within(*before, infections) - to_all
        pairs += within(state.onsets, state.removals, new)
        pairs -= within(state.onsets, state.removals, old)
        return jnp.where(same, pairs, 0).sum() + jnp.maximum(size - 1, 0) * to_all

    spans = posterior.spans if posterior.change_at else [None]
    sharing, exposures = [others], [added(others, posterior.population, span) for span in spans]
    for table in posterior.members.group:
        size = get(posterior.members.size, get(table, person))
        sharing.append(others & (table[state.people] == get(table, person)) & (size > 0))
        exposures.append(added(sharing[-1], size))
    onsets = jnp.where(is_own, times[0], state.onsets)
    if posterior.has_imports:
        earlier = state.onsets.min() - onsets.min()
        exposures.append(
            posterior.population * earlier + jnp.minimum(new, end) - jnp.minimum(old, end)
        )
    moved = GroupState(
        state.values,
        onsets,
        jnp.where(is_own, times[1], state.removals),
        jnp.where(is_own, person, state.people),
        tuple(
            computed_once(jnp.where(is_own, (same * is_source).sum(), counts + same * steps))
            for counts, same in zip(state.sources, sharing, strict=True)
        ),
        state.exposures + jnp.stack(exposures),
    )
    ratio = jnp.prod(posterior.factors(moved) / posterior.factors(state))
    return moved, jnp.log(ratio) - posterior.pressure(state.values, exposures)


def _uniforms(stream: Array, rows: int, count: int) -> list[Array]:
    """At least so many rows of them."""
    places = jnp.arange(count, dtype=jnp.int32)
    pairs = (streams.uniforms(stream, row * count + places) for row in range(math.ceil(rows / 2)))
    return [each for pair in pairs for each in pair][:rows]


def fresh_periods(stream: Array, posterior: GroupPosterior, values: Array, count: int) -> Array:
    """So many draws from the period's distribution."""
    units = posterior.family.draw(streams.substream(stream, 0), posterior.shape, count)
    return units / values[GAMMA]


def jittered(posterior: GroupPosterior, start: Array, time: Array, step: Array) -> Array:
    """A time moved by a share of its interval, and wrapped round within it."""
    if posterior.width is None:
        return time
    return start + jnp.mod(time - start + step * posterior.width, posterior.width)


@jax.jit
def update_times(
    key: Array, state: GroupState, *, posterior: GroupPosterior, cases: Array | None = None
) -> tuple[GroupState, Array]:
    """Propose new times for each of some cases, or of all. The info is the share accepted."""
    stream, count, infected = streams.from_key(key), posterior.count, state.infected
    visits = jnp.arange(len(state.onsets), dtype=jnp.int32) if cases is None else cases
    periods = fresh_periods(stream, posterior, state.values, len(visits))
    draws = visits, periods, *_uniforms(stream, 6, len(visits))
    gamma = state.values[GAMMA]

    def visit(index: Array, carry: tuple[GroupState, Array]) -> tuple[GroupState, Array]:
        state, accepted = carry
        slot, fresh, kind, step, reach, place, other, uniform = (get(each, index) for each in draws)
        onset, removal = get(state.onsets, slot), get(state.removals, slot)
        old, reach = removal - onset, _SHORTEST_JITTER**reach
        walks = (kind < _WALK_SHARE) & (not posterior.has_fixed_periods)
        period = jnp.where(walks, old * jnp.exp(_LONGEST_STEP * reach * (2 * step - 1)), fresh)
        removal = jittered(posterior, get(posterior.removals, slot), removal, reach * (place - 0.5))
        power, log_ratio = posterior.shape, jnp.zeros(())
        if posterior.is_ongoing:
            illness = period + posterior.latent
            removal = jnp.where(slot < count, removal, posterior.end + place * illness)
            log_ratio = jnp.where(slot < count, 0, jnp.log(illness / (old + posterior.latent)))
        moved = removal - period
        if posterior.onsets is not None:
            start = get(posterior.onsets, slot)
            is_known = ~jnp.isnan(start)
            moved = jnp.where(
                is_known, jittered(posterior, start, onset, reach * (other - 0.5)), moved
            )
            period, walks, power = removal - moved, walks | is_known, power - is_known
        # A fresh period's density cancels.
        log_ratio += jnp.where(walks, power * jnp.log(period / old) - gamma * (period - old), 0)
        proposed, gain = with_case(
            posterior, state, slot, get(state.people, slot), (moved, removal)
        )
        accept = (jnp.log(uniform) < gain + log_ratio) & (moved < removal) & (slot < infected)
        return choose(accept, proposed, state), accepted + accept

    needed = infected if cases is None else len(visits)
    state, accepted = native(lambda: lax.fori_loop(0, needed, visit, (state, jnp.zeros(()))))
    return state, accepted / needed


@jax.jit
def update_pair(
    key: Array, state: GroupState, *, posterior: GroupPosterior
) -> tuple[GroupState, Array]:
    """Propose that two cases swap their onsets.

    Moves of one case could hardly change who was first, if there is a latent period, or who was
    infectious across a long gap. So one of the two is the first case, or the first removed after a
    gap. The swap changes neither the ranks of the onsets nor the gaps, so it is symmetric.
    """
    stream = streams.from_key(key)
    (place, uniform), (kind, share) = (streams.uniforms(stream, jnp.int32(n)) for n in range(2))
    rank = (state.infected**place).astype(int)
    pair = jnp.stack(
        [state.onsets.argmin(), jnp.argmax(state.onsets == ascending(state.onsets)[rank])]
    )
    after = _case_after_a_gap(posterior, share)
    later = after + (jnp.maximum(state.infected - after, 1) ** place).astype(int)
    pair, last = choose(kind < _GAP_SHARE, (jnp.stack([after, later]), later), (pair, rank))
    onsets = state.onsets.at[pair].set(state.onsets[pair[::-1]])
    proposed = posterior.state(state.values, onsets, state.removals, state.people)
    accept = jnp.log(uniform) < posterior.log_density(proposed) - posterior.log_density(state)
    accept &= jnp.all(onsets[pair] < state.removals[pair]) & (last < state.infected)
    if posterior.onsets is not None:
        accept &= jnp.isnan(posterior.onsets)[pair].all()
    return choose(accept, proposed, state), accept.astype(float)


def _case_after_a_gap(posterior: GroupPosterior, share: Array) -> Array:
    """Each gap between recorded removals has a chance in proportion to its square."""
    gaps = jnp.diff(posterior.removals, prepend=posterior.removals[:1])
    weights = jnp.cumsum(jnp.where(posterior.removals < jnp.inf, gaps, 0) ** 2)
    return jnp.sum(weights < share * weights[-1])


@jax.jit
def update_hidden_cases(
    key: Array, state: GroupState, *, posterior: GroupPosterior
) -> tuple[GroupState, Array]:
    """Propose to add a hidden case or to take one away, once for each slot.

    A birth picks a route, and then anyone, or anyone in the group of a case picked at random. With
    q the chance of picking that person, h hidden cases after it and an illness of length L, it is
    accepted by the ratio of the likelihoods of the infections, times L / (h q).
    """
    stream, slots, count = streams.from_key(key), len(state.onsets), posterior.count
    draws = fresh_periods(stream, posterior, state.values, slots), *_uniforms(stream, 6, slots)
    words = streams.words(streams.substream(stream, 1), jnp.arange(slots, dtype=jnp.int32))[0]

    def propose(index: Array, carry: tuple[GroupState, Array]) -> tuple[GroupState, Array]:
        state, accepted = carry
        period, kind, place, to_come, route, near, uniform = (get(each, index) for each in draws)
        is_birth = kind < 0.5
        # The last entry of the larger state, and a hidden case in that state.
        last = state.infected - 1 + is_birth
        hidden = last - count + 1
        chosen = count + (place * hidden).astype(jnp.int32)
        slot = jnp.where(is_birth, last, chosen)
        mate = get(state.people, (near * last).astype(jnp.int32))
        picked = _picked(posterior, mate, route, get(words, index))
        person = computed_once(jnp.where(is_birth, picked, get(state.people, chosen)))

        period = jnp.where(is_birth, period, get(state.removals, slot) - get(state.onsets, slot))
        illness = period + posterior.latent
        removal = jnp.where(is_birth, posterior.end + to_come * illness, jnp.inf)
        proposed, gain = with_case(posterior, state, slot, person, (removal - period, removal))
        rest = state.is_infected & (jnp.arange(slots, dtype=jnp.int32) != slot)
        odds = jnp.log(illness / (hidden * _chance_of(posterior, person, state.people, rest)))
        accept = jnp.log(uniform) < gain + jnp.where(is_birth, odds, -odds)
        accept &= (hidden > 0) & (last < posterior.max_infected)
        accept &= (person < posterior.population) & ~jnp.any(rest & (state.people == person))
        return choose(accept, _swapped(proposed, chosen, last), state), accepted + accept

    proposals = posterior.max_infected - count
    state, accepted = native(lambda: lax.fori_loop(0, proposals, propose, (state, jnp.zeros(()))))
    return state, accepted / jnp.maximum(proposals, 1)


def _picked(posterior: GroupPosterior, mate: Array, route: Array, word: Array) -> Array:
    """Someone to infect, or `population` if the mate has no such group."""
    members, population = posterior.members, jnp.asarray(posterior.population, jnp.int32)

    def among(size: Array) -> Array:
        return streams.high_word(word, size.astype(jnp.uint32)).astype(jnp.int32)

    person, route = among(population), (route * (posterior.groupings + 1)).astype(jnp.int32)
    for number, table in enumerate(members.group, 1):
        size = get(members.size, group := get(table, mate))
        member = get(members.people, get(members.start, group) + among(size))
        person = jnp.where(route == number, jnp.where(size > 0, member, population), person)
    return person


def _chance_of(posterior: GroupPosterior, person: Array, people: Array, rest: Array) -> Array:
    """That a birth picks this person, when the `rest` are infected."""
    chance = 1 / posterior.population
    for table in posterior.members.group:
        size = get(posterior.members.size, group := get(table, person))
        mates = jnp.sum(rest & (table[people] == group), dtype=float)
        chance += jnp.where(size > 0, mates / (rest.sum(dtype=float) * size), 0)
    return chance / (posterior.groupings + 1)


def _swapped(state: GroupState, first: Array, second: Array) -> GroupState:
    """A birth goes to a random place among the hidden, so their order tells a sweep nothing."""
    places = jnp.arange(len(state.onsets), dtype=jnp.int32)

    def swap(values: Array) -> Array:
        moved_up = jnp.where(places == second, get(values, first), values)
        return jnp.where(places == first, get(values, second), moved_up)

    return GroupState._make((state.values, *jax.tree.map(swap, state[1:-1]), state.exposures))
