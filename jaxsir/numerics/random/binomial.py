"""Binomial draws that stay right for any number of trials, in single precision too.

`jax.random.binomial` is off at 1e8 trials in float32. As for `poissons`, a draw here is an integer
offset from the mean. Its probability is in proportion to that of two Poisson counts, the successes
and the failures.
"""

import jax.numpy as jnp
from jax import Array

from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import poisson, streams

# Of the mean. A search takes about three standard deviations of cheap steps, but rejection goes on
# until the unluckiest lane is done.
_FROM_THE_MEAN, _REJECTION_FROM = 10, 1_000


def binomials(stream: Array, trials: Array, chance: Array, complement: Array) -> Array:
    """A draw for each entry. `complement` is 1 - `chance`, which the caller knows more finely."""
    # Its sign says whether the failures are drawn.
    signed = computed_once(jnp.where(chance <= complement, jnp.abs(chance), -jnp.abs(complement)))
    size, small = trials.astype(float), jnp.abs(signed)

    def inverted(is_wanted: Array, uniform: Array) -> Array:
        mean, odds = size * small, small / (1 - small)
        start = jnp.where(is_wanted & (mean >= _FROM_THE_MEAN), jnp.floor(mean), 0)
        excess, misses = start - mean, size - start
        deviance = poisson.near_deviance(excess, excess / mean)
        deviance += poisson.near_deviance(-excess, -excess / (size - mean))
        errors = poisson.stirling_error(size) - sum(map(poisson.stirling_error, (start, misses)))
        log_none = -size * computed_once(streams.to_hazard(small))
        spread = jnp.where(start > 0, 2 * jnp.pi * start * misses / size, 1)
        mass = jnp.exp(jnp.where(start > 0, errors - deviance, log_none)) / jnp.sqrt(spread)
        mass, odds = (computed_once(each) for each in (jnp.where(is_wanted, mass, 1), odds))
        return poisson.inverted(start, mass, lambda k: odds * (size - k), uniform)

    def attempted(first: Array, second: Array) -> Array:
        draws = _attempted(size, small, first, second)
        return jnp.where(draws <= trials, draws, -1)

    draws = poisson.by_size(stream, size * small < _REJECTION_FROM, inverted, attempted)
    return computed_once(jnp.where(jnp.signbit(signed), trials - draws, draws))


def _attempted(size: Array, chance: Array, first: Array, second: Array) -> Array:
    """One attempt of Hoermann's (1993) BTRS: a draw, or -1."""
    mean, deviation = size * chance, jnp.sqrt(size * chance * (1 - chance))
    width, edge, whole = 1.15 + 2.53 * deviation, jnp.minimum(first, 1 - first), jnp.floor(mean)
    tail, fraction = 0.0248 * width + 0.01 * chance - 0.0873, mean - whole
    offset = jnp.floor((2 * tail / edge + width) * (first - 0.5) + fraction + 0.5)

    def log_mass(offset: Array) -> Array:
        successes = poisson.log_mass(whole + offset, offset - fraction, mean)
        return successes + poisson.log_mass(size - whole - offset, fraction - offset, size - mean)

    hat = (2.83 + 5.1 / width) * deviation / (tail / edge**2 + width)
    accepted = jnp.log(second * hat) <= log_mass(offset) - log_mass(jnp.floor(fraction + chance))
    accepted &= (offset >= -whole) & (offset <= size - whole)
    return jnp.where(accepted, whole.astype(int) + offset.astype(int), -1)
