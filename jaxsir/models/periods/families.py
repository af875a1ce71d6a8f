"""The periods that can be fitted. A period is X / gamma, and X may have a shape parameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from jaxsir.models.periods import distributions, support
from jaxsir.numerics.packing import Packed, pack
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, enforce, is_traced, positive

Builder = Callable[[Any], dist.Distribution]


NAMED = ("exponential", "gamma", "weibull", "fixed")
_SHAPELESS = ("exponential", "fixed")
_MOST_STAGES = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """The law of X.

    Attributes:
        name: One of `NAMED`, or "custom".
        builder: A custom X as a function of the shape.
        given: A custom X with no shape.
        stages: The number of exponential stages that make up X, if few and fixed.
        given_mean: The mean of `given`, which may have taken quadrature to find.
    """

    name: str = field(metadata={"static": True})
    builder: Builder | None = field(default=None, metadata={"static": True})
    given: Packed | None = None
    stages: int | None = field(default=None, metadata={"static": True})
    given_mean: Any = None

    @property
    def has_shape(self) -> bool:
        """Whether X depends on a shape parameter."""
        return self.given is None and self.name not in _SHAPELESS

    def unit(self, shape: Any) -> dist.Distribution:
        """X, which is the period when gamma is 1."""
        if self.builder is not None:
            return self.builder(shape)
        return named_period(self.name, shape) if self.given is None else self.given.unpack()

    def periods(self, shape: Any, gamma: Any) -> dist.Distribution:
        """X / gamma, for an array of shapes and rates."""
        if self.name != "custom":
            return named_period(self.name, shape, gamma)
        unit = self.unit(shape)
        stretch = dist.transforms.AffineTransform(0 * gamma, 1 / gamma, dist.constraints.positive)
        return dist.TransformedDistribution(unit, stretch, validate_args=False)

    def mean(self, shape: Any) -> Any:
        """The mean of X."""
        if self.name in ("exponential", "fixed", "gamma"):
            return shape if self.name == "gamma" else 1.0
        return distributions.mean(self.unit(shape)) if self.given is None else self.given_mean

    def log_density_of_log(self, logs: Array, shape: Array) -> Array:
        """The log density of log X, in the precision of `logs`."""
        low = shape.astype(logs.dtype)
        if self.name in ("exponential", "gamma"):
            return low * logs - jnp.exp(logs) - gammaln(shape).astype(logs.dtype)
        if self.name == "weibull":
            return low * logs - jnp.exp(low * logs) + jnp.log(low)
        density = support.log_density(self.unit(shape), jnp.exp(logs))
        return jnp.where(density == -jnp.inf, density, density + logs).astype(logs.dtype)

    def draw(self, stream: Array, shape: Array, size: int) -> Array:
        """`size` independent draws of X."""
        if self.stages is None:
            return distributions.draw(stream, self.unit(shape), size)
        positions = jnp.arange(self.stages * size, dtype=jnp.int32).reshape(self.stages, size)
        return -jnp.log(streams.uniforms(stream, positions)[0].prod(0))


def family_of(period: str | dist.Distribution | Builder, known_shape: Any) -> Family:
    """The family that a user's `period` argument means."""
    if isinstance(period, str):
        _require_known(period)
        stages = 1 if period == "exponential" else None
        if period == "gamma" and isinstance(known_shape, float | int):
            stages = int(known_shape) if known_shape in range(1, _MOST_STAGES + 1) else None
        return Family(period, stages=stages)
    is_builder = callable(period) and not isinstance(period, dist.Distribution)
    example: Any = period(1.0 if known_shape is None else known_shape) if is_builder else period
    distributions.check_family(example)
    if example.batch_shape or not support.is_continuous(example):
        raise InputError(
            'period must be one continuous distribution. For a constant, use period="fixed".'
        )
    mean = distributions.mean(example)
    if not is_traced(mean) and not np.isfinite(mean):
        raise InputError(
            f"R0 needs the mean period, and this {type(example).__name__} has no finite mean, or "
            "none that can be found. Choose a period with a lighter tail."
        )
    if is_builder:
        return Family("custom", period)
    return Family("custom", None, pack(example), given_mean=jnp.asarray(mean, float))


def check_shape_is_given(has_shape: bool, is_given: bool) -> None:
    """Raise unless a shape is given for just those periods that have one."""
    if has_shape and not is_given:
        raise InputError("This period needs a shape. Pass --shape A (in Python, shape=A).")
    if is_given and not has_shape:
        raise InputError("This period has no shape. Use --period gamma or --period weibull.")


def unit_mean(name: str, shape: float | None) -> float:
    """The mean of X for a named period, which is the mean period times gamma."""
    _require_known(name)
    check_shape_is_given(name not in _SHAPELESS, shape is not None)
    if shape is None:
        return 1.0
    enforce([positive(shape, "shape")])
    try:
        return shape if name == "gamma" else math.gamma(1 + 1 / shape)
    except OverflowError:
        raise InputError(
            f"A Weibull shape of {shape:g} is too small: its mean overflows."
        ) from None


def named_period(name: str, shape: Any, gamma: Any = 1.0) -> dist.Distribution:
    """The distribution of X / gamma."""
    if name == "exponential":
        return dist.Exponential(gamma, validate_args=False)
    if name == "gamma":
        return dist.Gamma(shape, gamma, validate_args=False)
    if name == "weibull":
        return dist.Weibull(1 / gamma, shape, validate_args=False)
    return dist.Delta(1 / gamma, validate_args=False)


def _require_known(name: str) -> None:
    if name not in NAMED:
        raise InputError(f'There is no period called "{name}". Choose from {", ".join(NAMED)}.')
