"""Priors on any named parameters, and the coordinates in which those range over the whole line."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.models.observed.prior_text import read_prior
from jaxsir.models.periods import support
from jaxsir.models.priors import Prior
from jaxsir.numerics.packing import Packed, pack
from jaxsir.numerics.validation import InputError, one_number


def checked_prior(given: Any, name: str) -> dist.Distribution | float:
    """A proper prior with a density, or a number."""
    prior: Any = read_prior(given, name) if isinstance(given, str) else given
    if type(prior) is dist.Delta:
        prior = prior.v
    if not isinstance(prior, dist.Distribution):
        return float(one_number(prior, f"The prior on {name}"))
    if prior.batch_shape or prior.event_shape or not support.is_continuous(prior):
        raise InputError(
            f"The prior on {name} must be a continuous distribution of one number. For a count, "
            f"use round({name})."
        )
    is_gamma = type(prior) is dist.Gamma
    if type(prior) is dist.ImproperUniform or (is_gamma and prior.concentration * prior.rate <= 0):
        raise InputError(
            f"The prior on {name} is improper, and the particle method starts from draws of it. "
            "Give a proper one, such as a Gamma or a Uniform."
        )
    if support.is_composite(prior) and support.reaches_below_zero(prior):
        with jax.ensure_compile_time_eval():
            if not (support.onto_support(prior)(jnp.array([-1e4, 1e4])) < 0).any():
                raise InputError(
                    f"The prior on {name} is a mixture, and may then have only positive values. "
                    "Put it on a shifted parameter, and subtract the shift in derived."
                )
    return prior


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """The free parameters. A point has a coordinate for each, along its first axis."""

    names: tuple[str, ...] = field(metadata={"static": True})
    laws: tuple[Packed, ...]

    @classmethod
    def of(cls, priors: Mapping[str, dist.Distribution]) -> "Space":
        """The space of these priors, in their order."""
        return cls(tuple(priors), tuple(map(pack, priors.values())))

    @property
    def priors(self) -> dict[str, dist.Distribution]:
        """Each one's distribution."""
        return {name: law.unpack() for name, law in zip(self.names, self.laws, strict=True)}

    def values(self, point: Any) -> dict[str, Array]:
        """The parameters at a point, or at several."""
        laws = enumerate(self.priors.items())
        return {name: support.onto_support(law)(point[place]) for place, (name, law) in laws}

    def point(self, values: Mapping[str, Any]) -> Array:
        """The inverse of `values`."""
        inverses = {name: support.onto_support(law).inv for name, law in self.priors.items()}
        return jnp.array([back(jnp.asarray(values[n], float)) for n, back in inverses.items()])

    def log_density(self, point: Array) -> Array:
        """The prior's, over the coordinates."""
        total = jnp.zeros(point.shape[1:])
        for place, law in enumerate(self.priors.values()):
            onto = support.onto_support(law)
            value = onto(point[place])
            total += support.log_density(law, value)
            total += onto.log_abs_det_jacobian(point[place], value)
        # Rounding can put a value on the edge of its range, where a density may be infinite.
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def draw(self, key: Array, shape: tuple[int, ...] = ()) -> dict[str, Array]:
        """The parameters, drawn from their priors."""
        keys = jax.random.split(key, len(self.names))
        each = zip(self.names, self.laws, keys, strict=True)
        return {name: Prior(name, other=law).draw(own, shape) for name, law, own in each}

    def sample(self, count: int) -> dict[str, np.ndarray]:
        """The same fixed draws at every call. JAX would take seconds to compile the usual ones."""
        rng, drawn = np.random.default_rng(0), {}
        for place, (name, law) in enumerate(self.priors.items()):
            if (sampler := _ON_HOST.get(type(law))) is not None:
                drawn[name] = sampler(rng, jax.device_get(law), count)
            else:
                own = Prior(name, other=self.laws[place]).draw(jax.random.key(place), (count,))
                drawn[name] = np.asarray(own, float)
        return drawn

    def in_words(self) -> dict[str, str]:
        """Each prior, as it would be written."""
        return {name: _written(name, law) for name, law in self.priors.items()}


_ON_HOST = {
    dist.Gamma: lambda rng, law, n: rng.gamma(law.concentration, 1 / law.rate, n),
    dist.LogNormal: lambda rng, law, n: rng.lognormal(law.loc, law.scale, n),
    dist.Normal: lambda rng, law, n: rng.normal(law.loc, law.scale, n),
    dist.HalfNormal: lambda rng, law, n: abs(rng.normal(0, law.scale, n)),
    dist.Exponential: lambda rng, law, n: rng.exponential(1 / law.rate, n),
    dist.Beta: lambda rng, law, n: rng.beta(law.concentration1, law.concentration0, n),
    dist.Uniform: lambda rng, law, n: rng.uniform(law.low, law.high, n),
}


def _written(name: str, law: dist.Distribution) -> str:
    if type(law) not in _ON_HOST:
        return str(Prior(name, other=pack(law)))
    numbers = (f"{float(getattr(law, argument)):.6g}" for argument in law.arg_constraints)
    return f"{type(law).__name__}({', '.join(numbers)})"
