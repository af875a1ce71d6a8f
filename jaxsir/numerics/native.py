"""Compiling a whole loop into one native function on a CPU.

XLA dispatches each operation of a loop body separately, which costs far more than scalar work
does, unless the body touches under a kilobyte. Its flag for raising that limit applies to the
whole process and must be set before JAX starts. So we mark our own loops instead, with the
attributes that XLA's small-loop pass would set. An XLA that ignores them gives the same
results, more slowly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.typing import ArrayLike

from jaxsir.numerics.loops import Buffers, Scalars, buffered_while, in_lockstep

Result = TypeVar("Result")

# XLA aborts on some operations in such a function, such as a sort or a scatter, and a loop may
# hold a user's code. So a loop is marked only if all that it does is listed here.
_PRIMITIVES = """
    abs add add_any and argmax argmin asinh atan bitcast_convert_type broadcast_in_dim cbrt ceil
    clamp complex concatenate cond convert_element_type copy cos cosh cumsum custom_jvp_call
    custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2
    expm1 floor gather ge gt imag integer_pow iota is_finite jit le lgamma log log1p logistic lt max
    min mul mulhi ne neg nextafter not optimization_barrier or pad pow random_bits random_fold_in
    random_split random_unwrap random_wrap real reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xla_metadata_value xor
"""
_SUPPORTED = frozenset(_PRIMITIVES.split())


# From this many elements, XLA hands a reduction to a library that such a function cannot call.
LIBRARY_REDUCTION = 4096


def is_supported(jaxpr: Jaxpr) -> bool:
    """Whether XLA can compile `jaxpr` into one function."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        reduces = name.startswith(("reduce", "cum"))
        if name not in _SUPPORTED or (
            reduces and getattr(equation.invars[0].aval, "size", 0) >= LIBRARY_REDUCTION
        ):
            return False
        if not all(map(is_supported, jaxprs_in_params(equation.params))):
            return False
    return True


def native(function: Callable[..., Result], *carried: Any) -> Result:
    """`function(*carried)`: on a CPU, as one native function and, under `vmap`, lane by lane.

    `carried` must only be the first values of a loop whose length is unknown, and whose last
    values are returned. They are updated in place. Take every other input by closure.
    """
    if in_lockstep():
        return function(*carried)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*carried)
    inputs = traced.consts, jax.tree.leaves(carried)

    def plain(constants: list[Array], carry: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *carry)

    # XLA also aborts if a parameter of the function is unused. So the values that are only read
    # are returned too, and barriers keep any of them from being folded or pruned away.
    @jax.jit
    def kernel(constants: list[Array], carry: list[Array]) -> tuple[list[Array], list[Array]]:
        return lax.optimization_barrier((constants, plain(constants, carry)))

    def marked(constants: list[Array], carry: list[Array]) -> list[Array]:
        outputs = kernel(*lax.optimization_barrier((constants, carry)))
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(outputs)[1]

    usable = is_supported(traced.jaxpr) and all(map(np.size, jax.tree.leaves(inputs)))
    outputs = sequential_vmap(marked if usable else plain)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def computed_once(array: Array) -> Array:
    """`array`, held in memory. XLA would otherwise work it out again within each of its uses."""
    if in_lockstep() or array.size == 1:
        return array
    # Nothing is fused across a loop, even one that never runs.
    never = lax.optimization_barrier(False)
    return lax.while_loop(lambda _: never, lambda same: same + same, array)


def native_while(
    proceed: Callable[[Scalars], Array],
    body: Callable[[Scalars, Buffers, ArrayLike], tuple[Scalars, Buffers]],
    scalars: Scalars,
    buffers: Buffers,
) -> tuple[Scalars, Buffers]:
    """A `buffered_while` under `native`."""
    return native(partial(buffered_while, proceed, body), scalars, buffers)
