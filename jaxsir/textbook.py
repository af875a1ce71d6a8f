"""The three simulators of the SIR model as a textbook gives them, with no tuning.

They are for reading, and the tests hold `jaxsir.simulate` to them in law. Each is a pure function
for `jit` and `vmap`, in which only `population` must be fixed. For speed, use `jaxsir.simulate`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax, random
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.numerics.validation import all_hold

__all__ = ["Outcome", "exponential_periods", "fixed_periods", "gamma_periods"]


class Outcome(NamedTuple):
    """Everyone ever infected, the time of the last removal, and the most infectious at once.

    An impossible argument raises a `ValueError` or, if it is traced, gives -1, NaN and -1.
    """

    final_size: Array
    duration: Array
    peak: Array


class _State(NamedTuple):
    key: Array
    time: Any
    susceptible: Any
    infectious: Any
    peak: Any
    removal_times: Any = None


def exponential_periods(
    key: Array, population: int, beta: ArrayLike, gamma: ArrayLike, initial: ArrayLike = 1
) -> Outcome:
    """Gillespie's direct method, for cases that are removed at rate `gamma`."""

    def next_event(now: _State) -> _State:
        key, wait_key, choice_key = random.split(now.key, 3)
        infection_rate = beta * (now.susceptible / population) * now.infectious
        total_rate = infection_rate + gamma * now.infectious
        time = now.time + random.exponential(wait_key) / total_rate
        is_infection = random.uniform(choice_key) < infection_rate / total_rate
        return _after(now, key, time, is_infection)

    model = SIR(population, beta, dist.Exponential(gamma), initial=initial)
    return _outcome(model, lax.while_loop(_anyone_infectious, next_event, _start(key, model)))


def fixed_periods(
    key: Array, population: int, beta: ArrayLike, length: ArrayLike, initial: ArrayLike = 1
) -> Outcome:
    """Cases are removed `length` after their infection, and so in the order of infection."""

    def next_event(now: _State) -> _State:
        key, wait_key = random.split(now.key)
        infection_rate = beta * (now.susceptible / population) * now.infectious
        infection_time = now.time + random.exponential(wait_key) / infection_rate
        cases = population - now.susceptible
        removal_time = now.removal_times[cases - now.infectious]
        # If the removal comes first, the wait is thrown away, for it has no memory.
        is_infection = infection_time < removal_time
        time = jnp.where(is_infection, infection_time, removal_time)
        # This entry is for the next case, so it is written again until there is one.
        now = now._replace(removal_times=now.removal_times.at[cases].set(time + length))
        return _after(now, key, time, is_infection)

    model = SIR(population, beta, dist.Delta(length), initial=initial)
    first = _start(key, model)._replace(removal_times=jnp.full(population + 1, length, float))
    return _outcome(model, lax.while_loop(_anyone_infectious, next_event, first))


def gamma_periods(
    key: Array,
    population: int,
    beta: ArrayLike,
    shape: ArrayLike,
    gamma: ArrayLike,
    initial: ArrayLike = 1,
) -> Outcome:
    """Each case has a Gamma(`shape`, `gamma`) period, so the next removal must be searched for."""

    def next_event(now: _State) -> _State:
        key, wait_key = random.split(now.key)
        infection_rate = beta * (now.susceptible / population) * now.infectious
        infection_time = now.time + random.exponential(wait_key) / infection_rate
        leaver, newcomer = now.removal_times.argmin(), population - now.susceptible
        is_infection = infection_time < now.removal_times[leaver]
        time = jnp.where(is_infection, infection_time, now.removal_times[leaver])
        person = jnp.where(is_infection, newcomer, leaver)
        due = jnp.where(is_infection, time + periods[person], jnp.inf)
        now = now._replace(removal_times=now.removal_times.at[person].set(due))
        return _after(now, key, time, is_infection)

    model = SIR(population, beta, dist.Gamma(shape, gamma), initial=initial)
    key, period_key = random.split(key)
    periods = model.period.sample(period_key, (population,))
    due = jnp.where(jnp.arange(population) < model.initial, periods, jnp.inf)
    first = _start(key, model)._replace(removal_times=due)
    return _outcome(model, lax.while_loop(_anyone_infectious, next_event, first))


def _start(key: Array, model: SIR) -> _State:
    cases = jnp.where(all_hold(model._requirements()), model.initial, 0).astype(int)
    return _State(key, jnp.zeros(()), model.population - cases, cases, cases)


def _anyone_infectious(now: _State) -> Array:
    return now.infectious > 0


def _after(now: _State, key: Array, time: Array, is_infection: Array) -> _State:
    infectious = now.infectious + jnp.where(is_infection, 1, -1)
    peak = jnp.maximum(now.peak, infectious)
    return _State(key, time, now.susceptible - is_infection, infectious, peak, now.removal_times)


def _outcome(model: SIR, end: _State) -> Outcome:
    valid = all_hold(model._requirements())
    figures = (model.population - end.susceptible, -1), (end.time, jnp.nan), (end.peak, -1)
    return Outcome(*(jnp.where(valid, value, blank) for value, blank in figures))
