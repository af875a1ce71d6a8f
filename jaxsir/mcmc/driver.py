"""Running kernels: the `lax.scan` driver, and ways to combine steps.

A step is any function `step(key, state) -> (state, info)`. Bind a kernel to its posterior with
`jax.tree_util.Partial`, which is a pytree, and the data stay out of the compiled program.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, require_key, whole_number

ChainState = TypeVar("ChainState")
Step = Callable[[Array, Any], tuple[Any, Any]]


def run(
    key: Array,
    step: Step,
    state: ChainState,
    steps: int,
    *,
    start: ArrayLike = 0,
    keep: Callable[[Any, Any], Any] | None = None,
) -> tuple[ChainState, Any]:
    """Run one chain. For several, `jax.vmap` this over keys and states.

    Step number t gets the key `jax.random.fold_in(key, t)`. So 50 steps, then 50 more with the
    same key and `start=50`, equal 100.

    Args:
        key: The chain's PRNG key.
        step: A function `step(key, state) -> (state, info)`.
        state: Where the chain is. Any pytree that `step` takes.
        steps: How many steps to take.
        start: How many steps the chain has taken before.
        keep: What to record, as a function of `(state, info)`. By default, both.

    Returns:
        The last state, and what was kept, stacked along a first axis.
    """
    require_key(key)
    steps = whole_number(steps, "steps", 0)
    return _run(key, _as_pytree(step), state, steps, start, _as_pytree(keep or _both))


def run_some(key: Array, step: Step, state: Any, span: Array, capacity: int) -> tuple[Any, Any]:
    """`run`, keeping the info. The first step and the count are traced, so one program serves."""
    first, count = span
    take = jax.jit(step)

    def skip(key: Array, state: Any) -> tuple[Any, Any]:
        return state, jax.tree.map(jnp.zeros_like, jax.eval_shape(take, key, state)[1])

    def counted(key: Array, carry: tuple[Array, Any]) -> tuple[tuple[Array, Any], Any]:
        state, info = lax.cond(carry[0] > 0, take, skip, key, carry[1])
        return (carry[0] - 1, state), info

    (_, state), infos = run(
        key, counted, (count, state), capacity, start=first, keep=lambda _, i: i
    )
    return state, infos


def in_turn(**steps: Step) -> Step:
    """One step that takes each of `steps` in order. Its info is a dict of theirs, by name."""
    if not steps:
        raise InputError("in_turn needs at least one step, as in in_turn(beta=step).")
    # A list, because a dict is sorted by name when it passes through `jit`.
    return Partial(_in_turn, [{name: _as_pytree(step)} for name, step in steps.items()])


def repeated(step: Step, times: int) -> Step:
    """One step that takes `step` several times. Its info is the mean of theirs."""
    return Partial(_repeated, _as_pytree(step), jnp.arange(whole_number(times, "times", 1)))


def _as_pytree(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


def _both(state: Any, info: Any) -> tuple[Any, Any]:
    return state, info


@jax.jit(static_argnames="steps")
def _run(key: Array, step: Step, state: Any, steps: int, start: Array, keep: Partial) -> Any:
    def advance(state: Any, number: Array) -> tuple[Any, Any]:
        state, info = step(jax.random.fold_in(key, number), state)
        return state, keep(state, info)

    numbers = start + jnp.arange(steps, dtype=jnp.int32)
    return native(lambda: lax.scan(advance, state, numbers))


def _in_turn(steps: list[dict[str, Step]], key: Array, state: Any) -> tuple[Any, dict[str, Any]]:
    infos, key = {}, streams.dependable(key)
    for named, step_key in zip(steps, jax.random.split(key, len(steps)), strict=True):
        ((name, step),) = named.items()
        state, infos[name] = step(step_key, state)
    return state, infos


def _repeated(step: Step, numbers: Array, key: Array, state: Any) -> tuple[Any, Any]:
    key = streams.dependable(key)
    state, infos = lax.scan(lambda s, n: step(jax.random.fold_in(key, n), s), state, numbers)
    return state, jax.tree.map(lambda values: values.mean(0), infos)
