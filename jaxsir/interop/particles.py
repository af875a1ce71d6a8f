"""A particle filter as a site of a NumPyro model, and a kernel that is valid for it.

The filter's random numbers are a latent site of their own, so the model's density is an ordinary
function, and summing them out gives the true likelihood. The kernel proposes them afresh together
with everything else.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, potential_energy

from jaxsir.data.observations import Observations
from jaxsir.likelihood.particles.public import Filtered, particle_filter
from jaxsir.mcmc.particles.proposal import ParticleTuning, proposed
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError

_STARTS, _FIRST_SPREAD = 100, 0.2
# In warm-up, the moments forget all but about this share of the steps so far.
_MEMORY = 1 / 3


class _Seed(dist.Distribution):
    """Two random words."""

    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)

    def __init__(self) -> None:
        super().__init__(event_shape=(2,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.bits(key, (*sample_shape, 2), jnp.uint32)

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(jnp.shape(value)[:-1])


def observe(
    name: str,
    model: ObservedModel,
    data: Observations,
    values: Mapping[str, ArrayLike],
    *,
    particles: int = 1024,
    method: str = "exact",
    step: ArrayLike | None = None,
) -> Filtered:
    """Within a NumPyro model, condition on `data`. Sample that model with `ParticleMCMC`.

    It adds a factor called `name`, and a latent site with "_seed" added to that. The other
    arguments are those of `likelihood.particle_filter`, whose result is returned. So the model's
    own priors play no part, and its hidden path can be kept with `numpyro.deterministic`.
    """
    seed = numpyro.sample(f"{name}_seed", _Seed())
    if jnp.shape(seed) != (2,):
        raise InputError("observe cannot be in a plate. Call it once for each data set, in a loop.")
    options: dict[str, Any] = {"particles": particles, "method": method, "step": step}
    result = particle_filter(streams.to_key(seed), model, data, values, **options)
    numpyro.factor(name, result.log_likelihood)
    return result


class ParticleMCMCState(NamedTuple):
    """`z` has the seeds, and the other sites on the whole line. `failures` counts NaN densities."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    mean_accept_prob: Array
    failures: Array
    mean: Array
    covariance: Array
    rng_key: Array


class ParticleMCMC(MCMCKernel):
    """Particle marginal Metropolis-Hastings, as a kernel for `numpyro.infer.MCMC`.

    It updates all the sites at once, so it suits up to about ten numbers, all continuous. Each
    chain starts at the best of 100 draws of the priors, and learns its proposal in warm-up, which
    should have 1,000 steps or more.

    Args:
        model: A NumPyro model that calls `observe`.
    """

    sample_field = "z"
    default_fields = ("z", "failures")

    def __init__(self, model: Callable[..., Any]) -> None:
        if not callable(model):
            raise InputError("ParticleMCMC takes the NumPyro model, which is a function.")
        self.model, self._warmup = model, 0
        self._seeds: list[str] = []

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> ParticleMCMCState:
        """The first state, or one for each of a row of keys."""
        if init_params is not None:
            raise InputError("ParticleMCMC chooses its own start. Leave out init_params.")
        self._warmup, rng_key = num_warmup, streams.typed(rng_key)

        def drawn(key: Array) -> tuple[dict[str, Array], Array]:
            trace = handlers.trace(handlers.seed(self.model, key)).get_trace(
                *model_args, **model_kwargs
            )
            latent = {
                k: s for k, s in trace.items() if s["type"] == "sample" and not s["is_observed"]
            }
            self._seeds = [name for name, site in latent.items() if isinstance(site["fn"], _Seed)]
            z = {name: self._unconstrained(name, site) for name, site in latent.items()}
            return z, self._energy(z, model_args, model_kwargs)

        @jax.jit
        def first(key: Array) -> ParticleMCMCState:
            key, own = jax.random.split(key)
            tried, energies = lax.map(drawn, jax.random.split(own, _STARTS))
            best = jnp.where(jnp.isnan(energies), jnp.inf, energies).argmin()
            z = jax.tree.map(lambda leaf: leaf[best], tried)
            points = jax.vmap(lambda z: self._flat(z)[0])(tried)
            spread = _FIRST_SPREAD * jnp.subtract(*jnp.quantile(points, jnp.array([0.75, 0.25]), 0))
            none, zero = jnp.int32(0), jnp.zeros(())
            moments = points[best], jnp.diag(spread**2)
            return ParticleMCMCState(none, z, energies[best], zero, none, *moments, key)

        state = jax.vmap(first)(rng_key) if rng_key.ndim else first(rng_key)
        energy = state.potential_energy
        if not isinstance(energy, jax.core.Tracer) and not jnp.isfinite(energy).all():
            raise InputError(
                f"All the particles died at each of {_STARTS} draws of the priors. Raise "
                "particles, or narrow the priors. jaxsir.fit would name the row."
            )
        return state

    def _unconstrained(self, name: str, site: dict[str, Any]) -> Array:
        if name in self._seeds:
            return site["value"]
        if site["fn"].support.is_discrete:
            raise InputError(f'ParticleMCMC cannot update "{name}", which is discrete.')
        return dist.biject_to(site["fn"].support).inv(site["value"])

    def _flat(self, z: dict[str, Array]) -> tuple[Array, Callable[[Array], dict[str, Array]]]:
        return ravel_pytree({name: value for name, value in z.items() if name not in self._seeds})

    def _given_seeds(self, z: dict[str, Array]) -> tuple[Callable[..., Any], dict[str, Array]]:
        seeded = handlers.condition(self.model, {name: z[name] for name in self._seeds})
        return seeded, {name: value for name, value in z.items() if name not in self._seeds}

    def _energy(self, z: dict[str, Array], model_args: Any, model_kwargs: Any) -> Array:
        seeded, others = self._given_seeds(z)
        return potential_energy(seeded, model_args, model_kwargs, others)

    def sample(
        self, state: ParticleMCMCState, model_args: Any, model_kwargs: Any
    ) -> ParticleMCMCState:
        """One step, of each chain if there is a row of them."""
        if state.i.ndim:
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        key, move_key, accept_key, *keys = jax.random.split(state.rng_key, 3 + len(self._seeds))
        (point, unravel), is_warmup = self._flat(state.z), state.i < self._warmup
        ridge = 1e-4 * jnp.diag(jnp.diag(state.covariance))
        scale = jnp.linalg.cholesky(state.covariance + ridge)
        tuning = ParticleTuning(state.mean, scale, jnp.where(2 * state.i < self._warmup, 1.0, 0.5))
        proposal, log_ratio = proposed(move_key, point, tuning)
        z = unravel(proposal) | {
            k: _Seed().sample(own) for k, own in zip(self._seeds, keys, strict=True)
        }
        energy = self._energy(z, model_args, model_kwargs)
        chance = jnp.exp(jnp.minimum(state.potential_energy - energy + log_ratio, 0))
        accept = jax.random.uniform(accept_key) < chance
        accept |= jnp.isfinite(energy) & ~jnp.isfinite(state.potential_energy)
        z, kept = choose(accept, (z, energy), (state.z, state.potential_energy))
        offset = jnp.where(accept, proposal, point) - state.mean
        gain = is_warmup / (_MEMORY * state.i + 50)
        steps = jnp.where(is_warmup, state.i, state.i - self._warmup) + 1
        return ParticleMCMCState(
            state.i + 1,
            z,
            kept,
            state.mean_accept_prob + (accept - state.mean_accept_prob) / steps,
            state.failures + jnp.isnan(energy),
            state.mean + gain * offset,
            state.covariance + gain * (jnp.outer(offset, offset) - state.covariance),
            key,
        )

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        """From a state's `z` to the sites' values, with the deterministic ones and no seeds."""

        def constrained(z: dict[str, Array]) -> dict[str, Array]:
            seeded, others = self._given_seeds(z)
            return constrain_fn(seeded, model_args, model_kwargs, others, return_deterministic=True)

        return constrained

    def get_diagnostics_str(self, state: ParticleMCMCState) -> str:
        """For the progress bar."""
        return f"accepted {jnp.mean(state.mean_accept_prob):.2f}, failed {jnp.sum(state.failures)}"
