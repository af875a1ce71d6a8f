"""Steering particles towards a noisy count of removals.

Where a count is a surprise and the noise is slight, few free particles make about the right number
of removals. So each draws that number from a logistic law about its likeliest value, and is made to
have just so many, as for an exact count. The chance of the draw is divided out of its weight.
"""

import jax
import jax.numpy as jnp
from jax import Array

# A logistic law of this scale has a standard deviation of about 1.
_SCALE = 0.56
_NEWTON_STEPS = 3
# Measured. Forcing takes twice as long, and serves badly if many who are removed are new.
_LEAST_LOSS, _MOST_TURNOVER = 0.3, 0.5


def is_worthwhile(mean: Array, seen: Array, size: Array, turnover: Array) -> Array:
    """Whether free particles, with Poisson removals of this mean, would have uneven weights."""
    distance, noise = 2 * (jnp.sqrt(seen + 3 / 8) - jnp.sqrt(mean + 3 / 8)), 1 + seen / size
    # For normal laws, this is the log of a factor in the weights' second moment.
    loss = distance**2 / ((noise + 1) * (noise + 2))
    return (loss > _LEAST_LOSS) & (turnover > 0) & (turnover < _MOST_TURNOVER)


def proposed(uniform: Array, mean: Array, seen: Array, size: Array) -> tuple[Array, Array]:
    """Numbers of removals, given a count, and the logs of their chances. Any may be drawn."""
    mean, least = jnp.maximum(mean, 1e-3), jnp.minimum(seen, 1)
    centre = (mean + seen) / 2
    for _ in range(_NEWTON_STEPS):
        trust = size / (size + centre)
        slope = jnp.log(mean / centre) + trust * (seen / centre - 1)
        bend = jnp.maximum(trust * (trust + seen / centre * (2 - trust) - 1), 0) + 1
        centre *= jnp.exp(jnp.clip(slope / bend, -1, 1))
    centre, scale = centre + 0.3, _SCALE * jnp.sqrt(centre / bend + 0.05)
    count = jnp.maximum(jnp.floor(centre + scale * jnp.log(uniform / (1 - uniform))), least)
    low = jnp.where(count > least, (count - centre) / scale, -jnp.inf)
    high = (count + 1 - centre) / scale
    return count, jnp.log(jax.nn.sigmoid(high) * jax.nn.sigmoid(-low) * -jnp.expm1(low - high))
