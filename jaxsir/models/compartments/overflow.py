"""Rates whose value is ordinary, but whose parts may leave the range of floats.

In single precision `K^10 + I^10` overflows for K = 7000, and whatever is divided by it becomes 0.
A rate's operations are read in three ways. Bounds on their sizes clear most rates before a run,
and those cost nothing more. The others are watched as they run. Wherever a part is lost, they
are worked out again with each number's exponent held apart.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from jaxsir.models.compartments.operations import (
    COMPARISONS,
    is_real,
    operations_of,
    plainly,
    power_in,
    walk,
)
from jaxsir.models.compartments.structure import Rate
from jaxsir.numerics.validation import is_traced

# XLA may divide by multiplying by a reciprocal, so the range is kept clear of its ends.
_MARGIN = 4
# The length that bounds assume of an array that is summed or multiplied.
_MOST_TERMS = 8
_REDUCTIONS = ("reduce_sum", "cumsum", "reduce_prod", "cumprod", "dot_general")
_SAME_VALUE = ("convert_element_type", "broadcast_in_dim", "copy", "stop_gradient")
_SATURATING = ("tanh", "logistic", "erf", "erfc", "atan", "sign", "clamp")


class Size(NamedTuple):
    """Bounds on log2 of a value's size, unless it is 0, and whether it is signed or uses `t`."""

    least: float
    most: float
    signed: bool = False
    is_timed: bool = False


_ORDINARY = Size(-30, 30, True)


def size_of(value: Any) -> Size:
    """The bounds of some numbers. Traced ones are taken to be from 1e-9 to 1e9."""
    if is_traced(value):
        return _ORDINARY
    numbers = np.asarray(value, float)
    logs = np.log2(abs(numbers[(numbers != 0) & np.isfinite(numbers)]))
    least, most = (logs.min(), logs.max()) if logs.size else (0, 0)
    return Size(float(least), float(most), bool((numbers < 0).any()))


def _in_double(rate: Rate, shapes: Sequence[tuple[int, ...]]) -> ClosedJaxpr:
    """The operations, with constants that single precision would turn into infinity or 0."""
    with jax.enable_x64(True):
        return operations_of(rate, [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes])


@lru_cache(maxsize=1024)
def guarded(rate: Rate, sizes: tuple[Size, ...], dtype: np.dtype) -> Rate:
    """`rate`, marked if some part of it may be lost, for values of these sizes."""
    limits = np.finfo(dtype)
    constants: list[Size] = []
    parts: list[Size] = []
    loops: list[Jaxpr] = []

    def lift(value: Any) -> Size:
        constants.append(size_of(value))
        return constants[-1]

    def apply(step: JaxprEqn, *operands: Size) -> list[Size]:
        parts.extend(operands)
        loops.extend(jaxprs_in_params(step.params))
        size = _bounded(step, operands, limits.nmant + 1)
        if any(each.is_timed for each in operands):
            # The tail of a ramp or a spike in time leaves the range at once, and loses nothing.
            size = (Size(0, 0) if step.primitive.name == "exp" else size)._replace(is_timed=True)
        return [size] * len(step.outvars)

    def may_be_lost(size: Size) -> bool:
        return not limits.minexp + _MARGIN < size.least <= size.most < limits.maxexp - _MARGIN

    traced = operations_of(rate, [0.0] * len(rate.names))
    walk(traced, sizes, lift, apply)
    is_beyond = any(each.least < limits.minexp or each.most > limits.maxexp for each in constants)
    # A loop cannot be traced in one precision and run in another, and JAX would go on using an
    # array in the precision in which it was traced.
    is_wide = is_beyond and not (loops or traced.consts)
    return rate._replace(is_watched=any(map(may_be_lost, constants + parts)), is_wide=is_wide)


def _bounded(step: JaxprEqn, operands: Sequence[Size], digits: int) -> Size:
    name = step.primitive.name
    if name == "select_n":
        operands = operands[1:]
    if not operands or name in COMPARISONS:
        return Size(0, 0) if operands else _ORDINARY
    first, last, signed = operands[0], operands[-1], any(each.signed for each in operands)
    least, most = min(each.least for each in operands), max(each.most for each in operands)
    if (power := power_in(step)) is not None:
        low, high = sorted((power * least, power * most))
        return Size(low, high, signed)
    match name:
        case "mul":
            return Size(first.least + last.least, first.most + last.most, signed)
        case "div":
            return Size(first.least - last.most, first.most - last.least, signed)
        case "add" | "sub":
            signed |= name == "sub"
            return Size(least - digits * signed, np.logaddexp2(first.most, last.most), signed)
        case "pow" | "exp" | "expm1" | "exp2":
            base = first if name == "pow" else size_of(math.e)
            ends = [2 ** min(last.most, 99) * end for end in (base.least, 0, base.most)]
            ends += [-end for end in ends] * last.signed
            return Size(min(ends), max(ends), base.signed or name == "expm1")
        case "reduce_sum" | "cumsum":
            return Size(least - digits * signed, most + _MOST_TERMS, signed)
        case "reduce_prod" | "cumprod" | "dot_general":
            return Size(min(least, 0) * _MOST_TERMS, max(most, 0) * _MOST_TERMS + 1, signed)
        case "log":
            return Size(-digits, 10, True)
    if name in (*_SAME_VALUE, "abs", "neg", "min", "max", "select_n"):
        return Size(least, most, signed or name == "neg")
    return Size(min(least, _ORDINARY.least), max(most, _ORDINARY.most), True)


def value_of(rate: Rate, values: Sequence[Any]) -> Array:
    """The rate at these values of its names, element by element."""
    if not rate.is_watched:
        return jnp.asarray(rate.function(**dict(zip(rate.names, values, strict=True))), float)
    values = [jnp.asarray(value, float) for value in values]
    traced = (
        _in_double(rate, [v.shape for v in values]) if rate.is_wide else operations_of(rate, values)
    )

    def widely() -> Array:
        (result,) = walk(traced, [_lifted(value) for value in values], _lifted, _widely)
        return _joined(result)

    if rate.is_wide:
        return widely()
    losses = [jnp.zeros((), bool)]
    (plain,) = walk(traced, values, lambda constant: constant, partial(_watched, losses))
    lost = reduce(
        jnp.logical_or, (each if each.shape == plain.shape else each.any() for each in losses)
    )
    plain = jnp.asarray(plain, float)
    return lax.cond(lost.any(), lambda: jnp.where(lost, widely(), plain), lambda: plain)


def _watched(losses: list[Array], step: JaxprEqn, *operands: Any) -> list[Array]:
    """An operation's results. Where they overflowed or underflowed is added to `losses`."""
    results, name = plainly(step, *operands), step.primitive.name
    scales = name in ("mul", "div", "pow", "exp", "exp2") or power_in(step) is not None
    if (scales or name in ("add", "sub", "expm1", *_REDUCTIONS)) and is_real(results[0]):
        lost = ~(abs(results[0]) < 2.0 ** (jnp.finfo(results[0].dtype).maxexp - _MARGIN))
        if scales:
            lost |= reduce(jnp.logical_and, (each != 0 for each in operands), results[0] == 0)
        losses.append(lost)
    return results


class _Wide(NamedTuple):
    """`fraction * 2^exponent`. The exponent is a whole number, held as a float."""

    fraction: Array
    exponent: Array


_EXPONENT_OF_ZERO = -1e30


def _split(value: Any, exponent: Any = 0) -> _Wide:
    """`value * 2^exponent`, for a whole exponent."""
    fraction, more = jnp.frexp(value)
    total = jnp.where(jnp.isfinite(value), more.astype(float) + exponent, -_EXPONENT_OF_ZERO)
    return _Wide(fraction, jnp.where(value == 0, _EXPONENT_OF_ZERO, total))


def _lifted(value: Any) -> Any:
    if not is_real(value):
        return value if is_traced(value) else jnp.asarray(np.asarray(value).tolist())
    if is_traced(value):
        return _split(value)
    fraction, exponent = np.frexp(np.asarray(value, float))
    return _split(jnp.asarray(fraction, float), jnp.asarray(exponent, float))


def _joined(wide: _Wide) -> Array:
    """The nearest float. The power of two is made from its bits, so that it is exact."""
    limits = jnp.finfo(wide.fraction.dtype)
    bias = limits.maxexp - 1
    biased = jnp.clip(wide.exponent - 1, -bias, bias + 1).astype(f"int{limits.bits}") + bias
    power = lax.bitcast_convert_type(biased << limits.nmant, limits.dtype)
    return jnp.where(jnp.isnan(wide.exponent), jnp.nan, 2 * wide.fraction * power)


def _sum(first: _Wide, second: _Wide, sign: int) -> _Wide:
    top = jnp.maximum(first.exponent, second.exponent)
    left, right = (_joined(_Wide(each.fraction, each.exponent - top)) for each in (first, second))
    return _split(left + sign * right, top)


def _two_to(*powers: Array) -> _Wide:
    """2 to the sum of some powers, whose whole parts are kept from rounding the rest."""
    most = -_EXPONENT_OF_ZERO / 9
    held = [jnp.clip(each, -most, most) for each in powers]
    fraction = jnp.exp(math.log(2) * sum(each - jnp.floor(each) for each in held))
    return _split(jnp.where(sum(powers) > most, jnp.inf, fraction), sum(map(jnp.floor, held)))


def _power(base: _Wide, power: Array) -> _Wide:
    size = _two_to(power * base.exponent, power * jnp.log2(abs(base.fraction)))
    # The ordinary power knows the signs, and what 0, infinity and NaN give.
    is_special = (base.fraction == 0) | ~jnp.isfinite(base.fraction)
    unit = jnp.power(jnp.where(is_special, base.fraction, jnp.sign(base.fraction)), power)
    return _split(
        jnp.where(is_special, unit, unit * size.fraction), jnp.where(is_special, 0, size.exponent)
    )


def _chosen(condition: Array, if_true: _Wide, if_false: _Wide) -> _Wide:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _widely(step: JaxprEqn, *operands: Any) -> list[Any]:
    """An operation on `_Wide` numbers. One with no rule here is NaN if an operand is too large."""
    name = step.primitive.name
    if name == "convert_element_type" and not isinstance(operands[0], _Wide):
        kind = jax.dtypes.canonicalize_dtype(step.params["new_dtype"])
        return [_lifted(jnp.asarray(operands[0]).astype(kind))]
    if operands and isinstance(operands[-1], _Wide):
        result = _by_rule(step, *operands)
        if result is not None:
            return [result]
    plain = [_joined(each) if isinstance(each, _Wide) else each for each in operands]
    is_lost: Any = False
    for wide, value in zip(operands, plain, strict=True):
        if isinstance(wide, _Wide) and name not in _SATURATING:
            is_lost |= jnp.isinf(value) & jnp.isfinite(wide.fraction)

    def checked(result: Array) -> Any:
        where = is_lost if jnp.shape(is_lost) == result.shape else jnp.any(is_lost)
        if not is_real(result):
            return result
        overflows = jnp.isinf(result) & (name in _REDUCTIONS)
        return _split(jnp.where(where | overflows, jnp.nan, result))

    return [checked(result) for result in plainly(step, *plain)]


def _by_rule(step: JaxprEqn, *operands: Any) -> Any:
    name, first, last = step.primitive.name, operands[0], operands[-1]
    if name == "select_n" and len(operands) == 3:
        return _chosen(first, last, operands[1])
    if (power := power_in(step)) is not None:
        return _power(first, jnp.asarray(power, float))
    if name in (*COMPARISONS, "min", "max"):
        gap = _sum(first, last, -1).fraction
        gap = jnp.where((first.fraction == last.fraction) & jnp.isinf(last.fraction), 0, gap)
        if name in COMPARISONS:
            return plainly(step, gap, jnp.zeros_like(gap))[0]
        keeps_first = (gap < 0 if name == "min" else gap > 0) | jnp.isnan(first.fraction)
        return _chosen(keeps_first, first, last)
    match name:
        case "convert_element_type" if jnp.issubdtype(step.params["new_dtype"], jnp.floating):
            return first
        case "broadcast_in_dim" | "copy" | "stop_gradient":
            return _Wide(*(plainly(step, part)[0] for part in first))
        case "neg" | "abs":
            return _Wide(plainly(step, first.fraction)[0], first.exponent)
        case "mul":
            return _split(first.fraction * last.fraction, first.exponent + last.exponent)
        case "div":
            return _split(first.fraction / last.fraction, first.exponent - last.exponent)
        case "add" | "sub":
            return _sum(first, last, 1 if name == "add" else -1)
        case "pow":
            return _power(first, _joined(last))
        case "exp" | "exp2":
            return _two_to(_joined(first) / (math.log(2) if name == "exp" else 1))
        case "log":
            return _log(first)
        case "expm1" | "log1p":
            # Far from 0 the 1 is lost, and close to it either function is the identity.
            value = _joined(first)
            far = _log(first) if name == "log1p" else _two_to(value / math.log(2))
            near = _chosen(first.exponent < -64, first, _split(plainly(step, value)[0]))
            return _chosen(value > (2.0**64 if name == "log1p" else 64), far, near)
    return None


def _log(wide: _Wide) -> _Wide:
    near = jnp.clip(wide.exponent, -64, 64)
    rest = jnp.where(wide.fraction == 0, 0, wide.exponent - near) * math.log(2)
    return _split(jnp.log(_joined(_Wide(wide.fraction, near))) + rest)
