"""The options of a simulation, checked once for `simulate` and `ensemble` alike."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.models import sir
from jaxsir.models.sir import SIR
from jaxsir.numerics.checks import (
    InputError,
    Requirement,
    all_hold,
    as_numbers,
    enforce,
    non_negative,
    require_key,
    whole_number,
)
from jaxsir.simulation.results import Save
from jaxsir.simulation.tally import Limits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """What to save and when to stop."""

    save: Save
    until: Any
    max_events: int | None = field(metadata={"static": True})

    @property
    def limits(self) -> Limits:
        """The limits, as the event loops take them."""
        until = None if self.until is None else jnp.asarray(self.until, float)
        return Limits(until, self.max_events)

    def most_events(self, population: int) -> int:
        """A bound on the events of a run: each person is infected and removed at most once."""
        return 2 * population if self.max_events is None else min(2 * population, self.max_events)


def checked_request(
    key: Array, model: SIR, save: Save | None, until: Any, max_events: int | None
) -> Request:
    """Gather the options, and raise for any argument that is known to be bad."""
    require_key(key)
    if not isinstance(model, SIR):
        raise InputError(f"model must be a jaxsir.SIR, not {model!r:.60}.")
    save = Save() if save is None else save
    if not isinstance(save, Save):
        raise InputError(f"save must be like jaxsir.Save(events=True), not {save!r:.60}.")
    if save.times is not None:
        save = replace(save, times=as_numbers(save.times, "Save.times"))
        if save.times.ndim != 1:
            raise InputError(f"Save.times must have one axis, but has shape {save.times.shape}.")
    if until is not None:
        until = as_numbers(until, "until")
        if until.ndim:
            raise InputError("until must be one number. For several, use jax.vmap on simulate.")
    if max_events is not None:
        max_events = whole_number(max_events, "max_events", 0, 2**31 - 1)
    request = Request(save, until, max_events)
    enforce(_requirements(model, request))
    _require_in_range((model, request))
    return request


def _require_in_range(tree: Any) -> None:
    """Raise for a number that JAX's working precision would turn into infinity or zero."""
    limits = jnp.finfo(jax.dtypes.canonicalize_dtype(float))
    rule = (
        f"Each number must be within the range of {limits.bits}-bit numbers (change the unit of "
        "time, or set JAX_ENABLE_X64=1)"
    )
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray) and leaf.dtype == np.float64:
            size = np.abs(leaf)
            lost = ((size > limits.max) & (size < np.inf)) | ((size > 0) & (size < limits.tiny))
            enforce([Requirement(~lost, leaf, rule)])


def is_valid(model: SIR, request: Request) -> Array:
    """Whether one run can go ahead: the same checks, for values that were traced."""
    return all_hold(_requirements(model, request))


def _requirements(model: SIR, request: Request) -> Iterator[Requirement]:
    yield from sir.requirements(model)
    if request.until is not None:
        yield Requirement(request.until >= 0, request.until, "until must be 0 or more")
    if (times := request.save.times) is not None:
        yield non_negative(times, "Each of Save.times")
        message = "Save.times must ascend, so no step between them may be negative"
        yield Requirement(times[1:] >= times[:-1], times[1:] - times[:-1], message)
