"""Sequential loops that run well on a CPU and on an accelerator.

The two want opposite things from one event loop. A CPU is fastest on one run at a time, with
the whole loop compiled into one function. An accelerator needs all runs in lockstep, with
large buffers kept out of the `select` that `vmap` puts on a loop's carry. The helpers here and
in `native` let one source serve both. Either form is correct on any device; only the speed
differs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

Scalars = TypeVar("Scalars")
Buffers = TypeVar("Buffers")
Tree = TypeVar("Tree")


def in_lockstep() -> bool:
    """Whether `vmap` should advance all lanes together."""
    return jax.default_backend() != "cpu"


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _reduce_over_lanes(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flag)), False


def buffered_while(
    proceed: Callable[[Scalars], Array],
    body: Callable[[Scalars, Buffers, ArrayLike], tuple[Scalars, Buffers]],
    scalars: Scalars,
    buffers: Buffers,
) -> tuple[Scalars, Buffers]:
    """A `lax.while_loop` whose cost per step does not depend on the size of `buffers`.

    `body(scalars, buffers, active)` also runs in lanes that have finished, where `active` is
    false. Their scalars are kept for them; it must leave their buffers alone, as `put` does.
    """
    if not in_lockstep():
        return lax.while_loop(lambda c: proceed(c[0]), lambda c: body(*c, True), (scalars, buffers))

    def masked_body(carry: tuple[Scalars, Buffers]) -> tuple[Scalars, Buffers]:
        active = proceed(carry[0])
        scalars, buffers = body(*carry, active)
        return choose(active, scalars, carry[0]), buffers

    return lax.while_loop(lambda c: _in_any_lane(proceed(c[0])), masked_body, (scalars, buffers))


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def get(buffer: Array, index: ArrayLike) -> Array:
    """Read one row. An index out of range reads the nearest row."""
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def put(buffer: Array, index: ArrayLike, value: ArrayLike, when: ArrayLike = True) -> Array:
    """Write one row in place, or, unless `when`, into the last row, which callers keep spare."""
    row = index if when is True else jnp.where(when, index, len(buffer) - 1)
    value = jnp.asarray(value, buffer.dtype)
    return lax.dynamic_update_index_in_dim(buffer, value, row, 0, allow_negative_indices=False)
