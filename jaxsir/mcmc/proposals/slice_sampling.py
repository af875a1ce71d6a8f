"""Slice sampling of one positive number (Neal 2003), for conditionals with no closed form."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.random import streams

_MOST_WIDENINGS = 32
_MOST_SHRINKS = 200

Search = tuple[Array, Array, Array, Array, Array]


def slice_shift(stream: Array, log_density: Callable[[Array], Array]) -> Array:
    """Draw a shift that leaves `log_density(shift)` invariant, from a current shift of 0.

    Shifts are on a log scale, where a width of 1 suits any posterior well enough: the interval
    steps out as far as it must, and shrinks geometrically.
    """
    first, second = streams.uniforms(stream, jnp.arange(2, dtype=jnp.int32))
    zero = jnp.zeros(())
    level = log_density(zero) + jnp.log(first[0])

    def step_out(direction: Array, start: Array, budget: Array) -> Array:
        def inside(steps: Array) -> Array:
            return (steps < budget) & (log_density(start + direction * steps) > level)

        return start + direction * lax.while_loop(inside, lambda steps: steps + 1, zero)

    leftwards = jnp.floor(_MOST_WIDENINGS * second[0])
    sides = (
        jnp.array([-1.0, 1.0]),
        jnp.arange(2) - first[1],
        jnp.stack([leftwards, _MOST_WIDENINGS - 1 - leftwards]),
    )
    low, high = lax.map(lambda side: step_out(*side), sides)

    def shrink(search: Search) -> Search:
        tries, low, high, _, _ = search
        shift = low + (high - low) * streams.uniforms(stream, 2 + tries)[0]
        low, high = jnp.where(shift < 0, shift, low), jnp.where(shift < 0, high, shift)
        return tries + 1, low, high, shift, log_density(shift) > level

    *_, shift, found = lax.while_loop(
        lambda search: ~search[4] & (search[0] < _MOST_SHRINKS),
        shrink,
        (jnp.int32(0), low, high, zero, jnp.bool_(False)),
    )
    return jnp.where(found, shift, 0)
