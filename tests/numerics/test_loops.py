import heapq
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir.numerics import queues
from jaxsir.numerics.loops import put
from jaxsir.numerics.native import native, native_while
from jaxsir.numerics.sorting import ascending, count_below

pytestmark = pytest.mark.compile_bound

NUMBERS = st.floats(-(2.0**20), 2.0**20, width=32, allow_subnormal=False)


@partial(jax.jit, static_argnums=0)
def least_after_each(update, keys, pushes, pops):
    def step(carry, change):
        key, label, push, pop = change
        queue, columns = update(*carry, (key, jnp.full(3, label)), push, pop)
        return (queue, columns), queues.first(queue)

    like = jnp.float32(0), jnp.int32(0)
    empty = jax.tree.map(lambda leaf: jnp.full(3, leaf), queues.empty(like))
    changes = keys, jnp.arange(len(keys)), pushes, pops
    return jax.lax.scan(step, (empty, queues.columns(3, len(keys), like)), changes)[1]


@pytest.mark.parametrize("update", [queues.update_heap, queues.update_in_order])
@given(seed=st.integers(0, 2**32), share=st.floats(0.3, 1), ties=st.sampled_from([3, 10**6]))
def test_each_lanes_queue_agrees_with_heapq(update, seed, share, ties):
    generator = np.random.default_rng(seed)
    keys = generator.integers(0, ties, (150, 3)).astype(np.float32)
    keys = np.sort(keys, 0) if update is queues.update_in_order else keys
    pushes, pops = generator.random((2, 150, 3)) < [[[share]], [[0.8]]]
    expected, heaps = np.empty_like(keys), [[], [], []]
    for at in np.ndindex(keys.shape):
        heap = heaps[at[1]]
        pops[at] &= bool(heap) and not pushes[at]
        if pushes[at]:
            heapq.heappush(heap, keys[at])
        elif pops[at]:
            heapq.heappop(heap)
        expected[at] = heap[0] if heap else np.inf
    least, labels = map(np.asarray, least_after_each(update, keys, pushes, pops))
    np.testing.assert_array_equal(least, expected)
    is_held = expected < np.inf
    np.testing.assert_array_equal(np.take_along_axis(keys, labels, 0)[is_held], expected[is_held])


@given(st.lists(NUMBERS | st.sampled_from([np.inf, -np.inf]), min_size=9, max_size=9))
def test_the_integer_sort_orders_floats(values):
    np.testing.assert_array_equal(ascending(jnp.array(values)), np.sort(np.float32(values)))


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9])
@given(st.lists(st.sampled_from([-np.inf, -1.0, 0.0, 0.5, 2.0, np.inf]), min_size=15, max_size=15))
def test_the_search_counts_what_is_below_despite_ties(size, numbers):
    events, values = np.sort(numbers[:size]), np.array(numbers[9:])
    search = jax.jit(count_below, static_argnames="or_equal")
    for or_equal, is_below in ((False, np.less), (True, np.less_equal)):
        expected = is_below(events, values[:, None]).sum(1)
        np.testing.assert_array_equal(search(events, values, or_equal=or_equal), expected)


def test_the_search_runs_on_values_that_differ_between_devices():
    mesh, by_device = jax.sharding.Mesh(jax.devices()[:1], "all"), jax.sharding.PartitionSpec("all")
    search = partial(count_below, jnp.arange(5.0))
    sharded = jax.shard_map(search, mesh=mesh, in_specs=by_device, out_specs=by_device)
    assert jax.jit(sharded)(jnp.array([0.5, 3.0])).tolist() == [1, 3]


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
