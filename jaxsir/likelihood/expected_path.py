"""Roughly how many had been infected at each removal, given all the removals.

It says where the band of the forward pass should lie, so its errors only call for a wider one.
The number infectious is filtered as a Gamma variable, which is conjugate to the removals, and
then smoothed backwards as if it were normal (Rauch, Tung and Striebel 1965).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood.birth_process import Process, Window
from jaxsir.likelihood.removals import Removals

Moments = tuple[Array, Array]


def expected_infected(
    process: Process, removals: Removals, first: Window, times: Array, stops: Array
) -> Array:
    """The mean of c at each of the padded `times`, of which the first has the weights `first`."""
    process, first = lax.stop_gradient((process, first))
    removed = 1 + jnp.arange(len(times), dtype=float)
    is_crossed = removed < stops
    gaps = jnp.where(is_crossed, jnp.diff(times, append=jnp.inf), 0)
    betas = process.beta if process.changes is None else process.changes.at(times)
    # Only those infected late in a long gap could have escaped removal within it.
    shares = -jnp.expm1(-process.gamma * gaps) / (process.gamma * process.population)
    contacts, imports = betas * shares, (0 if process.imports is None else process.imports) * shares

    def onward(before: Moments, step: tuple[Array, ...]) -> tuple[Moments, tuple[Array, ...]]:
        (infectious, variance), (removed, gap, contact, imported) = before, step
        scale = variance / infectious
        weighted = infectious + scale
        kept = 1 / (1 + process.gamma * gap * scale)
        infectious, variance = jnp.maximum(weighted * kept - 1, 1), weighted * scale * kept**2
        susceptible = jnp.maximum(process.population - removed - infectious, 0)
        births = (contact * infectious + imported) * susceptible
        growth = jnp.maximum(1 + contact * (susceptible - infectious), 0.1)
        after = infectious + births, growth**2 * variance + births + 1e-9
        return after, (removed + infectious, births, growth * variance / after[1])

    variance = jnp.sum(first.weights * (first.infected - first.mean) ** 2)
    steps = removed, gaps, contacts, imports
    means, births, gains = lax.scan(onward, (first.mean, variance), steps)[1]
    if removals.end is None:
        means = jnp.where(is_crossed, means, removals.count)

    def back(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        mean, births, gain = step
        return (mean + gain * (later - mean - births),) * 2

    filtered = means, births, jnp.where(is_crossed, gains, 0)
    return lax.scan(back, jnp.zeros(()), filtered, reverse=True)[1]
