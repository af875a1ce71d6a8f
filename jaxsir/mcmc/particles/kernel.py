"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A filter's estimate stands in for the likelihood. Since it is unbiased, the chain has the exact
posterior whatever the number of particles, as long as the current estimate is never refreshed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.data.observations import Observations
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.public import own_filter
from jaxsir.mcmc.particles.proposal import ParticleTuning, proposed
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams


class ParticleState(NamedTuple):
    """A point, and what one filter gave there: see `Pass`."""

    point: Any
    log_likelihood: Any
    path: Any
    last: Any
    hidden: Any


class ParticleInfo(NamedTuple):
    """Whether a proposal was accepted, where it was, and how its filter fared: see `Pass`.

    `so_far` is the log likelihood of the rows that it passed.
    """

    acceptance: Any
    point: Any
    log_likelihood: Any
    rows: Any
    so_far: Any
    status: Any


@jax.tree_util.register_pytree_node_class
class ParticlePosterior:
    """A model and its data, with the options of `likelihood.particle_filter`. It is a pytree.

    A state has a `point`, with a coordinate for each unknown that ranges over the whole line, the
    `log_likelihood` that was estimated there, and a hidden `path` with axes (row, compartment).
    """

    _filter: Any

    def __init__(
        self,
        model: ObservedModel,
        data: Observations,
        *,
        particles: int = 1024,
        method: str = "exact",
        step: ArrayLike | None = None,
    ) -> None:
        self._filter = own_filter(model, data, particles, method, step)

    def state_at(self, key: Array, values: Mapping[str, ArrayLike]) -> ParticleState:
        """A state to start from, given a value for each unknown."""
        model = self._filter.model
        return self._filtered(key, model._space.point(model._checked(values)))[0]

    def values(self, state: ParticleState) -> dict[str, Array]:
        """The unknowns, and all that is derived, at one state or at a stack of them."""
        model = self._filter.model
        known = model._all(model._space.values(jnp.moveaxis(state.point, -1, 0)))
        return {name: value for name, value in known.items() if name not in model._form.held}

    def _filtered(self, key: Array, point: Array, least: Any = -jnp.inf) -> tuple[Any, ...]:
        """With a log likelihood of `least` or less, the path is of no use."""
        values = self._filter.model._space.values(point)
        run = self._filter.run(streams.from_key(key), values, least=least)
        state = ParticleState(point, run.log_likelihood, run.path, run.last, run.hidden)
        return state, run.rows, run.shares.sum(where=jnp.isfinite(run.shares)), run.status

    def _blank(self) -> ParticleState:
        """A state that gives way to the first proposal whose filter lives."""
        point = jnp.zeros(len(self._filter.model._space.names))
        shapes = jax.eval_shape(self._filtered, jax.random.key(0), point)[0]
        blank = jax.tree.map(jnp.zeros_like, shapes)
        return blank._replace(log_likelihood=blank.log_likelihood - jnp.inf)

    def tree_flatten(self) -> tuple[tuple[Filter], None]:
        return (self._filter,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "ParticlePosterior":
        posterior = cls.__new__(cls)
        (posterior._filter,) = leaves
        return posterior


def posterior_by(made: Any) -> ParticlePosterior:
    """The posterior whose likelihood this filter, or what stands in for one, estimates."""
    return ParticlePosterior.tree_unflatten(None, [made])


@jax.jit
def update_particles(
    key: Array, state: ParticleState, *, posterior: ParticlePosterior, tuning: ParticleTuning
) -> tuple[ParticleState, ParticleInfo]:
    """Propose all the unknowns, with a fresh filter and its path.

    The info has the `acceptance`, and a `status` that is not 0 if a rate or a law failed at the
    proposal, which is then rejected.
    """
    move_key, filter_key, accept_key = jax.random.split(streams.dependable(key), 3)
    point, log_ratio = proposed(move_key, state.point, tuning)
    space, log_uniform = posterior._filter.model._space, jnp.log(jax.random.uniform(accept_key))
    before, prior = state.log_likelihood + space.log_density(state.point), space.log_density(point)
    least = jnp.where(before > -jnp.inf, log_uniform + before - prior - log_ratio, -jnp.inf)
    new, *fared = posterior._filtered(filter_key, point, least)
    accept = (new.log_likelihood > least) & (prior > -jnp.inf)
    info = ParticleInfo(accept.astype(float), point, new.log_likelihood, *fared)
    return choose(accept, new, state), info
