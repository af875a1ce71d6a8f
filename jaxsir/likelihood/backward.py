"""Everyone's times in the Markov model, drawn exactly from their law given the rates and data.

First the number infected by the end, then a path of the birth process that leads there. Last,
who is who: each removal takes one of those infectious at random.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood import backward_counts, backward_times, forward_counts
from jaxsir.likelihood.birth_process import Filtered, Path, Process, Sizes
from jaxsir.likelihood.removals import Removals, padded
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.choices import index_by_weight, shuffled


def history(
    stream: Array, process: Process, removals: Removals, filtered: Filtered, sizes: Sizes
) -> tuple[Array, Array]:
    """Infection and removal times: the cases in order of removal, any hidden ones, then `inf`.

    Cases that share an interval come in random order, as do the hidden ones.
    """
    parts = [streams.substream(stream, index) for index in range(5)]
    slots, total = jnp.arange(sizes.infected, dtype=jnp.int32), jnp.int32(removals.count)
    if removals.end is not None:
        last, uniform = filtered.last, streams.uniforms(stream, jnp.int32(0))[0]
        total = index_by_weight(last.weights, jnp.int32(sizes.band - 1), uniform)
        total += last.lowest.astype(jnp.int32)
    if sizes.fullest is None:
        path = backward_times.path(parts[0], process, removals, filtered, total, sizes.infected)
    else:
        path = backward_counts.path(parts[0], process, removals, filtered, total, sizes)

    is_seen = slots < removals.count
    limits = jnp.where(is_seen, padded(path.infected, sizes.infected, 0), total)
    infection = shuffled(parts[1], _with_first_infections(parts[2], process, path), limits)
    removal = padded(path.removal_times, sizes.infected)
    if sizes.fullest is not None:
        ends = forward_counts.interval_ends(padded(removals.times, sizes.infected))
        order = shuffled(parts[3], slots, ends)
        infection, removal = infection[order], removal[order]
    if removals.end is not None:
        remaining = -jnp.log(streams.uniforms(parts[4], slots)[0]) / process.gamma
        removal = jnp.where(is_seen, removal, removals.end + remaining)
    return jnp.where(slots < total, infection, jnp.inf), jnp.where(slots < total, removal, jnp.inf)


def _with_first_infections(stream: Array, process: Process, path: Path) -> Array:
    """Before the first removal nothing bounds the time, so each wait is a plain exponential."""
    ranks = jnp.arange(len(path.infection_times), dtype=jnp.int32)
    is_early = ranks < path.infected[0]
    waits = -jnp.log(streams.uniforms(stream, ranks)[0]) / sum(process.rates(ranks + 1.0, 0))
    _, until_first = lax.scan(
        lambda total, wait: (total + wait,) * 2,
        jnp.zeros(()),
        jnp.where(is_early, waits, 0),
        reverse=True,
    )
    return jnp.where(is_early, path.removal_times[0] - until_first, path.infection_times)
