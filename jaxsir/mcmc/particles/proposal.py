"""A Student t proposal, and how it is fitted to weighted points.

A filter is dear, so where the posterior is near normal each proposal is best made afresh. A share
of random-walk steps serves where it is not.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.numerics.random import streams

_FREEDOM = 6
# A walk's steps vary in length by this factor, so that some suit a ridge that bends.
_WALK_RANGE = 5.0
# The weights are flattened until they are worth at least this share of the points.
_EFFECTIVE_SHARE = 1 / 8


class ParticleTuning(NamedTuple):
    """The proposal of `update_particles`, in the coordinates of a state's `point`.

    Attributes:
        centre: About the posterior's mean.
        scale: About the lower Cholesky factor of its covariance. Its upper part is ignored.
        walk_share: The share of proposals that are random-walk steps.
    """

    centre: Any
    scale: Any
    walk_share: Any = 0.3


def log_proposal(point: Array, tuning: ParticleTuning) -> Array:
    """The Student t's log density at one point, up to a constant."""
    # By substitution, since a native loop cannot call a library's solver.
    scores: list[Array] = []
    for place, offset in enumerate(point - tuning.centre):
        known = sum(tuning.scale[place, k] * score for k, score in enumerate(scores))
        scores.append((offset - known) / tuning.scale[place, place])
    distance = sum((score**2 for score in scores), jnp.zeros(()))
    return -(_FREEDOM + len(scores)) / 2 * jnp.log1p(distance / _FREEDOM)


def log_constant(tuning: ParticleTuning) -> Array:
    """That constant."""
    size = len(tuning.centre)
    gammas = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
    return gammas - size / 2 * math.log(_FREEDOM * math.pi) - jnp.log(jnp.diag(tuning.scale)).sum()


def proposed(key: Array, point: Array, tuning: ParticleTuning) -> tuple[Array, Array]:
    """A proposal, and the log of the chance of the way back over that of the way there."""
    size, tuning = len(point), ParticleTuning(*(jnp.asarray(each, float) for each in tuning))
    first, second = streams.uniforms(streams.from_key(key), jnp.arange(size + _FREEDOM // 2))
    step = (
        jnp.where(np.tri(size, dtype=bool), tuning.scale, 0) * streams.to_normal(first[:size])
    ).sum(1)
    chi_square = 2 * streams.to_exponential(first[size:]).sum()
    fresh = tuning.centre + step * jnp.sqrt(_FREEDOM / chi_square)
    walked = point + step * 2.8 / max(size, 1) ** 0.5 * _WALK_RANGE ** -second[0]
    is_walk = second[1] < tuning.walk_share
    log_ratio = log_proposal(point, tuning) - log_proposal(fresh, tuning)
    return jnp.where(is_walk, walked, fresh), jnp.where(is_walk, 0, log_ratio)


@jax.jit
def fitted(points: Array, weights: Array, before: ParticleTuning) -> ParticleTuning:
    """The proposal with the moments of weighted points, and a trace of the one `before`."""
    weights = weights / weights.sum()
    centre = weights @ points
    offsets = points - centre
    covariance = (offsets.T * weights) @ offsets + 1e-3 * before.scale @ before.scale.T
    scale = jnp.linalg.cholesky(covariance)
    is_sound = jnp.isfinite(scale).all()
    centre, scale = (
        jnp.where(is_sound, *each) for each in zip((centre, scale), before, strict=False)
    )
    return ParticleTuning(centre, scale, before.walk_share)


@jax.jit
def improved(info: Any, log_priors: Array, tuning: ParticleTuning) -> tuple[ParticleTuning, Array]:
    """A proposal nearer the posterior, from the info of draws of `tuning`, and how much nearer.

    The importance weights are raised to the highest power, up to 1, that leaves enough of them
    (Korba and Portier 2022). If too few filters lived, those that passed the most rows lead.
    """
    points, log_likelihoods = info.point, info.log_likelihood
    scores = log_likelihoods + log_priors - jax.vmap(log_proposal, (0, None))(points, tuning)
    is_alive, least = jnp.isfinite(scores), max(_EFFECTIVE_SHARE * len(points), 3 * points.shape[1])
    scores = jnp.where(is_alive, scores, -jnp.inf)

    def weights_at(power: Array) -> Array:
        return jnp.where(is_alive, jnp.exp(power * (scores - scores.max())), 0)

    def is_enough(log_power: Array) -> Array:
        weights = weights_at(jnp.exp(log_power))
        return weights.sum() ** 2 >= least * (weights**2).sum()

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return tuple(
            jnp.where(is_enough(middle), jnp.array([middle, ends[1]]), jnp.array([ends[0], middle]))
        )

    low, _ = lax.fori_loop(0, 20, halve, (jnp.full((), -40.0), jnp.zeros(())))
    has_enough = is_alive.sum() > least
    power = jnp.where(has_enough, jnp.where(is_enough(jnp.zeros(())), 1, jnp.exp(low)), 0)
    order = jnp.lexsort((info.so_far + log_priors, jnp.where(log_priors > -jnp.inf, info.rows, -1)))
    leads = jnp.argsort(order) >= len(points) - least
    weights = jnp.where(has_enough, weights_at(power), leads)
    return fitted(points, weights, tuning), power
