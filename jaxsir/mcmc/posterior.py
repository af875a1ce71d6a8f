"""What a chain samples, and where a chain is."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.likelihood import augmented
from jaxsir.likelihood.removals import Removals, capacity_for_infected, padded, removals_of
from jaxsir.models.periods.families import Builder, Family, check_shape_is_given, family_of
from jaxsir.models.priors import Priors, priors_of
from jaxsir.numerics.validation import InputError, Requirement, as_numbers, enforce, is_traced


class State(NamedTuple):
    """A point in the posterior, and what the next step needs to know of it.

    Build one with `initial_state` or `Posterior.state`. `beta`, `gamma` and `shape` may be
    changed with `_replace`. `exposure` and `sources` depend on the other fields, so change
    those with `Posterior.with_times`.

    Each array has an entry for each person infected, then padding: first the recorded cases, in
    order of their recorded times, then the hidden cases, who were not yet removed when
    observation ended.

    Attributes:
        infection_times: When each became infectious; `inf` for padding.
        removal_times: When each was removed or, for a hidden case, will be; `inf` for padding.
        exposure: The integral of S * I over the time observed.
        sources: The number infectious just before each was infected.
        marginal: A beta, a gamma and their marginal log likelihood, which `update_exact` keeps.
            If that was given the removal times, beta is multiplied by a mark of them.
    """

    beta: Array
    gamma: Array
    shape: Array
    latent: Array
    infection_times: Array
    removal_times: Array
    exposure: Array
    sources: Array
    marginal: Array

    @property
    def is_infected(self) -> Array:
        """Which entries are people, and not padding."""
        return jnp.isfinite(self.removal_times)

    @property
    def periods(self) -> Array:
        """Each person's infectious period; 0 for padding."""
        return jnp.where(self.is_infected, self.removal_times - self.infection_times, 0)


class Info(NamedTuple):
    """What a step did: the share of its proposals that it accepted."""

    acceptance: Array


@jax.tree_util.register_pytree_node_class
class Posterior:
    """Removal times, a period and priors. A pytree, so new data need no new compilation.

    Args:
        removal_times: The cases' recorded times, in any order, padded with `inf` at will. They
            may be traced. In single precision, shift them to start near 0.
        population: Everyone, the cases too.
        resolution, until: As for `jaxsir.Cases`, but times are exact by default.
        max_infected: With `until`, the posterior is that given at most this many infected so
            far. It sets the cost, so a population above 10,000 needs it. `fit` finds its own.
        period, shape, latent, priors: As for `jaxsir.fit`.

    Attributes:
        slots: The length of the arrays of a state.
    """

    removals: Removals
    population: Any
    max_infected: Any
    family: Family
    priors: Priors
    slots: int

    def __init__(
        self,
        removal_times: ArrayLike,
        population: ArrayLike,
        *,
        resolution: ArrayLike = 0,
        until: ArrayLike | None = None,
        max_infected: int | None = None,
        period: str | dist.Distribution | Builder = "exponential",
        shape: ArrayLike | str | None = None,
        latent: ArrayLike | str = 0.0,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.removals = removals_of(removal_times, resolution, until)
        self.population = as_numbers(population, "population").astype(float)
        possible = (self.count >= 1) & (self.count <= self.population)
        message = "The number of cases must be from 1 to the population"
        enforce([Requirement(possible, self.count, message)])
        self._set_capacity(capacity_for_infected(self.removals, self.population, max_infected))
        self.family = family_of(period, None if isinstance(shape, str) else shape)
        check_shape_is_given(self.family.has_shape, shape is not None)
        shape = 1.0 if shape is None else shape
        self.priors = priors_of(
            priors, shape=shape, latent=latent, ongoing=self.is_ongoing, unit_mean=self.family.mean
        )

    def _set_capacity(self, infected: int) -> None:
        self.slots, most = len(self.removal_times), self.count
        if self.is_ongoing:
            self.slots = max(self.slots, padded_length(infected))
            most = (jnp if is_traced(self.population) else np).minimum(self.population, infected)
        self.max_infected = most.astype(float)

    def with_max_infected(self, max_infected: int) -> "Posterior":
        """This posterior of an ongoing outbreak, with another `max_infected`."""
        other = copy.copy(self)
        other._set_capacity(capacity_for_infected(self.removals, self.population, max_infected))
        return other

    def with_removal_times(self, times: Array) -> "Posterior":
        """This posterior for other recorded times: as many, ascending, and on the same grid."""
        other = copy.copy(self)
        other.removals = self.removals._replace(
            times=times, count=jnp.isfinite(times).sum(dtype=jnp.int32)
        )
        other.max_infected = self.max_infected if self.is_ongoing else other.count.astype(float)
        return other

    def priors_in_words(self) -> dict[str, str]:
        """Each prior in use, by the name of what it is on."""
        in_use = True, True, self.family.has_shape, self.priors.has_latent
        return {p.on: str(p) for p, used in zip(self.priors.each, in_use, strict=True) if used}

    @property
    def removal_times(self) -> Any:
        """The recorded times, ascending. With a resolution, each is the start of its interval."""
        return self.removals.times

    @property
    def count(self) -> Any:
        """The number of recorded cases."""
        return self.removals.count

    @property
    def is_rounded(self) -> bool:
        """Whether removal times are known only to their intervals."""
        return self.removals.resolution is not None

    @property
    def is_ongoing(self) -> bool:
        """Whether there may be hidden cases."""
        return self.removals.end is not None

    @property
    def fixes_removals(self) -> bool:
        """Whether the data give every removal time."""
        return not (self.is_rounded or self.is_ongoing)

    @property
    def is_recorded(self) -> Array:
        """Which entries of a state are the recorded cases."""
        return jnp.arange(self.slots, dtype=jnp.int32) < self.count

    def state(
        self,
        *,
        beta: ArrayLike,
        gamma: ArrayLike,
        infection_times: ArrayLike,
        removal_times: ArrayLike | None = None,
        shape: ArrayLike | None = None,
        latent: ArrayLike | None = None,
    ) -> State:
        """The state with these values. Any that the data or the priors fix may be left out."""
        shape = self.priors.shape.value if shape is None else shape
        latent = self.priors.latent.value if latent is None else latent
        if shape is None or latent is None:
            raise InputError(
                "A state needs a value for a shape or latent period that is estimated."
            )
        if removal_times is None and not self.fixes_removals:
            raise InputError("With a resolution or until, a state needs removal_times.")
        beta, gamma, shape, latent = (jnp.asarray(v, float) for v in (beta, gamma, shape, latent))
        state = blank_state(self)._replace(beta=beta, gamma=gamma, shape=shape, latent=latent)
        return self.with_times(state, infection_times, removal_times)

    def with_times(
        self, state: State, infection_times: ArrayLike, removal_times: ArrayLike | None = None
    ) -> State:
        """`state` with new times, and all that depends on them and on `state.latent`."""
        if removal_times is not None:
            state = state._replace(removal_times=self._in_slots(removal_times))
        times = jnp.where(state.is_infected, self._in_slots(infection_times), jnp.inf)
        exposure, sources = augmented.exposure_and_sources(
            times,
            state.removal_times,
            self.population,
            state.latent,
            self.removals.end,
            in_order=self.fixes_removals,
        )
        return state._replace(infection_times=times, exposure=exposure, sources=sources)

    def _in_slots(self, times: ArrayLike) -> Array:
        values = jnp.asarray(times, float)
        if values.ndim != 1 or len(values) > self.slots:
            raise InputError(f"A state holds {self.slots} times, not an array of {values.shape}.")
        return padded(values, self.slots)

    def infected(self, state: State) -> Array:
        """The number ever infected: the recorded cases and the hidden ones."""
        return state.is_infected.sum(dtype=jnp.int32) if self.is_ongoing else self.count

    def mean_period(self, state: State) -> Array:
        """The mean of the period's distribution."""
        return self.family.mean(state.shape) / state.gamma

    def log_density(self, state: State) -> Array:
        """The unnormalised log posterior of the unknown times and the logs of the rest."""
        total = log_prior(self, state) + log_transmission(self, state) + log_periods(self, state)
        total += augmented.log_product_of(state.sources, state.is_infected)
        total += _log_chance_of_record(self, state)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def tree_flatten(self) -> tuple[tuple[Any, ...], int]:
        leaves = self.removals, self.population, self.max_infected, self.family, self.priors
        return leaves, self.slots

    @classmethod
    def tree_unflatten(cls, slots: int, leaves: tuple[Any, ...]) -> "Posterior":
        self = cls.__new__(cls)
        self.removals, self.population, self.max_infected, self.family, self.priors = leaves
        self.slots = slots
        return self


def padded_length(count: int) -> int:
    """One of a few lengths, which lets outbreaks share compiled programs and fills the vectors."""
    granule = max(8, 2 ** (count.bit_length() - 5))
    return granule * math.ceil(count / granule)


def blank_state(posterior: Posterior) -> State:
    """A state of the right shapes, with the recorded removal times and no other values."""
    number, array = jnp.full((), jnp.nan, float), jnp.full(posterior.slots, jnp.nan, float)
    recorded = padded(jnp.asarray(posterior.removal_times, float), posterior.slots)
    marginal = jnp.full(3, jnp.nan, float)
    return State(number, number, number, number, array, recorded, number, array, marginal)


def _log_chance_of_record(posterior: Posterior, state: State) -> Array:
    """Minus infinity unless the times agree with the data; else the ways to pick hidden cases."""
    (times, count, width, end), total = posterior.removals, jnp.zeros(())
    if width is not None:
        starts = padded(times, posterior.slots)
        inside = (state.removal_times >= starts) & (state.removal_times <= starts + width)
        total += jnp.where(jnp.all(inside | ~posterior.is_recorded), 0, -jnp.inf)
    if end is not None:
        slot = jnp.arange(posterior.slots, dtype=float)
        ways = jnp.log((1 - slot / posterior.population) / (slot - count + 1))
        straddles = (state.infection_times - state.latent <= end) & (state.removal_times >= end)
        ways = jnp.where(straddles & (slot < posterior.max_infected), ways, -jnp.inf)
        total += jnp.where(state.is_infected & ~posterior.is_recorded, ways, 0).sum()
    return total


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
    return (posterior.infected(state) - 1) * jnp.log(state.beta) - pressure


def log_periods(posterior: Posterior, state: State) -> Array:
    """The log density of the periods. Fixed periods have none: gamma decides them."""
    if posterior.family.name == "fixed":
        return jnp.zeros(())
    unit, scaled = posterior.family.unit(state.shape), state.gamma * state.periods
    density = augmented.log_density_of_periods(unit, scaled, state.is_infected)
    return density + posterior.infected(state) * jnp.log(state.gamma)
