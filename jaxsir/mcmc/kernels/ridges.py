"""Long steps along the ridges of a posterior with Gamma periods.

The data fix how fast an outbreak grew far better than what made it grow so. Longer periods do as
well with more hidden cases, or with a shorter latent period. Given the times, each of these is
pinned to within 1 / sqrt(n). But where incidence grows at a rate g, the periods that end at a given
time are Gamma(k, gamma + g), and the hidden cases have a law in closed form too. So these moves
carry every case from its law at one gamma to that at another, which lets steps be of any length.

`growth` is g at each recorded case, or one number for all. Any values give a correct kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import Info, Posterior, State, with_held_values
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.random import streams

# The hidden cases' formulas are 0 / 0 with no growth.
_LEAST_TILT = 1e-6
# Measured: with n recorded, the log of the number hidden strays from its ridge by this / sqrt(n).
_COUNT_STEP = 2.0


def has_ridges(posterior: Posterior) -> bool:
    """Whether the periods are of a kind that these moves suit, and gamma may move."""
    is_gamma = posterior.family.name in ("exponential", "gamma")
    return is_gamma and not posterior.priors.time_scale.is_fixed


@jax.jit
def update_latent_and_gamma(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    growth: ArrayLike = 0.0,
    step_size: ArrayLike = 0.3,
) -> tuple[State, Info]:
    """Take a random-walk step in the log odds of the latent share of the generation time.

    The generation time stays. In the logs of gamma and the latent period, that has no Jacobian.
    """
    normal, uniform = many_cases.normal_and_uniform(streams.from_key(key))
    odds, gain = state.latent * 2 * state.gamma / (state.shape + 1), jnp.exp(step_size * normal)
    faster = (1 + odds * gain) / (1 + odds)
    moved = state._replace(gamma=state.gamma * faster, latent=state.latent * gain / faster)
    factors = _stretches(state, moved, _by_slot(posterior, growth))
    moved = with_held_values(posterior, moved)
    proposal = many_cases.with_periods(posterior, state, moved, state.periods * factors)
    log_jacobian = jnp.where(state.is_infected, jnp.log(factors), 0).sum()
    return many_cases.accept_periods(uniform, posterior, state, proposal, log_jacobian)


@jax.jit
def update_gamma_and_hidden(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    growth: ArrayLike = 0.0,
    step_size: ArrayLike = 0.3,
) -> tuple[State, Info]:
    """Take a random-walk step in log gamma that scales the number of hidden cases with it.

    It is for an ongoing outbreak with no latent period. The last hidden cases go, or new ones come.
    """
    assert not posterior.priors.has_latent
    stream, slots = streams.from_key(key), jnp.arange(posterior.slots, dtype=jnp.int32)
    normal, uniform = many_cases.normal_and_uniform(stream)
    moved = state._replace(gamma=state.gamma * jnp.exp(step_size * normal))
    growth, end = _by_slot(posterior, growth), posterior.removals.end
    factors = jnp.where(posterior.is_recorded, _stretches(state, moved, growth), 1)
    old, new = (_HiddenLaw.of(each, growth[-1]) for each in (state, moved))

    # A count plus a uniform is a real number, which can be scaled, with the factor for a Jacobian.
    fraction, other = streams.uniforms(stream, jnp.int32(1))
    aside = jnp.minimum(_COUNT_STEP / jnp.sqrt(1.0 * posterior.count), step_size)
    more = new.per_removal / old.per_removal * jnp.exp(aside * streams.to_normal(other))
    hidden = jnp.floor(more * (posterior.infected(state) - posterior.count + fraction))
    was_hidden = many_cases.is_hidden(posterior, state)
    is_hidden = (slots < posterior.count + hidden) & ~posterior.is_recorded

    before = end - state.infection_times, state.periods
    ranks, units = old.standardised(*before)
    fresh_ranks, _ = streams.uniforms(stream, 2 + slots)
    fresh_units = streams.gammas(streams.substream(stream, 0), state.shape + 1, posterior.slots)
    ages, periods = new.ages_and_periods(
        jnp.where(was_hidden, ranks, fresh_ranks), jnp.where(was_hidden, units, fresh_units)
    )
    removals = jnp.where(posterior.is_recorded, state.removal_times, jnp.inf)
    infections = jnp.where(is_hidden, end - ages, removals - state.periods * factors)
    removals = jnp.where(is_hidden, end + (periods - ages), removals)
    proposal = posterior.with_times(with_held_values(posterior, moved), infections, removals)
    proposal = many_cases.keeping_pressure(posterior, state, proposal)

    correction = jnp.log(more) + jnp.log(factors).sum()
    correction += jnp.where(was_hidden, old.log_density(*before), 0).sum()
    correction -= jnp.where(is_hidden, new.log_density(ages, periods), 0).sum()
    correction = jnp.where(posterior.count + hidden <= posterior.slots, correction, -jnp.inf)
    return many_cases.accept_or_reject(uniform, posterior, state, proposal, correction)


class _HiddenLaw(NamedTuple):
    """Under steady growth, the age a and period D of a hidden case have density f(D) exp(-g a).

    With `tilt` = g / gamma and t = 1 + tilt * a / D, the density of t is a power, -(k + 1), and
    gamma t D is Gamma(k + 1, 1) whatever t is.
    """

    gamma: Array
    shape: Array
    tilt: Array

    @classmethod
    def of(cls, state: State, growth: Array) -> "_HiddenLaw":
        tilt = _tilted(state.gamma, growth) / state.gamma - 1
        return cls(state.gamma, state.shape, jnp.where(abs(tilt) < _LEAST_TILT, _LEAST_TILT, tilt))

    @property
    def per_removal(self) -> Array:
        """The number hidden, over the rate of removals."""
        return jnp.expm1(self.shape * jnp.log1p(self.tilt)) / (self.gamma * self.tilt)

    def _up_to(self, share: ArrayLike) -> Array:
        """In proportion to the chance that a / D is under `share`."""
        return -jnp.expm1(-self.shape * jnp.log1p(self.tilt * share))

    def standardised(self, ages: Array, periods: Array) -> tuple[Array, Array]:
        """Independent values that are uniform and Gamma(k + 1, 1) under this law."""
        ranks = self._up_to(ages / periods) / self._up_to(1.0)
        return ranks, self.gamma * (periods + self.tilt * ages)

    def ages_and_periods(self, ranks: Array, units: Array) -> tuple[Array, Array]:
        """The inverse of `standardised`."""
        excess = jnp.expm1(-jnp.log1p(-ranks * self._up_to(1.0)) / self.shape)
        periods = units / (self.gamma * (1 + excess))
        return periods * excess / self.tilt, periods

    def log_density(self, ages: Array, periods: Array) -> Array:
        growth = self.gamma * self.tilt
        of_periods = stats.gamma.logpdf(periods, self.shape, scale=1 / self.gamma)
        return of_periods - growth * ages - jnp.log(self._up_to(1.0) / growth)


def _by_slot(posterior: Posterior, growth: ArrayLike) -> Array:
    """Hidden cases and padding take that of the last recorded case."""
    cases = jnp.minimum(jnp.arange(posterior.slots), posterior.count - 1)
    return jnp.broadcast_to(jnp.asarray(growth, float), len(posterior.removal_times))[cases]


def _tilted(gamma: Array, growth: Array) -> Array:
    """About gamma + growth, but positive however fast the decline."""
    return jnp.where(growth > 0, gamma + growth, gamma**2 / (gamma + abs(growth)))


def _stretches(state: State, moved: State, growth: Array) -> Array:
    return _tilted(state.gamma, growth) / _tilted(moved.gamma, growth)
