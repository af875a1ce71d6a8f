"""Binomial draws that stay right for any number of trials, in single precision too.

`jax.random.binomial` is off at 1e8 trials in float32. As for `poissons`, a draw here is an integer
offset from the mean. Its probability is in proportion to that of two Poisson counts, the successes
and the failures.
"""

import jax.numpy as jnp
from jax import Array

from jaxsir.numerics.random import poisson


def binomials(stream: Array, trials: Array, chance: Array, complement: Array) -> Array:
    """A draw for each entry. `complement` is 1 - `chance`, which the caller knows more finely."""
    size, small = trials.astype(float), jnp.minimum(chance, complement)

    def inverted(is_wanted: Array, uniform: Array) -> Array:
        odds, none = small / (1 - small), jnp.exp(size * jnp.log1p(-small))
        return poisson.inverted(jnp.where(is_wanted, none, 1), lambda k: odds * (size - k), uniform)

    def attempted(first: Array, second: Array) -> Array:
        draws = _attempted(size, small, first, second)
        return jnp.where(draws <= trials, draws, -1)

    draws = poisson.by_size_of_mean(stream, size * small, inverted, attempted)
    return jnp.where(chance <= complement, draws, trials - draws)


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
