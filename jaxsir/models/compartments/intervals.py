"""What a rate may do over a window of time, by interval arithmetic on its operations.

The bounds hold over the whole window, however narrow a spike in it may be. They can be loose, as
for `t - t`, but they close in on the rate as the window shrinks. NaN means that none is known.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxsir.models.compartments import overflow
from jaxsir.models.compartments.operations import (
    COMPARISONS,
    is_real,
    operations_of,
    plainly,
    power_in,
    walk,
)
from jaxsir.models.compartments.structure import TIME, Rate

_STEPPED = ("floor", "ceil", "round", "sign")
# None of these falls as any of its operands rises.
_RISING = """
    add asinh atan broadcast_in_dim cbrt clamp concatenate convert_element_type copy cumsum erf exp
    exp2 expm1 logistic max min reduce_max reduce_min reduce_sum reshape sinh slice squeeze stack
    stop_gradient tanh
"""
_WRAPPING = "abs add convert_element_type cumsum integer_pow mul neg reduce_sum square sub"
_BITWISE = ("and", "or", "reduce_and", "reduce_or")
_FALLING = ("neg", "not", "erfc")
_LEAST_OPERAND = {"log": 0.0, "log1p": -1.0, "sqrt": 0.0}


class Interval(NamedTuple):
    """Bounds on a value. For a condition, whether it must and may hold."""

    low: Any
    high: Any


class Switch(NamedTuple):
    """Whether an operation may jump within the window, and the level whose crossing makes it."""

    is_inside: Array
    level: Array


class UnboundedError(Exception):
    """A function of the time uses an operation that has no rule here."""


def highest(rate: Rate, values: Sequence[Any]) -> Array:
    """An upper bound on a rate, where the value of the time is an `Interval`."""
    return _bound("high", rate, values)


def lowest(rate: Rate, values: Sequence[Any]) -> Array:
    """A lower bound, likewise."""
    return _bound("low", rate, values)


def switch(rate: Rate, values: Sequence[Any]) -> Switch:
    """A switch that is inside the window, if any is."""
    found = Switch(jnp.zeros((), bool), jnp.zeros(()))
    shape = jnp.broadcast_shapes(*(jnp.shape(_interval(each).low) for each in values))
    for is_inside, level in _walked(rate, values)[1] if rate.is_timed else []:
        if is_inside.shape != shape:
            is_inside, level = is_inside.any(), jnp.where(is_inside, level, 0).sum()
        found = Switch(found.is_inside | is_inside, jnp.where(is_inside, level, found.level))
    return found


def _bound(side: str, rate: Rate, values: Sequence[Any]) -> Array:
    if not rate.is_timed:
        return overflow.value_of(rate, values)

    def function(_end: Array, **named: Any) -> Array:
        named[TIME] = Interval(named[TIME], _end)
        return getattr(_walked(rate, list(named.values()))[0], side)

    # The bound is a formula like the rate, and its parts can overflow in the same way.
    bound = rate._replace(function=function, names=(*rate.names, "_end"))
    end = values[rate.names.index(TIME)].high
    return overflow.value_of(bound, [*(_interval(each).low for each in values), end])


def _walked(rate: Rate, values: Sequence[Any]) -> tuple[Interval, list[Switch]]:
    switches: list[Switch] = []

    def apply(step: JaxprEqn, *operands: Any) -> list[Any]:
        if not any(isinstance(each, Interval) for each in operands):
            return plainly(step, *operands)
        bounds = [_interval(each) for each in operands]
        result = _by_rule(step, switches, *bounds)
        return [_unwrapped(step, result, bounds)]

    traced = operations_of(rate, [_interval(each).low for each in values])
    return _interval(walk(traced, values, lambda constant: constant, apply)[0]), switches


def _unwrapped(step: JaxprEqn, result: Interval, operands: list[Interval]) -> Interval:
    """`result`, or the whole range of its integers if it may have wrapped round."""
    name, kinds = step.primitive.name, [jnp.result_type(e.low) for e in (operands[0], result)]
    if name not in _WRAPPING.split() or not all(jnp.issubdtype(k, jnp.integer) for k in kinds):
        return result
    kind = kinds[1]
    floats = [Interval(*(jnp.asarray(end, float) for end in each)) for each in operands]
    true = floats[0] if name == "convert_element_type" else _by_rule(step, [], *floats)
    least, most = (jnp.array(end, kind) for end in (jnp.iinfo(kind).min, jnp.iinfo(kind).max))
    wraps = (true.low < 0.999 * least) | (true.high > 0.999 * most)
    return _unless(wraps, result, least, most)


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _spanning(*values: Array) -> Interval:
    return Interval(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


def _unless(condition: Array, usual: Interval, low: Any, high: Any) -> Interval:
    return Interval(jnp.where(condition, low, usual.low), jnp.where(condition, high, usual.high))


def _by_rule(step: JaxprEqn, switches: list[Switch], *operands: Interval) -> Interval:
    name, first, last = step.primitive.name, operands[0], operands[-1]

    def function(*values: Any) -> Array:
        return plainly(step, *values)[0]

    def noted(result: Interval, level: Array) -> Interval:
        if is_real(level):
            switches.append(Switch(result.low != result.high, level))
        return result

    ends = [function(*each) for each in zip(*operands, strict=True)]
    nearest_zero = jnp.clip(jnp.zeros_like(first.low), first.low, first.high)
    if name == "convert_element_type" and ends[0].dtype == bool:
        return _spanning(*ends, function(nearest_zero))
    is_truncation = name == "convert_element_type" and jnp.issubdtype(ends[0].dtype, jnp.integer)
    if name in _STEPPED or is_truncation:
        return noted(Interval(*ends), first.low)
    if name in _RISING.split() or (name in _BITWISE and ends[0].dtype == bool):
        return Interval(*ends)
    if name in _FALLING:
        return Interval(*reversed(ends))
    if name in _LEAST_OPERAND:
        return Interval(function(jnp.maximum(first.low, _LEAST_OPERAND[name])), ends[1])
    if name in COMPARISONS:
        # This is how `isnan` is written, and a NaN is found where the rate is evaluated.
        if step.invars[0] is step.invars[1]:
            return _spanning(*ends)
        return noted(_compared(name, function, first, last), first.low * 1 - last.low * 1)
    if (power := power_in(step)) is not None:
        return _power(lambda base, _: function(base), first, Interval(power, power))
    match name:
        case "sub":
            return Interval(function(first.low, last.high), function(first.high, last.low))
        case "mul":
            return _spanning(*(_product(a, b) for a in first for b in last))
        case "div" if is_real(ends[0]):
            return _quotient(first, last)
        case "abs" | "cosh":
            return _spanning(*ends, function(nearest_zero))
        case "pow":
            return _power(function, first, last)
        case "sin" | "cos":
            return _wave(first, _spanning(*ends), math.pi / 2 * (name == "sin"))
        case "rem" if last.low is last.high:
            turns = Interval(*(jnp.trunc(each / last.low) for each in first))
            noted(turns, first.low / last.low)
            wraps, size = (turns.low != turns.high) | (ends[0] > ends[1]), abs(last.low)
            return _unless(wraps, Interval(*ends), jnp.where(first.low < 0, -size, 0), size)
        case "select_n" if len(operands) == 3:
            sides = zip(*operands[1:], strict=True)
            return _spanning(*(function(which, *side) for side in sides for which in first))
    raise UnboundedError(
        f"applies {name} to the time, so it cannot be bounded. Use arithmetic, powers, exp, log, "
        "sin, cos, tanh, rounding, %, comparisons, minimum, maximum and where."
    )


def _compared(name: str, holds: Callable[..., Array], left: Interval, right: Interval) -> Interval:
    corners = _spanning(holds(left.low, right.high), holds(left.high, right.low))
    overlap = (left.low <= right.high) & (right.low <= left.high)
    if name == "eq":
        return Interval(corners.low, overlap)
    return Interval(~overlap, corners.high) if name == "ne" else corners


def _product(first: Array, second: Array) -> Array:
    """An infinite end is never reached, so 0 times it is 0."""
    is_zero = ((first == 0) & jnp.isinf(second)) | ((second == 0) & jnp.isinf(first))
    return jnp.where(is_zero, 0, first * second)


def _quotient(top: Interval, bottom: Interval) -> Interval:
    def ratio(above: Array, below: Array) -> Array:
        return jnp.where((above == 0) | jnp.isinf(below), 0, above / below)

    bottom = Interval(*map(_plus_zero, bottom))
    corners = _spanning(*(ratio(above, below) for above in top for below in bottom))
    has_pole = (bottom.low < 0) & (bottom.high >= 0) & ((top.low != 0) | (top.high != 0))
    return _unless(has_pole, corners, -jnp.inf, jnp.inf)


def _plus_zero(value: Array) -> Array:
    """1 / -0.0 is minus infinity, which would hide a pole at the end of a window."""
    return jnp.where(value == 0, jnp.zeros_like(value), value)


def _power(function: Callable[..., Array], base: Interval, power: Interval) -> Interval:
    """Only a whole power takes a negative base. One that varies may give either sign."""
    is_constant, (low, high) = jnp.equal(*power), map(_plus_zero, base)
    is_whole, alternates = (
        is_constant & (power.low == jnp.round(power.low)),
        ~is_constant & (low < 0),
    )
    has_pole = (power.low < 0) & (low < 0) & (high >= 0)
    nearest = _plus_zero(jnp.clip(jnp.zeros_like(low), low, high))
    bases = jnp.where(is_whole | alternates, low, jnp.maximum(low, 0)), high, nearest
    sizes = (jnp.where(alternates, abs(each), each) for each in bases)
    corners = _spanning(*(function(each, end) for each in sizes for end in power))
    corners = _unless(alternates, corners, -corners.high, corners.high)
    return _unless(has_pole, corners, -jnp.inf, jnp.inf) if is_real(low) else corners


def _wave(angle: Interval, ends: Interval, crest: float) -> Interval:
    def reaches(phase: float) -> Array:
        low, high = ((each - phase) / (2 * math.pi) for each in angle)
        return jnp.ceil(low) <= high

    return Interval(
        jnp.where(reaches(crest + math.pi), -1, ends.low), jnp.where(reaches(crest), 1, ends.high)
    )
