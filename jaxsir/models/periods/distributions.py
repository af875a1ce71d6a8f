"""Infectious periods: checking and drawing from any positive NumPyro distribution."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaincc

from jaxsir.models.periods import quadrature, support
from jaxsir.numerics.packing import Packed, pack
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, Requirement, positive

_MOST_REJECTIONS = 100_000
_GAMMA_REJECTIONS = 64
_BISECTIONS = 64

_POSITIVE_PARAMETERS: dict[type, tuple[str, ...]] = {
    dist.Exponential: ("rate",),
    dist.Gamma: ("concentration", "rate"),
    dist.Weibull: ("scale", "concentration"),
    dist.Delta: ("v",),
}


def check_family(period: Any, name: str = "period") -> None:
    """Raise unless `period` is a distribution over single, non-negative numbers."""
    if not isinstance(period, dist.Distribution):
        raise InputError(
            f"{name} must be a NumPyro distribution, not {period!r:.60}. Use dist.Exponential"
            "(gamma) for the Markov model, or dist.Delta(length) for a fixed period."
        )
    if period.event_shape:
        raise InputError(f"{name} must be one number for each case, not {period.event_shape}.")
    while isinstance(period, dist.ExpandedDistribution):
        period = period.base_dist
    if type(period) in _POSITIVE_PARAMETERS:
        return
    if any(isinstance(part, dist.ImproperUniform) for part in support.innermost(period)):
        raise InputError(f"{name} cannot be improper. Use dist.Uniform(low, high), or another.")
    if support.reaches_below_zero(period):
        raise InputError(
            f"{name} must be positive, but this {type(period).__name__} distribution can be "
            "negative. Truncate it at zero, or choose another."
        )


def mean(period: dist.Distribution) -> Any:
    """The mean, by quadrature if NumPyro has no formula. NaN if neither finds it."""
    if type(period) is dist.TransformedDistribution and all(
        type(step) is dist.transforms.AffineTransform for step in period.transforms
    ):
        return dist.transforms.ComposeTransform(period.transforms)(mean(period.base_dist))
    # NumPyro gives NaN for a truncated Cauchy, even between two bounds.
    if not any(
        isinstance(getattr(p, "base_dist", None), dist.Cauchy) for p in support.innermost(period)
    ):
        with suppress(NotImplementedError):
            return period.mean
    return quadrature.means(pack(period, period.batch_shape), period.batch_shape)


def requirements(period: dist.Distribution, role: str = "period") -> Iterator[Requirement]:
    """What the parameters of `period` must satisfy."""
    family = type(period).__name__
    if type(period) in _POSITIVE_PARAMETERS:
        for name in _POSITIVE_PARAMETERS[type(period)]:
            label = "length" if name == "v" else name
            yield positive(getattr(period, name), f"The {family} {role}'s {label}")
        return
    for name, value in period.get_args().items():
        constraint = period.arg_constraints[name]
        if not dist.constraints.is_dependent(constraint) and constraint.event_dim == 0:
            message = f"The {family} {role}'s {name} must satisfy {constraint}"
            yield Requirement(constraint(value), value, message)


def draw(stream: Array, period: dist.Distribution, size: int) -> Array:
    """`size` independent periods."""
    if type(period) is dist.Gamma:
        return streams.gammas(stream, period.concentration, size) / period.rate
    if type(period) is dist.Weibull:
        return _weibull(streams.exponentials(stream, 0, size), period.scale, period.concentration)
    return jnp.asarray(period.sample(streams.to_key(stream), (size,)), float)


def _weibull(hazards: Array, scale: Array, concentration: Array) -> Array:
    return scale * jnp.exp(jnp.log(hazards) / concentration)


def is_fixed(period: Packed) -> bool:
    """Whether every draw is the same."""
    return period.family is dist.Delta


def candidates(stream: Array, period: Packed, size: int) -> Array:
    """`size` rows of periods, with a stream and a period for each lane.

    A negative one was rejected, and is to be passed over. One that is NaN cannot be used.
    """
    given = period.parameters
    if is_fixed(period):
        return jnp.broadcast_to(given["v"].astype(float), (size, stream.shape[1]))
    if period.family is dist.Gamma:
        draws = streams.gamma_candidates(stream, given["concentration"].astype(float), size)
        return jnp.where(draws < 0, -1, draws / given["rate"])
    if period.family is dist.Exponential:
        return streams.exponential_rows(stream, size) / given["rate"]
    if period.family is dist.Weibull:
        return _weibull(streams.exponential_rows(stream, size), **given)
    draws = jax.vmap(lambda one, law: draw(one, law.unpack(), size), (1, 0), 1)(stream, period)
    return jnp.where(are_usable(draws), draws, jnp.nan)


def draw_remaining(stream: Array, period: dist.Distribution, ages: Array) -> Array:
    """The time still to go for cases that have been infectious for `ages`.

    It is NaN for an age that the period cannot reach, or reaches too rarely to be drawn.
    """
    uniform, _ = streams.uniforms(stream, jnp.arange(len(ages)))
    if type(period) is dist.Delta:
        return jnp.where(ages <= period.v, period.v - ages, jnp.nan)
    if type(period) is dist.Exponential:
        return -jnp.log(uniform) / period.rate
    if type(period) is dist.Weibull:
        hazard = (ages / period.scale) ** period.concentration - jnp.log(uniform)
        whole = period.scale * hazard ** (1 / period.concentration)
    elif type(period) is dist.Gamma:
        # Rejection is far cheaper, so invert the tail only for those that it leaves.
        easy = _reject_shorter(stream, period, ages, _GAMMA_REJECTIONS)

        def invert() -> Array:
            hard = _invert_gamma_tail(period.concentration, ages * period.rate, uniform)
            return jnp.where(jnp.isnan(easy), hard / period.rate, easy)

        whole = lax.cond(jnp.isnan(easy).any(), invert, lambda: easy)
    else:
        whole = _reject_shorter(stream, period, ages, _MOST_REJECTIONS)
    # Rounding may put a draw a hair below its age.
    return jnp.maximum(whole - ages, 0)


def are_usable(lengths: Array) -> Array:
    """Which drawn periods are numbers, and not negative."""
    # XLA takes `max(x, 0) >= 0` and the like to be true, even of NaN.
    return ~jnp.isnan(lengths) & (lengths >= 0)


def _invert_gamma_tail(shape: Array, ages: Array, uniform: Array) -> Array:
    """Solve P(X > x) = uniform * P(X > age) by bisection, which stays accurate in the tail."""
    tail = uniform * gammaincc(shape, ages)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_low = gammaincc(shape, middle) > tail
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    beyond_any_draw = jnp.maximum(ages, shape) + 10 * jnp.sqrt(shape) + 50
    _, high = lax.fori_loop(0, _BISECTIONS, halve, (ages, beyond_any_draw))
    return jnp.where(tail > 0, high, jnp.nan)


def _reject_shorter(stream: Array, period: dist.Distribution, ages: Array, most: int) -> Array:
    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, kept = carry
        fresh = draw(streams.substream(stream, attempts), period, len(ages))
        return attempts + 1, jnp.where(kept < ages, fresh, kept)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < most) & jnp.any(carry[1] < ages)

    _, kept = lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(ages, -jnp.inf)))
    return jnp.where(kept < ages, jnp.nan, kept)
