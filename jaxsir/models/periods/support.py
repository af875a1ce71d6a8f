"""The support and density of a NumPyro distribution that is made from others.

A transformed law declares whatever its last transform was told, and a mixture the support of its
first part. Neither need be the values that it takes, and outside those, `log_prob` is unchecked.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import logsumexp
from numpyro.distributions import transforms

from jaxsir.numerics.validation import is_traced

_COMPOSITE = (dist.TransformedDistribution, dist.FoldedDistribution, dist.MixtureGeneral)
_WRAPPERS = (dist.ExpandedDistribution, dist.MaskedDistribution)


def _unwrapped(law: dist.Distribution) -> dist.Distribution:
    return _unwrapped(law.base_dist) if isinstance(law, _WRAPPERS) else law


def declared(law: dist.Distribution) -> dist.constraints.Constraint:
    """The support that `law` declares. Some lose it when they pass through `jit`."""
    if type(law) is dist.Levy:
        return dist.constraints.greater_than(law.loc)
    return law.support or dist.constraints.positive


def is_composite(law: dist.Distribution) -> bool:
    """Whether the support of `law` must be found from its parts."""
    law = _unwrapped(law)
    if isinstance(law, dist.MixtureSameFamily):
        return is_composite(law.component_distribution)
    return type(law) in _COMPOSITE


def innermost(law: dist.Distribution) -> list[dist.Distribution]:
    """The laws that are transformed and mixed to make `law`."""
    law = _unwrapped(law)
    if isinstance(law, dist.MixtureSameFamily):
        return innermost(law.component_distribution)
    if isinstance(law, dist.MixtureGeneral):
        return [each for part in law.component_distributions for each in innermost(part)]
    return innermost(law.base_dist) if is_composite(law) else [law]


def is_continuous(law: dist.Distribution) -> bool:
    """Whether no part of `law` is discrete or constant."""
    return not any(
        type(part) is dist.Delta or declared(part).is_discrete for part in innermost(law)
    )


def onto_support(law: dist.Distribution) -> transforms.Transform:
    """A map from the whole line onto the values of `law`."""
    if type(law) is dist.TransformedDistribution:
        steps = _steps(law.transforms)
        is_folded = any(isinstance(step, transforms.AbsTransform) for step in steps)
        if not (is_folded or is_composite(law.base_dist)):
            return transforms.ComposeTransform([onto_support(law.base_dist), *steps])
    return dist.biject_to(dist.constraints.positive if is_composite(law) else declared(law))


def bounds(law: dist.Distribution) -> tuple[Any, Any]:
    """The least and greatest values of `law`, which may be infinite."""
    law = _unwrapped(law)
    if type(law) is dist.Delta:
        return law.v, law.v
    if isinstance(law, dist.MixtureSameFamily) and is_composite(law):
        parts = law.component_distribution
        low, high = (jnp.broadcast_to(end, parts.batch_shape) for end in bounds(parts))
        return low.min(-1), high.max(-1)
    if isinstance(law, dist.MixtureGeneral):
        lows, highs = zip(*map(bounds, law.component_distributions), strict=True)
        return reduce(jnp.minimum, lows), reduce(jnp.maximum, highs)
    if is_composite(law):
        return reduce(_image, _steps(law.transforms), bounds(law.base_dist))
    support = getattr(declared(law), "base_constraint", declared(law))
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    probes = -np.logspace(-30, 30, 61).reshape(-1, *[1] * len(law.batch_shape))
    return jnp.where(jnp.any(support(probes)), -np.inf, 0), np.inf


def _image(ends: tuple[Any, Any], transform: transforms.Transform) -> tuple[Any, Any]:
    """The ends of an interval after a transform. All but `abs` are monotonic."""
    first, second = (transform(jnp.asarray(end, float)) for end in ends)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    if isinstance(transform, transforms.AbsTransform):
        low = jnp.where((ends[0] < 0) & (ends[1] > 0), 0, low)
    if isinstance(transform, transforms.PowerTransform):
        # Of negative values, only an even power is sure to be a positive number.
        nearest = jnp.where(ends[1] > 0, 0, low)
        low = jnp.where(ends[0] < 0, jnp.where(transform.exponent % 2 == 0, nearest, -np.inf), low)
    return low, high


def reaches_below_zero(law: dist.Distribution) -> bool:
    """Whether `law` is known to have negative values."""
    with jax.ensure_compile_time_eval():
        low, _ = bounds(law)
    return not is_traced(low) and not np.all(np.asarray(low) >= 0)


def log_density(law: dist.Distribution, values: Array) -> Array:
    """`log_prob`, but `-inf` outside the support, where its derivative is 0 and not NaN."""
    law = _unwrapped(law) if isinstance(law, dist.ExpandedDistribution) else law
    if isinstance(law, dist.MixtureGeneral):
        parts = (log_density(part, values) for part in law.component_distributions)
        terms = jnp.stack(jnp.broadcast_arrays(*parts), -1)
        return _log_total(jax.nn.log_softmax(law.mixing_distribution.logits) + terms)
    if isinstance(law, dist.MixtureSameFamily) and is_composite(law):
        terms = log_density(law.component_distribution, values[..., None])
        return _log_total(jax.nn.log_softmax(law.mixing_distribution.logits) + terms)
    if type(law) not in _COMPOSITE:
        support = declared(law)
        inside = support(values)
        stand_in = support.feasible_like(jnp.broadcast_to(values, inside.shape))
        return jnp.where(inside, law.log_prob(jnp.where(inside, values, stand_in)), -jnp.inf)
    *earlier, last = _steps(law.transforms)
    base = law.base_dist
    if earlier:
        base = dist.TransformedDistribution(base, earlier, validate_args=False)
    if isinstance(last, transforms.AbsTransform):
        both = jnp.stack([log_density(base, sign * values) for sign in (1, -1)], -1)
        return jnp.where(values > 0, _log_total(both), -jnp.inf)
    low, high = lax.stop_gradient(bounds(law))
    inside = (values > low) & (values < high)
    margin = jnp.minimum(1, (high - low) / 2)
    values = jnp.where(inside, values, jnp.clip(1.0, low + margin, high - margin))
    before = last.inv(values)
    signs = (1, -1) if isinstance(last, transforms.PowerTransform) else (1,)
    density = _log_total(jnp.stack([log_density(base, sign * before) for sign in signs], -1))
    return jnp.where(inside, density - last.log_abs_det_jacobian(before, values), -jnp.inf)


def _steps(chain: list[transforms.Transform]) -> list[transforms.Transform]:
    return [
        step
        for each in chain
        for step in (
            _steps(each.parts) if isinstance(each, transforms.ComposeTransform) else [each]
        )
    ]


def _log_total(terms: Array) -> Array:
    some = (terms > -jnp.inf).any(-1, keepdims=True)
    return jnp.where(some[..., 0], logsumexp(jnp.where(some, terms, 0), -1), -jnp.inf)
