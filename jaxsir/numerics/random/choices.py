"""Choosing and shuffling, in forms that can run inside a native function."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.loops import get, put
from jaxsir.numerics.random import streams


def index_by_weight(weights: Array, last: Array, uniform: Array) -> Array:
    """An index up to `last`, with chances in proportion to `weights`. It searches downwards."""
    index, _ = lax.while_loop(
        lambda search: (search[0] > 0) & (search[1] > get(weights, search[0])),
        lambda search: (search[0] - 1, search[1] - get(weights, search[0])),
        (last, uniform * weights.sum()),
    )
    return index


def shuffled(stream: Array, pool: Array, limits: Array) -> Array:
    """For each k in turn, one of the first `limits[k]` entries of `pool` not yet taken."""
    slots = jnp.arange(len(limits), dtype=jnp.int32)
    words, _ = streams.words(stream, slots)
    choices = jnp.maximum(limits - slots, 1).astype(jnp.uint32)
    chosen = slots + streams.high_word(words, choices).astype(jnp.int32)

    # The write waits a step, so that no read comes before it and makes XLA copy the array.
    def claim(carry: tuple[Array, Array, Array], step: tuple[Array, Array]) -> tuple[Any, Array]:
        pool, (slot, choice) = put(*carry), step
        return (pool, choice, get(pool, slot)), get(pool, choice)

    return lax.scan(claim, (pool, jnp.int32(0), pool[0]), (slots, chosen))[1]
