"""A quick sort of floating-point numbers, and a quick search among them."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
def ascending(values: Array) -> Array:
    """`jnp.sort` for a vector, about eight times as fast on a CPU, which sorts integers well."""
    integer = jnp.iinfo(f"int{8 * values.dtype.itemsize}")

    def reorder_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    keys = reorder_negatives(lax.bitcast_convert_type(values, integer.dtype))
    return lax.bitcast_convert_type(reorder_negatives(lax.sort(keys)), values.dtype)


@ascending.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.sort, primals, tangents)


def count_below(events: Array, values: Array, *, or_equal: bool = False) -> Array:
    """`jnp.searchsorted` for values that are not NaN, and nearly three times as fast on a CPU."""

    def is_below(places: Array) -> Array:
        found = events.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return found <= values if or_equal else found < values

    # Each answer is from `low` to `low + width`, and all share the width.
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        half = width // 2
        return jnp.where(is_below(low + half), low + half, low), width - half

    whole = jnp.zeros_like(values, jnp.int32), jnp.int32(len(events))
    low, _ = lax.fori_loop(0, (len(events) - 1).bit_length(), halve, whole)
    return low + is_below(low)
