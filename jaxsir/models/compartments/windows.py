"""How far an approximate method may step before it must look at the time again."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsir.models.compartments import intervals
from jaxsir.models.compartments.intervals import Interval
from jaxsir.models.compartments.jumps import Counts
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.compartments.operations import is_real, operations_of, plainly, walk
from jaxsir.models.compartments.structure import Rate
from jaxsir.numerics.loops import choose


def next_after(time: Array) -> Array:
    """The least normal float above a time of 0 or more."""
    return jnp.maximum(_from_bits(_bits(time) + 1), jnp.finfo(time.dtype).tiny)


def steady_until(
    model: CompartmentModel,
    counts: Counts,
    window: Interval,
    tolerance: Array | float | None = None,
) -> Array:
    """The first time in the window at which a rate steps, or else its end.

    With a `tolerance`, it is also the first at which a rate has drifted by that share of itself,
    unless the events that this could add are fewer than its square.
    """
    start = window.low

    def is_steady(time: Array) -> Array:
        span = Interval(start, time)
        changed = [each.is_inside for each in model._each_rate(intervals.switch, counts, span)]
        if tolerance is not None:
            lows = model._each_rate(intervals.lowest, counts, span)
            for low, high in zip(lows, model._highest(counts, *span), strict=True):
                drift = high - jnp.maximum(low, 0)
                changed.append((drift > tolerance * low) & (drift * (time - start) > tolerance**2))
        return ~reduce(jnp.logical_or, changed)

    return _first_failure(is_steady, window)


def next_landmark(model: CompartmentModel, counts: Counts, window: Interval) -> Array:
    """The first time in the window at which a rate steps or may turn, or else its end.

    A pulse, however low or narrow, has a part that changes sign at its top or on its flanks.
    """

    def is_plain(time: Array) -> Array:
        switches = model._each_rate(intervals.switch, counts, Interval(window.low, time))
        before, after = (
            jnp.array(jax.tree.leaves(model._each_rate(_sides, counts, each)))
            for each in (window.low, time)
        )
        return ~jnp.array([each.is_inside for each in switches]).any() & (before == after).all()

    return _first_failure(is_plain, window)


def _sides(rate: Rate, values: Sequence[Any]) -> list[Array]:
    """The sign of each part of a rate, the choice of each `min` or `max`, and each wave's phase."""
    sides: list[Array] = [jnp.zeros(())]

    def apply(step: JaxprEqn, *operands: Any) -> list[Array]:
        results, name = plainly(step, *operands), step.primitive.name
        found = [each < 0 for each in results if is_real(each)]
        if name in ("min", "max"):
            found.append(operands[0] < operands[1])
        if name in ("sin", "cos"):
            found.append(jnp.floor(jnp.nan_to_num(operands[0]) / math.pi + (name == "sin") / 2))
        sides.extend(side for each in found for side in jnp.ravel(each).astype(float))
        return results

    if rate.is_timed:
        walk(operations_of(rate, values), values, lambda constant: constant, apply)
    return sides


def _first_failure(holds_until: Callable[[Array], Array], window: Interval) -> Array:
    start, end = window

    # Floats of one sign are in the order of their bits, so this ends at two neighbours.
    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + (high - low) // 2
        halved = choose(holds_until(_from_bits(middle)), (middle, high), (low, middle))
        return choose(high - low > 1, halved, ends)

    ends = jnp.where(holds_until(end), _bits(end), _bits(start)), _bits(end)
    _, high = lax.while_loop(lambda ends: jnp.any(ends[1] - ends[0] > 1), halve, ends)
    return jnp.minimum(jnp.maximum(_from_bits(high), next_after(start)), end)


def shift(model: CompartmentModel, counts: Counts, time: Array) -> Array:
    """0, with the gradient of `time` by the model's parameters, if a rate steps at it."""

    def level(model: CompartmentModel, start: Array) -> Array:
        switches = model._each_rate(intervals.switch, counts, Interval(start, time))
        return reduce(lambda found, each: choose(each.is_inside, each, found), switches).level

    before = _from_bits(_bits(time) - 1)
    _, slope = jax.jvp(lambda at: level(lax.stop_gradient(model), at), [before], [jnp.ones(())])
    moved = level(model, before)
    return (lax.stop_gradient(moved) - moved) / jnp.where(slope == 0, jnp.inf, slope)


def _bits(time: Array) -> Array:
    return lax.bitcast_convert_type(jnp.abs(time), f"int{8 * time.dtype.itemsize}")


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, f"float{8 * bits.dtype.itemsize}")
