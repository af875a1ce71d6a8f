"""Many transitions at once, without creating or losing anybody.

Counts change only by whole transitions, so whatever those conserve is conserved. A transition
fires at most as often as what it uses allows, so no count goes below zero.
"""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.compartments.jumps import Counts
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams

Changes = tuple[tuple[int, ...], ...]
Firings = tuple[Array, ...]


def applied(counts: Counts, changes: Changes, firings: Array) -> Counts:
    """`counts` after each transition has fired so many times."""
    return tuple(
        sum((by * times for by, times in zip(column, firings, strict=True) if by), count)
        for count, column in zip(counts, zip(*changes, strict=True), strict=True)
    )


def limited(
    wanted: Sequence[Array], unused: Counts, changes: Changes, coin: Array, *, reversible: bool
) -> tuple[Firings, Counts]:
    """As many of the `wanted` firings as `unused` allows, and what is unused after them.

    Nothing that they make can be used, so any part of them is possible too. The coin says whether
    the first transition or the last has the first claim.
    """

    def in_order(order: Iterable[int]) -> tuple[Firings, Counts]:
        firings, left = list(wanted), list(unused)
        for kind in order:
            used = [(i, by) for i, by in enumerate(changes[kind]) if by < 0 or (by and reversible)]
            for column, by in used:
                most = lax.div(left[column], jnp.asarray(-by, left[column].dtype))
                firings[kind] = (jnp.minimum if by < 0 else jnp.maximum)(firings[kind], most)
            for column, by in used:
                left[column] += jnp.minimum(by * firings[kind], 0)
        return tuple(firings), tuple(left)

    order = range(len(changes))
    if all(sum(by < 0 for by in column) < 2 for column in zip(*changes, strict=True)):
        return in_order(order)
    return choose(coin, in_order(order), in_order(reversed(order)))


def part_way(stream: Array, firings: Array, share: Array) -> Array:
    """How many of a step's firings came within its first `share`.

    It has about the binomial's mean and variance. Every share uses the same random numbers, so
    the answer at one time does not depend on which other times are asked for.
    """
    first, second = streams.uniforms(stream, jnp.arange(len(firings), dtype=jnp.int32))
    size = jnp.abs(firings).astype(float)
    spread = jnp.sqrt(jnp.maximum(size - 1, 0) * share * (1 - share))
    so_far = jnp.floor(size * share + spread * streams.to_normal(first) + second)
    return jnp.sign(firings) * jnp.clip(so_far.astype(firings.dtype), 0, jnp.abs(firings))
