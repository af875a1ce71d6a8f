"""What a chain samples, and where a chain is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.likelihood import augmented
from jaxsir.models.families import Builder, Family, check_shape_is_given, family_of
from jaxsir.models.priors import Priors, priors_of
from jaxsir.numerics.checks import InputError, Requirement, as_numbers, enforce, is_traced


class State(NamedTuple):
    """A point in the posterior, and what the next step needs to know of it.

    Build one with `initial_state` or `Posterior.state`. `beta`, `gamma` and `shape` may be
    changed with `_replace`. `exposure` and `sources` depend on the other fields, so change
    those with `Posterior.with_times`.

    Attributes:
        infection_times: When each case became infectious, in order of removal; `inf` for padding.
        exposure: The integral of S * I over time.
        sources: The number infectious just before each case was infected.
        marginal: A beta, a gamma and their marginal log likelihood, which `update_exact` keeps.
    """

    beta: Array
    gamma: Array
    shape: Array
    latent: Array
    infection_times: Array
    exposure: Array
    sources: Array
    marginal: Array


class Info(NamedTuple):
    """What a step did: the share of its proposals that it accepted."""

    acceptance: Array


@jax.tree_util.register_pytree_node_class
class Posterior:
    """Removal times, a period and priors. A pytree, so new data need no new compilation.

    Args:
        removal_times: The cases' exact times, in any order, padded with `inf` at will. They may
            be traced. In single precision, shift them to start near 0.
        population: Everyone, the cases too.
        period, shape, latent, priors: As for `jaxsir.fit`.

    Attributes:
        removal_times: The times, ascending.
        count: The number of cases.
    """

    removal_times: Any
    count: Any
    population: Any
    family: Family
    priors: Priors

    def __init__(
        self,
        removal_times: ArrayLike,
        population: ArrayLike,
        *,
        period: str | dist.Distribution | Builder = "exponential",
        shape: ArrayLike | str | None = None,
        latent: ArrayLike | str = 0.0,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        times = as_numbers(removal_times, "removal_times").astype(float)
        if times.ndim != 1:
            raise InputError(f"removal_times must have one axis, but has shape {times.shape}.")
        self.removal_times = (jnp if is_traced(times) else np).sort(times)
        self.count = (times < np.inf).sum(dtype=np.int32)
        self.population = as_numbers(population, "population").astype(float)
        possible = (self.count >= 1) & (self.count <= self.population)
        enforce(
            [
                Requirement(times > -np.inf, times, "Each removal time must be a number or inf"),
                Requirement(
                    possible, self.count, "The number of cases must be from 1 to the population"
                ),
            ]
        )
        self.family = family_of(period, None if isinstance(shape, str) else shape)
        check_shape_is_given(self.family.has_shape, shape is not None)
        self.priors = priors_of(priors, shape=1.0 if shape is None else shape, latent=latent)

    @property
    def is_case(self) -> Array:
        """Which entries are cases, and not padding."""
        return jnp.isfinite(self.removal_times)

    def state(
        self,
        *,
        beta: ArrayLike,
        gamma: ArrayLike,
        infection_times: ArrayLike,
        shape: ArrayLike | None = None,
        latent: ArrayLike | None = None,
    ) -> State:
        """The state with these values. A shape or latent period that is fixed may be left out."""
        shape = self.priors.shape.value if shape is None else shape
        latent = self.priors.latent.value if latent is None else latent
        if shape is None or latent is None:
            raise InputError(
                "A state needs a value for a shape or latent period that is estimated."
            )
        beta, gamma, shape, latent = (jnp.asarray(v, float) for v in (beta, gamma, shape, latent))
        state = blank_state(self)._replace(beta=beta, gamma=gamma, shape=shape, latent=latent)
        return self.with_times(state, infection_times)

    def with_times(self, state: State, infection_times: ArrayLike) -> State:
        """`state` with new infection times, and all that depends on them and on `state.latent`."""
        times = jnp.where(self.is_case, jnp.asarray(infection_times, float), jnp.inf)
        exposure, sources = augmented.exposure_and_sources(
            times, jnp.asarray(self.removal_times), self.population, state.latent
        )
        return state._replace(infection_times=times, exposure=exposure, sources=sources)

    def periods(self, state: State) -> Array:
        """Each case's infectious period; 0 for padding."""
        return jnp.where(self.is_case, self.removal_times - state.infection_times, 0)

    def mean_period(self, state: State) -> Array:
        """The mean of the period's distribution."""
        return self.family.mean(state.shape) / state.gamma

    def log_density(self, state: State) -> Array:
        """The unnormalised log posterior of the infection times and the logs of the rest."""
        total = log_prior(self, state) + log_transmission(self, state) + log_periods(self, state)
        total += augmented.log_product_of(state.sources, self.is_case)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.removal_times, self.count, self.population, self.family, self.priors), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "Posterior":
        self = cls.__new__(cls)
        self.removal_times, self.count, self.population, self.family, self.priors = leaves
        return self


def blank_state(posterior: Posterior) -> State:
    """A state of the right shapes, with no values."""
    number, array = (
        jnp.full((), jnp.nan, float),
        jnp.full(len(posterior.removal_times), jnp.nan, float),
    )
    return State(number, number, number, number, array, number, array, jnp.full(3, jnp.nan, float))


def quantities(posterior: Posterior, state: State) -> dict[str, Array]:
    """Everything that a prior may be placed on."""
    mean_period = posterior.mean_period(state)
    return {
        "beta": state.beta,
        "gamma": state.gamma,
        "mean_period": mean_period,
        "R0": state.beta * mean_period,
        "1/mean_period": 1 / mean_period,
        "shape": state.shape,
        "latent": state.latent,
    }


def with_held_values(posterior: Posterior, state: State) -> State:
    """`state` with beta and gamma set as any fixed priors demand."""
    time_scale, transmission = posterior.priors.time_scale, posterior.priors.transmission
    if time_scale.is_fixed:
        state = with_quantity(posterior, state, time_scale.on, time_scale.value)
    if transmission.is_fixed:
        state = with_quantity(posterior, state, transmission.on, transmission.value)
    return state


def with_quantity(posterior: Posterior, state: State, name: str, value: ArrayLike) -> State:
    """`state` with beta or gamma changed so that the named quantity equals `value`."""
    value, unit_mean = jnp.asarray(value, float), posterior.family.mean(state.shape)
    if name in ("beta", "R0"):
        return state._replace(beta=value if name == "beta" else value * state.gamma / unit_mean)
    gamma = {"gamma": value, "mean_period": unit_mean / value, "1/mean_period": unit_mean * value}
    return state._replace(gamma=gamma[name])


def log_prior(posterior: Posterior, state: State) -> Array:
    """The log prior density of the logs of the parameters."""
    values, each = quantities(posterior, state), posterior.priors.each
    return sum((prior.log_density(values[prior.on]) for prior in each), jnp.zeros(()))


def log_transmission(posterior: Posterior, state: State) -> Array:
    """The terms of the log likelihood that hold beta."""
    pressure = state.beta * state.exposure / posterior.population
    return (posterior.count - 1) * jnp.log(state.beta) - pressure


def log_periods(posterior: Posterior, state: State) -> Array:
    """The log density of the periods. Fixed periods have none: gamma decides them."""
    if posterior.family.name == "fixed":
        return jnp.zeros(())
    unit, scaled = posterior.family.unit(state.shape), state.gamma * posterior.periods(state)
    density = augmented.log_density_of_periods(unit, scaled, posterior.is_case)
    return density + posterior.count * jnp.log(state.gamma)
