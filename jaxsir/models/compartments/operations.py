"""A rate's operations, and a way to work them out on numbers of another kind."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxsir.models.compartments.structure import Rate

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_POWERS = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}


def operations_of(rate: Rate, values: Sequence[Any]) -> ClosedJaxpr:
    """The operations. Given Python floats, their constants keep values beyond the range."""

    def function(*values: Any) -> Array:
        return jnp.asarray(rate.function(**dict(zip(rate.names, values, strict=True))), float)

    with np.errstate(over="ignore"):
        return jax.make_jaxpr(function)(*values)


def walk(
    traced: ClosedJaxpr,
    values: Sequence[Any],
    lift: Callable[[Any], Any],
    apply: Callable[..., Any],
) -> list[Any]:
    """The results, if `lift` reads each constant and `apply` lists each operation's results."""
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.invars, values, strict=True))
    known.update(zip(jaxpr.constvars, map(lift, traced.consts), strict=True))

    def read(name: Any) -> Any:
        return lift(name.val) if isinstance(name, Literal) else known[name]

    for step in jaxpr.eqns:
        operands = [read(name) for name in step.invars]
        if inner := _CALLS.get(step.primitive.name):
            results = walk(step.params[inner], operands, lift, apply)
        elif step.primitive.name == "cond":
            results = _walk_branches(step, operands, lift, apply)
        else:
            results = apply(step, *operands)
        known.update(zip(step.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _walk_branches(
    step: JaxprEqn, operands: list[Any], lift: Callable[[Any], Any], apply: Callable[..., Any]
) -> list[Any]:
    """A rate has no effects, so every branch of a `cond` may be taken, and one result selected."""
    index, *inputs = operands
    taken = [walk(branch, inputs, lift, apply) for branch in step.params["branches"]]
    results = []
    for out, cases in zip(step.outvars, zip(*taken, strict=True), strict=True):
        select = jax.make_jaxpr(lax.select_n)(step.invars[0].aval, *[out.aval] * len(cases))
        results += walk(select, [index, *cases], lift, apply)
    return results


def plainly(step: JaxprEqn, *operands: Any) -> list[Array]:
    """An operation's results, on ordinary numbers."""
    results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return results if step.primitive.multiple_results else [results]


def power_in(step: JaxprEqn) -> float | None:
    """The constant power to which an operation raises its operand, if it does."""
    name = step.primitive.name
    return step.params["y"] if name == "integer_pow" else _POWERS.get(name)


def is_real(value: Any) -> bool:
    """Whether it is a float, and not a count or a condition."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)
