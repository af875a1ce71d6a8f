"""Many transitions at once, without creating or losing anybody.

Counts change only by whole transitions, so whatever those conserve is conserved. A transition
fires at most as often as what it uses allows, so no count goes below zero.

In tau-leaping each transition fires a Poisson number of times. In the diffusion it is a normal
number with the same mean and variance, and each fraction of a firing is carried over to the next
step, so its counts are whole numbers too, and lose nothing at a hundred million.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.binomial import binomials
from jaxsir.numerics.random.poisson import poissons
from jaxsir.simulation.state import largest_count

Changes = tuple[tuple[int, ...], ...]
Firings = tuple[Array, ...]


class Drawn(NamedTuple):
    """A step so far: its firings, what they left unused, and the fractions left over."""

    firings: Array
    unused: Counts
    fractions: Array


def more(stream: Array, method: str, changes: Changes, drawn: Drawn, means: list[Array]) -> Drawn:
    """`drawn`, and further firings with these means."""
    if method == "binomial":
        return drawn._replace(firings=_euler_multinomial(stream, drawn.unused, changes, means))
    mean, fractions = _within_integers(means), drawn.fractions
    if method == "sde":
        uniforms, _ = streams.uniforms(stream, jnp.arange(len(mean), dtype=jnp.int32)[:, None])
        whole = jnp.floor(mean)
        rest = mean - whole + jnp.sqrt(mean) * streams.to_normal(uniforms) + fractions
        wanted, fractions = whole.astype(int) + jnp.round(rest).astype(int), rest - jnp.round(rest)
    else:
        wanted = poissons(stream, mean)
    coin = streams.words(stream, jnp.int32(2**31 - 1))[0] & 1 == 1
    firings, unused = limited(list(wanted), drawn.unused, changes, coin, reversible=method == "sde")
    return Drawn(drawn.firings + jnp.stack(firings), unused, fractions)


def _within_integers(means: list[Array]) -> Array:
    """More than this would empty what a transition uses, or else overflow what it makes."""
    return jnp.minimum(jnp.stack(means), 1.5 * largest_count(jnp.zeros((), int).dtype))


def _euler_multinomial(
    stream: Array, counts: Counts, changes: Changes, means: list[Array]
) -> Array:
    """Draw how many leave each compartment, then share them among its ways out, one at a time.

    A transition that takes nobody fires a Poisson number of times.
    """
    sources = [change.index(-1) if -1 in change else None for change in changes]
    ways = {source: [k for k, s in enumerate(sources) if s == source] for source in sources}
    firings: dict[int, Array] = {}
    if arrivals := ways.pop(None, None):
        own = streams.substream(stream, len(changes))
        drawn = poissons(own, _within_integers([means[kind] for kind in arrivals]))
        firings.update(zip(arrivals, drawn, strict=True))
    if ways:
        means = [jnp.minimum(mean, jnp.finfo(mean.dtype).max / len(means)) for mean in means]
        present = jnp.stack([counts[source] for source in ways])  # type: ignore[index]
        outflow = jnp.stack([total_of([means[kind] for kind in out]) for out in ways.values()])
        hazard = outflow / jnp.maximum(present, 1).astype(float)
        leaving = binomials(stream, present, -jnp.expm1(-hazard), jnp.exp(-hazard))
        for left, out in zip(leaving, ways.values(), strict=True):
            for place, kind in enumerate(out[:-1]):
                rest = total_of([means[other] for other in out[place + 1 :]])
                whole = jnp.maximum(means[kind] + rest, jnp.finfo(rest.dtype).tiny)
                shares = (each[None] / whole for each in (means[kind], rest))
                (firings[kind],) = binomials(streams.substream(stream, kind), left[None], *shares)
                left -= firings[kind]
            firings[out[-1]] = left
    return jnp.stack([firings[kind] for kind in range(len(changes))])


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
                most = lax.div(left[column], jnp.full_like(left[column], -by))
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
    first, second = streams.uniforms(stream, jnp.arange(len(firings), dtype=jnp.int32)[:, None])
    size = jnp.abs(firings).astype(float)
    spread = jnp.sqrt(jnp.maximum(size - 1, 0) * share * (1 - share))
    so_far = jnp.floor(size * share + spread * streams.to_normal(first) + second)
    return jnp.sign(firings) * jnp.clip(so_far.astype(firings.dtype), 0, jnp.abs(firings))
