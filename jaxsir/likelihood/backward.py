"""Infection times of the Markov model, drawn exactly from their law given the rates.

Three passes follow the forward pass of `marginal`. Backwards, the number ever infected at each
removal. Then, within each gap, the times of its infections. Last, who is who: each removal
takes one of those infectious at random.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.likelihood.marginal import Process, Window, evolve, terms_for
from jaxsir.numerics import streams
from jaxsir.numerics.loops import buffered_while, get, put

_NARROW = 32
_NEWTON_STEPS = 4
# An attempt succeeds about once in sqrt(2 pi k) for k infections, so this is never reached.
_MOST_ATTEMPTS = 100_000

Search = tuple[Array, Array]


def infection_times(stream: Array, process: Process, times: Array, windows: Window) -> Array:
    """Each case's infection time, in order of removal, given the windows of the forward pass."""
    infected = _infected_at_removals(streams.substream(stream, 0), process, times, windows)
    ascending = _ascending_times(streams.substream(stream, 1), process, times, infected)
    return _assigned(streams.substream(stream, 2), process, ascending, infected)


def _infected_at_removals(stream: Array, process: Process, times: Array, windows: Window) -> Array:
    slots, width = jnp.arange(len(times), dtype=jnp.int32), windows.weights.shape[1]
    uniforms, _ = streams.uniforms(stream, slots)

    def step_back(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        index, gap, uniform = step
        removed = index + 1.0

        lowest = get(windows.lowest, index + 1)

        def draw(lowest: Array, width: int) -> Array:
            before = jax.tree.map(lambda rows: get(rows, index), windows).part(lowest, width)
            end = Window(lowest, (before.infected == later).astype(float))
            onward, _ = evolve(process, end, removed, gap, down_from=later)
            weights = before.weights * (before.infected - index) * onward
            return lowest + _choose(weights, (later - lowest).astype(jnp.int32), uniform)

        def draw_cheaply() -> Array:
            if width <= _NARROW:
                return draw(lowest, width)
            # A series of m terms reaches at most m infections back.
            near = jnp.maximum(lowest, later - _NARROW + 1)
            growth = process.pace(jnp.maximum(near, removed + 1), later, removed)[1]
            fits = terms_for(growth * gap) < _NARROW
            return lax.cond(fits, lambda: draw(near, _NARROW), lambda: draw(lowest, width))

        infected = lax.cond(removed < process.size, draw_cheaply, lambda: process.size)
        return infected, infected

    steps = slots, jnp.diff(times, append=jnp.inf), uniforms
    return lax.scan(step_back, process.size, steps, reverse=True)[1].astype(jnp.int32)


def _choose(weights: Array, last: Array, uniform: Array) -> Array:
    """An index up to `last`, with chances in proportion to `weights`. It searches downwards."""
    index, _ = lax.while_loop(
        lambda search: (search[0] > 0) & (search[1] > get(weights, search[0])),
        lambda search: (search[0] - 1, search[1] - get(weights, search[0])),
        (last, uniform * weights.sum()),
    )
    return index


def _ascending_times(stream: Array, process: Process, times: Array, infected: Array) -> Array:
    """The time of the first infection, the second, and so on, with a spare last entry."""
    ranks = jnp.arange(len(times) + 1, dtype=jnp.int32)
    # Before the first removal nothing bounds the time, so each wait is a plain exponential.
    waits = -jnp.log(streams.uniforms(stream, ranks)[0]) / sum(process.rates(ranks + 1.0, 0))
    waits = jnp.where(ranks < infected[0], waits, 0)
    _, until_first = lax.scan(
        lambda total, wait: (total + wait,) * 2, jnp.zeros(()), waits, reverse=True
    )

    def fill(removed: Array, ascending: Array, active: ArrayLike) -> tuple[Array, Array]:
        counts = get(infected, removed - 1), jnp.where(active, get(infected, removed), 0)
        span = get(times, removed - 1), get(times, removed)
        gap_stream = streams.substream(stream, removed)
        return removed + 1, _fill_gap(gap_stream, process, removed, counts, span, ascending)

    return buffered_while(lambda r: r < process.size, fill, jnp.int32(1), times[0] - until_first)[1]


def _fill_gap(
    stream: Array,
    process: Process,
    removed: Array,
    counts: tuple[Array, Array],
    span: tuple[Array, Array],
    ascending: Array,
) -> Array:
    """Write the times of the infections that take c from `counts[0]` to `counts[1]`.

    The stays at each c are exponentials, conditioned on filling the gap. Adding one constant to
    every rate changes nothing, so choose it to make them fill the gap on average. Then draw all
    but the slowest, and accept by that one's density at what is left.
    """
    (first, last), gap = counts, span[1] - span[0]
    infections = jnp.maximum(last - first, 0)

    def rate(infected: Array) -> Array:
        return sum(process.rates(infected.astype(float), removed), jnp.zeros(()))

    # The rate is concave in c, so the slowest stay is the first or the last. Start from the other.
    from_start = rate(last) <= rate(first)
    slowest = jnp.minimum(rate(first), rate(last))

    def excess(stay: Array) -> Array:
        return rate(jnp.where(from_start, first + stay, last - stay)) - slowest

    def improve(_: int, tilt: Array) -> Array:
        def add(stay: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            mean = 1 / (excess(stay) + tilt)
            return sums[0] + mean, sums[1] + mean**2

        total, slope = lax.fori_loop(0, infections, add, (1 / tilt, 1 / tilt**2))
        return tilt + total * (total / gap - 1) / slope

    tilt = lax.fori_loop(0, jnp.where(infections > 0, _NEWTON_STEPS, 0), improve, 1 / gap)

    def attempt(search: Search, ascending: Array, active: ArrayLike) -> tuple[Search, Array]:
        start = search[0] * (infections + 1)

        def stay(progress: Search, ascending: Array, going: ArrayLike) -> tuple[Search, Array]:
            done, elapsed = progress
            elapsed -= jnp.log(streams.uniforms(stream, start + done)[0]) / (excess(done) + tilt)
            rank = jnp.where(from_start, first + done, last - 1 - done)
            time = jnp.where(from_start, span[0] + elapsed, span[1] - elapsed)
            return (done + 1, elapsed), put(ascending, rank, time, going)

        (_, elapsed), ascending = buffered_while(
            lambda progress: active & (progress[0] < infections),
            stay,
            (jnp.int32(0), jnp.zeros(())),
            ascending,
        )
        uniform, _ = streams.uniforms(stream, start + infections)
        return (
            search[0] + 1,
            (elapsed < gap) & (jnp.log(uniform) < tilt * (elapsed - gap)),
        ), ascending

    unsettled = lambda search: ~search[1] & (search[0] < _MOST_ATTEMPTS)  # noqa: E731
    return buffered_while(unsettled, attempt, (jnp.int32(0), infections == 0), ascending)[1]


def _assigned(stream: Array, process: Process, ascending: Array, infected: Array) -> Array:
    """Shuffle, so that removal j takes one of the infections before it that are still unclaimed."""
    slots = jnp.arange(len(infected), dtype=jnp.int32)
    words, _ = streams.words(stream, slots)
    chosen = slots + lax.mulhi(words, jnp.maximum(infected - slots, 1).astype(jnp.uint32)).astype(
        jnp.int32
    )

    # The write waits a step, so that no read comes before it and makes XLA copy the array.
    def claim(carry: tuple[Array, Array, Array], step: tuple[Array, Array]) -> tuple[Any, Array]:
        pool, (slot, choice) = put(*carry), step
        return (pool, choice, get(pool, slot)), get(pool, choice)

    _, times = lax.scan(claim, (ascending, jnp.int32(0), ascending[0]), (slots, chosen))
    return jnp.where(slots < process.size, times, jnp.inf)
