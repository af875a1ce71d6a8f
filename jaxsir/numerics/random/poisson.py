"""Poisson draws that stay right at any mean, in single precision too.

`jax.random.poisson` works in float32, whose whole numbers stop at 2^24, and whose log factorials
cancel long before. Here a draw is an integer offset from the mean, and its probability is worked
out from that offset.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.random import streams

_REJECTION_FROM = 10
_SERIES_WITHIN = 0.1


def poissons(stream: Array, means: Array) -> Array:
    """A draw for each mean. They must be finite, not negative, and well within the integers."""
    is_small = means < _REJECTION_FROM
    slots = jnp.arange(len(means), dtype=jnp.int32)

    def by_inversion() -> Array:
        return _inverted(jnp.where(is_small, means, 0), streams.uniforms(stream, slots)[0])

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, draws = carry
        pair = streams.uniforms(stream, slots + len(means) * attempts)
        tried = _attempted(jnp.maximum(means, _REJECTION_FROM), *pair)
        return attempts + 1, jnp.where(draws < 0, tried, draws)

    small = lax.cond(is_small.any(), by_inversion, lambda: jnp.zeros(len(means), int))
    first = jnp.int32(1), jnp.where(is_small, small, -1)
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, first)[1]


def _inverted(means: Array, uniform: Array) -> Array:
    def is_beyond(carry: tuple[Array, ...]) -> Array:
        _, _, mass, left = carry
        # Rounding can leave a sliver that no term would ever cover.
        return (left > mass) & (mass > 1e-12)

    def onward(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, draws, mass, left = carry
        going = is_beyond(carry)
        following = jnp.where(going, mass * means / (term + 1), mass)
        return term + 1, draws + going, following, jnp.where(going, left - mass, left)

    first: tuple[Array, ...] = jnp.zeros(()), jnp.zeros(len(means), int), jnp.exp(-means), uniform
    return lax.while_loop(lambda carry: is_beyond(carry).any(), onward, first)[1]


def _attempted(mean: Array, first: Array, second: Array) -> Array:
    """One attempt of Hoermann's (1993) transformed rejection: a draw, or -1."""
    width = 0.931 + 2.53 * jnp.sqrt(mean)
    tail, edge, whole = 0.02483 * width - 0.059, jnp.minimum(first, 1 - first), jnp.floor(mean)
    offset = jnp.floor((2 * tail / edge + width) * (first - 0.5) + (mean - whole) + 0.43)
    hat = (1.1239 + 1.1328 / (width - 3.4)) / (tail / edge**2 + width)
    log_mass = _log_mass(whole + offset, offset - (mean - whole), mean)
    accepted = (offset >= -whole) & (jnp.log(second * hat) <= log_mass)
    return jnp.where(accepted, whole.astype(int) + offset.astype(int), -1)


def _log_mass(count: Array, excess: Array, mean: Array) -> Array:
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
