"""Poisson draws that stay right at any mean, in single precision too.

`jax.random.poisson` works in float32, whose whole numbers stop at 2^24, and whose log factorials
cancel long before. Here a draw is an integer offset from the mean, and its probability is worked
out from that offset.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import streams

_REJECTION_FROM = 10
_SERIES_WITHIN = 0.1
_NEGLIGIBLE = 1e-12


def poissons(stream: Array, means: Array) -> Array:
    """A draw for each mean. They must be finite, not negative, and well within the integers.

    Any axes after the first are lanes, each with a stream of its own.
    """

    def by_inversion(is_wanted: Array, uniform: Array) -> Array:
        none = jnp.where(is_wanted, jnp.exp(-means), 1)
        return inverted(jnp.zeros(()), none, lambda _: means, uniform)

    is_small = means < _REJECTION_FROM
    return by_size(stream, is_small, by_inversion, partial(_attempted, means))


def by_size(
    stream: Array,
    is_small: Array,
    invert: Callable[[Array, Array], Array],
    attempt: Callable[[Array, Array], Array],
) -> Array:
    """`invert(is_small, uniform)` if small, or else `attempt(*uniforms)` until it is not -1."""
    stream, rows = computed_once(stream), len(is_small)
    slots = jnp.arange(rows, dtype=jnp.int32).reshape(-1, *[1] * (is_small.ndim - 1))

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, draws = carry
        tried = attempt(*map(computed_once, streams.uniforms(stream, slots + rows * attempts)))
        return attempts + 1, jnp.where(draws < 0, tried, draws)

    def rejected(draws: Array) -> Array:
        return lax.while_loop(lambda carry: (carry[1] < 0).any(), again, (jnp.int32(1), draws))[1]

    draws = lax.cond(
        is_small.any(),
        lambda: jnp.where(is_small, invert(is_small, streams.uniforms(stream, slots)[0]), -1),
        lambda: jnp.full(is_small.shape, -1, int),
    )
    # XLA hoists much of an attempt out of its loop, where it would be paid for even if unused.
    return lax.cond(is_small.all(), lambda draws: draws, rejected, draws)


def inverted(start: Array, mass: Array, growth: Callable[[Array], Array], uniform: Array) -> Array:
    """Search out from `start`, which has this mass, going up and down in turn.

    The mass of k + 1 is that of k times `growth(k) / (k + 1)`.
    """

    def faded(mass: Array) -> Array:
        return jnp.where(mass > _NEGLIGIBLE, mass, 0)

    def onward(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        away, passed, above, below, left = carry
        passed += (left > above).astype(jnp.int32) + (left > above + below)
        up, down = start + away, start - away - 1
        masses = above * (growth(up) / (up + 1)), below * (down / growth(down - 1))
        return away + 1, passed, *map(faded, masses), left - (above + below)

    def is_beyond(carry: tuple[Array, ...]) -> Array:
        _, _, above, below, left = carry
        return ((left > 0) & (above + below > 0)).any()

    below = faded(mass * start / growth(start - 1))
    first: tuple[Array, ...] = jnp.zeros(()), jnp.zeros(mass.shape, jnp.int32), mass, below, uniform
    _, passed, _, _, left = lax.while_loop(is_beyond, partial(lax.fori_loop, 0, 4, onward), first)
    offset = jnp.where(passed & 1, ~(passed >> 1), passed >> 1)
    # Rounding can leave a sliver that no term covers.
    return start.astype(int) + jnp.where(left > 0, 0, offset)


def _attempted(mean: Array, first: Array, second: Array) -> Array:
    """One attempt of Hoermann's (1993) transformed rejection: a draw, or -1."""
    width = 0.931 + 2.53 * jnp.sqrt(mean)
    tail, edge, whole = 0.02483 * width - 0.059, jnp.minimum(first, 1 - first), jnp.floor(mean)
    offset = jnp.floor((2 * tail / edge + width) * (first - 0.5) + (mean - whole) + 0.43)
    hat = (1.1239 + 1.1328 / (width - 3.4)) / (tail / edge**2 + width)
    wanted = log_mass(whole + offset, offset - (mean - whole), mean)
    accepted = (offset >= -whole) & (jnp.log(second * hat) <= wanted)
    return jnp.where(accepted, whole.astype(int) + offset.astype(int), -1)


def near_deviance(excess: Array, ratio: Array) -> Array:
    """Half the deviance of a count that is `excess` above a mean, and within a tenth of it."""
    terms = [1 / ((power + 1) * (power + 2)) for power in range(6, -1, -1)]
    return (
        excess
        * ratio
        * reduce(lambda rest, term: term - rest * ratio, terms[1:], terms[0] + 0 * ratio)
    )


def stirling_error(count: Array) -> Array:
    """What Stirling's formula lacks of a log factorial. From 4 on, it has single precision."""
    inverse = 1 / count
    return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))


def log_factorial(count: Array) -> Array:
    """Of any real number from 0. XLA's own works on one lane at a time."""
    shifted, rising = count + 4, (count + 1) * (count + 2) * (count + 3) * (count + 4)
    whole = (shifted + 0.5) * jnp.log(shifted) - shifted + math.log(2 * math.pi) / 2
    return jnp.where(count > 0, whole + stirling_error(shifted) - jnp.log(rising), 0)


def log_mass(count: Array, excess: Array, mean: Array) -> Array:
    """The log probability of `count`, which is `mean + excess`, by Stirling's series."""
    ratio = excess / mean
    is_near, far = jnp.abs(ratio) < _SERIES_WITHIN, count * jnp.log1p(jnp.maximum(ratio, -0.5))
    far = jnp.where(ratio < -0.5, count * jnp.log(count / mean), far) - excess
    deviance = jnp.where(is_near, near_deviance(excess, jnp.where(is_near, ratio, 0)), far)
    general = -deviance - jnp.log(2 * jnp.pi * count) / 2 - stirling_error(count)
    return jnp.where(count < 2, count * jnp.log(mean) - mean, general)
