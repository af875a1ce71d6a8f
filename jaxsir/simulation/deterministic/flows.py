"""A compartment model's ODE. Its state is the counts, then the cases and the events so far."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.models.compartments import intervals, windows
from jaxsir.models.compartments.intervals import Interval
from jaxsir.models.compartments.model import CompartmentModel

# The solution never stops. It counts as over once, at its present rates, fewer events than this
# would come in as long again. An outflow also fades over the last so much of a person.
NEGLIGIBLE = 1e-7
# Where rates change in time, the faintest trace of infection can start another wave.
_FAINTEST = 1e-25


def changes_of(model: CompartmentModel) -> np.ndarray:
    """What each transition adds to the state."""
    return np.array([(*change, 1) for change in model._structure.changes], float)


def start_of(model: CompartmentModel) -> Array:
    """The state at time 0."""
    counts, structure = jnp.array(list(model.initial.values()), float), model._structure
    return jnp.append(
        counts, jnp.array([counts[np.r_[structure.infected + structure.removed]].sum(), 0])
    )


def _allowed(model: CompartmentModel, present: Array) -> Array:
    is_used = changes_of(model)[:, :-2] < 0
    return jnp.where(is_used, jnp.minimum(present / NEGLIGIBLE, 1), 1).min(1)


@jax.jit
def rates(model: CompartmentModel, time: Array, state: Array) -> Array:
    """Each transition's rate."""
    present = jnp.where(state < 0, 0, state)[:-2]
    allowed = _allowed(model, present)
    written, when_empty = (
        jnp.stack(model._formulas(list(each), time))
        for each in (present, jnp.where(present < NEGLIGIBLE, 0, present))
    )
    # Only what would still flow from an empty compartment fades. Most rates vanish by themselves.
    fading = (1 - allowed) * jnp.clip(jnp.nan_to_num(when_empty), 0, jnp.maximum(written, 0))
    return jnp.where(allowed > 0, written - fading, jnp.where(written == 0, written, 0))


@jax.jit
def rate_to_come(model: CompartmentModel, time: Array, state: Array) -> Array:
    """The most that the total rate could be from now on, in this state."""
    if not model._structure.is_timed:
        return rates(model, time, state).sum()
    present, later = jnp.maximum(state[:-2], 0), Interval(time, jnp.full_like(time, jnp.inf))
    highest = jnp.stack(model._each_rate(intervals.highest, list(present), later))
    return jnp.where((allowed := _allowed(model, present)) > 0, allowed * highest, 0).sum()


def negligible(model: CompartmentModel) -> float:
    """The number of events to come below which the solution is over."""
    return _FAINTEST if model._structure.is_timed else NEGLIGIBLE


def absolute_tolerance(model: CompartmentModel, usual: float) -> float:
    """A solver's, which must be finer than any count that matters."""
    return _FAINTEST * 1e-5 if model._structure.is_timed else usual


@jax.jit
def next_stop(model: CompartmentModel, time: Array, until: Array) -> Array:
    """How far a solver may go with no risk of striding over a step or a pulse."""
    if not model._structure.is_timed:
        return until
    return windows.next_landmark(model, _filled(model), Interval(time, until))


def shift(model: CompartmentModel, stop: Array) -> Array:
    """0, with the gradient of a stop's time, if a rate steps there."""
    return windows.shift(model, _filled(model), stop)


def _filled(model: CompartmentModel) -> tuple[Array, ...]:
    """Counts at which no rate is hidden by an empty compartment."""
    return tuple(jnp.maximum(start_of(model)[:-1], np.abs(changes_of(model)).max()))
