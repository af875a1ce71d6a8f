import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir.numerics import heap
from jaxsir.numerics.loops import put
from jaxsir.numerics.native import native, native_while
from jaxsir.numerics.sorting import ascending

pytestmark = pytest.mark.compile_bound

NUMBERS = st.floats(-(2.0**20), 2.0**20, width=32, allow_subnormal=False)


@jax.jit
def update(queue, size, key, label, push):
    return heap.update(queue, size, (key, label), push=push, pop=~push)


@given(st.lists(st.none() | NUMBERS, max_size=40))
def test_the_heap_agrees_with_heapq(operations):
    queue, expected, keys = heap.empty(40, (jnp.float32(0), jnp.int32(0))), [], {}
    for label, key in enumerate(operations):
        if key is None and not expected:
            continue
        size = np.int32(len(expected))
        queue = update(
            queue, size, np.float32(key or 0), np.int32(label), np.bool_(key is not None)
        )
        if key is None:
            heapq.heappop(expected)
        else:
            keys[label] = key
            heapq.heappush(expected, key)
        if expected:
            assert queue.smallest[0] == expected[0] == keys[int(queue.smallest[1])]


@given(st.lists(NUMBERS | st.sampled_from([np.inf, -np.inf]), min_size=9, max_size=9))
def test_the_integer_sort_orders_floats(values):
    np.testing.assert_array_equal(ascending(jnp.array(values)), np.sort(np.float32(values)))


def squares(count):
    def body(index, buffer, active):
        return index + 1, put(buffer, index, index**2, active)

    return native_while(lambda index: index < count, body, jnp.int32(0), jnp.zeros(6))[1][:-1]


def test_lanes_that_finish_early_are_left_alone_in_both_forms(as_on_an_accelerator):
    expected = [[0, 1, 0, 0, 0], [0, 1, 4, 9, 16], [0] * 5]
    np.testing.assert_array_equal(jax.jit(jax.vmap(squares))(jnp.array([2, 5, 0])), expected)
    as_on_an_accelerator()
    np.testing.assert_array_equal(jax.jit(jax.vmap(squares))(jnp.array([2, 5, 0])), expected)


def test_xla_still_honours_the_mark():
    def loop(values):
        return native(lambda: jax.lax.fori_loop(0, 9, lambda _, v: v * v, values))

    assert "xla_cpu_small_call" in jax.jit(loop).lower(jnp.ones(999)).compile().as_text()


def test_code_that_would_abort_xla_inside_a_native_function_still_runs():
    values = jnp.arange(5000.0)[::-1]
    for function, expected in [
        (lambda v: jnp.sort(v)[1], 1),
        (lambda v: (v > 9).astype(float).sum(), 4990),
        (lambda v: jnp.zeros(3).at[jnp.array([0, 0])].add(v[:2])[0], 9997),
        (lambda v: jnp.where(False, v[0], 7.0), 7),
    ]:
        assert jax.jit(lambda v, f=function: native(lambda: f(v)))(values) == expected
