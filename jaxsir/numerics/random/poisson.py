"""Poisson draws that stay right at any mean, in single precision too.

`jax.random.poisson` works in float32, whose whole numbers stop at 2^24, and whose log factorials
cancel long before. Here a draw is an integer offset from the mean, and its probability is worked
out from that offset.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.random import streams

_REJECTION_FROM = 10
_SERIES_WITHIN = 0.1


def poissons(stream: Array, means: Array) -> Array:
    """A draw for each mean. They must be finite, not negative, and well within the integers.

    Any axes after the first are lanes, each with a stream of its own.
    """

    def by_inversion(is_wanted: Array, uniform: Array) -> Array:
        return inverted(jnp.where(is_wanted, jnp.exp(-means), 1), lambda _: means, uniform)

    return by_size_of_mean(stream, means, by_inversion, partial(_attempted, means))


def by_size_of_mean(
    stream: Array,
    means: Array,
    invert: Callable[[Array, Array], Array],
    attempt: Callable[[Array, Array], Array],
) -> Array:
    """`invert(is_small, uniform)` for small means, and `attempt(*uniforms)` until it is not -1."""
    is_small = means < _REJECTION_FROM
    slots = jnp.arange(len(means), dtype=jnp.int32).reshape(-1, *[1] * (means.ndim - 1))

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, draws = carry
        tried = attempt(*streams.uniforms(stream, slots + len(means) * attempts))
        return attempts + 1, jnp.where(draws < 0, tried, draws)

    small = lax.cond(
        is_small.any(),
        lambda: invert(is_small, streams.uniforms(stream, slots)[0]),
        lambda: jnp.zeros(means.shape, int),
    )
    first = jnp.int32(1), jnp.where(is_small, small, -1)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), again, first)[1]


def inverted(none: Array, growth: Callable[[Array], Array], uniform: Array) -> Array:
    """Count up from 0, whose mass is `none`. That of k + 1 is k's times `growth(k) / (k + 1)`."""

    def is_beyond(carry: tuple[Array, ...]) -> Array:
        term, _, mass, left = carry
        # Rounding can leave a sliver that no term would ever cover.
        return (left > mass) & (mass > 1e-12) & (growth(term) > 0)

    def onward(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, draws, mass, left = carry
        going = is_beyond(carry)
        following = jnp.where(going, mass * growth(term) / (term + 1), 0)
        return term + 1, draws + going, following, left - mass

    first: tuple[Array, ...] = jnp.zeros(()), jnp.zeros(none.shape, int), none, uniform
    return lax.while_loop(lambda carry: is_beyond(carry).any(), onward, first)[1]


def _attempted(mean: Array, first: Array, second: Array) -> Array:
    """One attempt of Hoermann's (1993) transformed rejection: a draw, or -1."""
    width = 0.931 + 2.53 * jnp.sqrt(mean)
    tail, edge, whole = 0.02483 * width - 0.059, jnp.minimum(first, 1 - first), jnp.floor(mean)
    offset = jnp.floor((2 * tail / edge + width) * (first - 0.5) + (mean - whole) + 0.43)
    hat = (1.1239 + 1.1328 / (width - 3.4)) / (tail / edge**2 + width)
    wanted = log_mass(whole + offset, offset - (mean - whole), mean)
    accepted = (offset >= -whole) & (jnp.log(second * hat) <= wanted)
    return jnp.where(accepted, whole.astype(int) + offset.astype(int), -1)


def log_mass(count: Array, excess: Array, mean: Array) -> Array:
    """The log probability of `count`, which is `mean + excess`, by Stirling's series."""
    ratio = excess / mean
    series = sum((-ratio) ** power / ((power + 1) * (power + 2)) for power in range(7))
    deviance = jnp.where(
        jnp.abs(ratio) < _SERIES_WITHIN, excess * ratio * series, count * jnp.log1p(ratio) - excess
    )
    inverse = 1 / count
    stirling = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    general = -deviance - jnp.log(2 * jnp.pi * count) / 2 - stirling
    return jnp.where(count < 2, count * jnp.log(mean) - mean, general)
