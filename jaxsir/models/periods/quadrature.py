"""Averaging over an infectious period: lengths and weights that stand for its distribution.

A continuous law is mapped from its support onto the whole line, where its density is smooth and
the trapezoid rule converges exponentially. The nodes are spaced by a sinh about the mode, which
reaches far into both tails. A discrete law is summed, and a mixture is taken part by part.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import logsumexp
from numpyro.distributions.transforms import AbsTransform, AffineTransform

from jaxsir.models.periods import support
from jaxsir.numerics.packing import Packed, Shape, pack

# The nodes reach sinh(7), which is 548, spreads from the mode.
_REACH = 7.0
_SEARCH_NODES, _SEARCH_ROUNDS = 129, 8
_WHOLE_LENGTHS = 2048
_MEAN_NODES, _LARGEST_TAIL = 513, 1e-3

# From points to their lengths, and the log density of the points.
Chart = Callable[[Array], tuple[Array, Array]]


class Rule(NamedTuple):
    """Lengths, the logs of their weights, and by how much those missed a sum of 1."""

    lengths: Array
    log_weights: Array
    error: Array

    @property
    def is_accurate(self) -> Array:
        """Whether the error is under 6e-7 or, in single precision, 2e-3."""
        return self.error < jnp.finfo(self.error.dtype).eps ** 0.4


def rule_for(period: dist.Distribution, nodes: int) -> Rule:
    """A rule for one period, with `nodes` nodes for each continuous part. It is differentiable."""
    return _rule(period, nodes, lambda lengths: lengths)


@jax.jit(static_argnames="batch")
def means(periods: Packed, batch: Shape) -> Array:
    """The mean of each of a batch: infinite if it diverges, and NaN if the rule cannot tell."""

    def mean(period: Packed) -> Array:
        rule = rule_for(period.unpack(), _MEAN_NODES)
        terms = jnp.exp(rule.log_weights + jnp.log(rule.lengths))
        is_far = rule.lengths > jnp.finfo(terms.dtype).max ** 0.3
        tail = jnp.where(is_far, terms, 0).sum() / terms.sum()
        # Where the mean only just diverges, the far tail holds a quarter of the sum.
        is_known = rule.is_accurate & (tail <= _LARGEST_TAIL)
        return jnp.where(tail > 0.2, jnp.inf, jnp.where(is_known, terms.sum(), jnp.nan))

    if not batch:
        return mean(periods)
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), periods)
    return lax.map(mean, flat, batch_size=256).reshape(batch)


def _rule(law: dist.Distribution, nodes: int, to_length: Callable[[Array], Array]) -> Rule:
    if isinstance(law, dist.Delta):
        return Rule(to_length(jnp.asarray(law.v, float))[None], jnp.zeros(1), jnp.zeros(()))
    if isinstance(law, dist.TransformedDistribution):
        # A transformed law may declare a wider support than it fills, and its base does not.
        base, steps = pack(law.base_dist).unpack(), law.transforms
        # Over the whole line a fold would be a kink, but the folded density itself is smooth.
        at = next((i for i, step in enumerate(steps) if type(step) is not AffineTransform), 0)
        is_fold = type(steps[at]) is AbsTransform and not support.is_composite(base)
        if is_fold and base.support is dist.constraints.real:
            forward = dist.transforms.ComposeTransform(steps[at + 1 :])
            shifted = dist.TransformedDistribution(base, steps[:at]) if at else base
            folded = dist.FoldedDistribution(shifted, validate_args=False)
            return _continuous(folded, nodes, lambda x: to_length(forward(x)))
        forward = dist.transforms.ComposeTransform(law.transforms)
        return _rule(base, nodes, lambda x: to_length(forward(x)))
    if isinstance(law, dist.MixtureSameFamily | dist.MixtureGeneral):
        rules = [_rule(part, nodes, to_length) for part in _components(law)]
        shares = jax.nn.log_softmax(law.mixing_distribution.logits)
        return Rule(
            jnp.concatenate([rule.lengths for rule in rules]),
            jnp.concatenate([rule.log_weights + shares[i] for i, rule in enumerate(rules)]),
            jnp.stack([rule.error for rule in rules]).max(),
        )
    if support.declared(law).is_discrete:
        return _summed(law, to_length)
    return _continuous(law, nodes, to_length)


def _continuous(law: dist.Distribution, nodes: int, to_length: Callable[[Array], Array]) -> Rule:
    onto_support = dist.biject_to(support.declared(law))
    is_folded = type(law) is dist.FoldedDistribution
    density = partial(support.log_density, law) if is_folded else law.log_prob

    def chart(points: Array) -> tuple[Array, Array]:
        values = onto_support(points)
        slope = onto_support.log_abs_det_jacobian(points, values)
        lengths = to_length(values)
        # A node that a fold or a square takes exactly to 0 would be screened out, with its weight.
        is_zero = (lengths == 0) & (abs(points) < 1)
        lengths = jnp.where(is_zero, jnp.finfo(lengths.dtype).tiny ** 0.8, lengths)
        return lengths, density(values) + slope

    return _integrated(chart, nodes)


def _components(law: dist.Distribution) -> list[dist.Distribution]:
    if isinstance(law, dist.MixtureGeneral):
        return [pack(part).unpack() for part in law.component_distributions]
    parts = pack(law.component_distribution, (law.mixture_size,))
    return [jax.tree.map(lambda a, i=i: a[i], parts).unpack() for i in range(law.mixture_size)]


def _summed(law: dist.Distribution, to_length: Callable[[Array], Array]) -> Rule:
    def chart(values: Array) -> tuple[Array, Array]:
        mass = jnp.where(law.support(values), law.log_prob(values), -jnp.inf)
        lengths = to_length(values.astype(float))
        # A length of 0 would be screened out, and one this short infects nobody either.
        return jnp.maximum(lengths, jnp.finfo(lengths.dtype).tiny ** 0.8), mass

    lowest = jnp.asarray(getattr(law.support, "lower_bound", 0), int)
    lengths, log_weights = _usable(chart, lowest + jnp.arange(_WHOLE_LENGTHS))
    total = logsumexp(log_weights)
    return Rule(lengths, log_weights - total, abs(total))


def _integrated(chart: Chart, nodes: int) -> Rule:
    def grid(centre: Array, spread: Array, count: int) -> tuple[Array, Array]:
        places, step = np.linspace(-_REACH, _REACH, count, retstep=True)
        return centre + spread * np.sinh(places), spread * (step * np.cosh(places))

    def close_in(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        points, widths = grid(*guess, _SEARCH_NODES)
        log_density = lax.stop_gradient(_screened(*chart(points)))
        peak, shares = jnp.argmax(log_density), jax.nn.softmax(log_density + jnp.log(widths))
        # A law that falls between two nodes is as wide as their gap, for all that is known.
        variance = (shares * (points - points[peak]) ** 2).sum() + widths[peak] ** 2 / 4
        return points[peak], jnp.minimum(jnp.sqrt(variance), 1)

    mode, spread = lax.fori_loop(0, _SEARCH_ROUNDS, close_in, (jnp.zeros(()), jnp.ones(())))
    points, widths = grid(mode, spread, nodes)
    lengths, log_density = _usable(chart, points)
    log_weights = log_density + jnp.log(widths)
    total, coarser = logsumexp(log_weights), logsumexp(log_weights[::2]) + np.log(2)
    return Rule(lengths, log_weights - total, jnp.maximum(abs(total), abs(coarser)))


def _screened(lengths: Array, log_density: Array) -> Array:
    """`log_density`, or `-inf` where a value or its derivative might leave the range of floats."""
    limits = jnp.finfo(lengths.dtype)
    in_range = (lengths > limits.tiny**0.9) & (lengths < limits.max**0.4)
    return jnp.where(in_range & (abs(log_density) < 1e8), log_density, -jnp.inf)


def _usable(chart: Chart, points: Array) -> tuple[Array, Array]:
    """The chart at `points`. Those screened out move to the mode, or derivatives would be NaN."""
    screened = lax.stop_gradient(_screened(*chart(points)))
    kept = screened > -jnp.inf
    lengths, log_density = chart(jnp.where(kept, points, points[jnp.argmax(screened)]))
    return lengths, jnp.where(kept, log_density, -jnp.inf)
