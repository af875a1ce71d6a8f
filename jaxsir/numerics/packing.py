"""NumPyro distributions as well-behaved pytrees.

A distribution is already a pytree, with two faults for our use. Its parameters need not share
its batch shape, so `vmap` cannot slice it. And the order of its leaves changes from one process
to the next, so a function of it misses the persistent compilation cache.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, ExpandedDistribution, MixtureSameFamily

from jaxsir.numerics.validation import InputError, is_traced

Shape = tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A distribution whose leaves all start with the same batch axes, in a fixed order."""

    family: type[Distribution] = field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    parameters: dict[str, Any]

    def unpack(self, batch: Shape = ()) -> Distribution:
        """The distribution, given the batch axes that its leaves now have."""
        settings = dict(self.settings)
        settings["_batch_shape"] = batch + settings["_batch_shape"]
        parameters = jax.tree.map(
            lambda part: part.unpack(batch) if isinstance(part, Packed) else part,
            self.parameters,
            is_leaf=lambda part: isinstance(part, Packed),
        )
        return self.family.tree_unflatten(
            tuple(settings[name] for name in self.family.gather_pytree_aux_fields()),
            tuple(parameters[name] for name in self.family.gather_pytree_data_fields()),
        )


def broadcast(value: Any, shape: Shape) -> Any:
    """`broadcast_to`, with no copy and no compilation unless `value` is traced."""
    return (jnp if is_traced(value) else np).broadcast_to(value, shape)


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    """The shape that these named batch shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"The batch shapes do not broadcast together: {shapes}.") from None


def pack(distribution: Distribution, batch: Shape = ()) -> Packed:
    """Pack a distribution whose batch shape broadcasts to `batch`."""
    return _pack(distribution, batch, ())


def _pack(distribution: Distribution, batch: Shape, inner: Shape) -> Packed:
    """`inner` holds further batch axes that belong to one distribution, as a mixture's do."""
    if isinstance(distribution, ExpandedDistribution):
        return _pack(distribution.base_dist, batch, inner)
    family = type(distribution)
    values, auxiliary = distribution.tree_flatten()
    settings = dict(zip(family.gather_pytree_aux_fields(), auxiliary, strict=True))
    settings |= {"_batch_shape": inner, "_validate_args": False}

    def pack_part(name: str, part: Any) -> Any:
        if isinstance(part, Distribution):
            own = part.batch_shape[len(distribution.batch_shape) :]
            if (
                isinstance(distribution, MixtureSameFamily)
                and part is not distribution.mixing_distribution
            ):
                # The components may lack batch axes that the weights have.
                own = (distribution.mixture_size,)
            return _pack(part, batch, inner + own)
        event_axes = _event_axes(distribution, name)
        event = np.shape(part)[np.ndim(part) - event_axes :]
        return broadcast(part, batch + inner + event)

    parameters = {
        name: jax.tree.map(
            lambda part, name=name: pack_part(name, part),
            value,
            is_leaf=lambda part: isinstance(part, Distribution),
        )
        for name, value in zip(family.gather_pytree_data_fields(), values, strict=True)
    }
    return Packed(family, tuple(sorted(settings.items())), parameters)


def _event_axes(distribution: Distribution, name: str) -> int:
    try:
        return distribution.arg_constraints[name].event_dim
    except (KeyError, NotImplementedError, AttributeError):
        return 0
