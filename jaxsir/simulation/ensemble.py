"""Many runs: cut into tiles of bounded size, and spread over all cores."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.numerics import machine, streams
from jaxsir.numerics.checks import InputError, is_traced, whole_number
from jaxsir.numerics.loops import get, in_lockstep, put
from jaxsir.numerics.native import native_while
from jaxsir.simulation import lanes
from jaxsir.simulation.request import Request, checked_request
from jaxsir.simulation.results import Outbreak, Save
from jaxsir.simulation.simulate import is_markov, run

_LARGEST_TILE = 16_384
_TILE_BYTES = {"cpu": 2**24, "accelerator": 2**30}
# About a second's work, so that an interrupt is heard and the cores finish together.
_PEOPLE_PER_CALL = 2**26


def ensemble(
    key: Array,
    model: SIR,
    runs: int | None = None,
    *,
    save: Save | None = None,
    until: ArrayLike | None = None,
    max_events: int | None = None,
) -> Outbreak:
    """Simulate many outbreaks, on all cores and in bounded working memory.

    Run `k` is `simulate(jax.random.fold_in(key, k), model)`, however many runs there are. With
    several axes, each index is folded in, in order.

    Args:
        key: A PRNG key.
        model: One model, or an array of them.
        runs: The length of the last axis of the result. It broadcasts against the model's
            batch shape: `(M,)` gives one run of each model, and `(M, 1)` gives `runs` of each.
        save, until, max_events: As for `simulate`.

    Returns:
        An `Outbreak` of NumPy arrays. So this cannot be traced: under `jit`, use `jax.vmap` on
        `simulate`.

    Raises:
        ValueError: For an impossible argument.
    """
    request = checked_request(key, model, save, until, max_events)
    if is_traced((key, model, request)):
        raise InputError("ensemble cannot be traced. Under jit, use jax.vmap(jaxsir.simulate).")
    shape = _shape_of_runs(model, runs)
    total, cores = math.prod(shape), machine.core_count()
    models = jax.tree.map(partial(_stretch, batch=model.batch_shape, shape=shape), model)

    def tile_at(start: int, count: int, size: int) -> tuple[Any, ...]:
        index = np.unravel_index(np.minimum(np.arange(start, start + size), total - 1), shape)
        tile = jax.tree.map(lambda leaf: leaf[index], models)
        return key, np.stack(index, -1).astype(np.uint32), tile, request, np.int32(count)

    only_summary = request.save.times is None and not (request.save.events or request.save.people)
    in_lanes = is_markov(model) and only_summary and 4 * total >= lanes.CPU_LANES * min(cores, 4)
    program = _tile_in_lanes if in_lanes else _tile_of_runs
    size = _LARGEST_TILE if in_lanes else _tile_size(model, request, total)
    lowered = program.lower(*tile_at(0, 0, size))
    machine.require_memory(
        total * sum(o.dtype.itemsize * o.size for o in jax.tree.leaves(lowered.out_info)) // size,
        f"The results of {total:,} runs",
        "Ask for fewer runs at a time, or save less.",
    )
    results = jax.tree.map(lambda o: np.empty((total, *o.shape[1:]), o.dtype), lowered.out_info)
    compiled = lowered.compile()

    fewest = 4 * lanes.CPU_LANES if in_lanes else 1
    # A run in a lane clears nothing for each person, so `max_events` bounds its work.
    people = request.most_events(model.population) // 2 + 1 if in_lanes else model.population
    largest = size if in_lockstep() else min(size, max(fewest, _PEOPLE_PER_CALL // people))
    calls = cores * math.ceil(total / (cores * largest))
    per_call = math.ceil(total / calls)

    def fill(start: int, _stopped: object) -> None:
        count = min(per_call, total - start)
        tile = compiled(*tile_at(start, count, size))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(tile), strict=True):
            whole[start : start + count] = np.asarray(part)[:count]

    machine.on_all_cores(fill, range(0, total, per_call))
    return jax.tree.map(lambda whole: whole.reshape(shape + whole.shape[1:]), results)


def _shape_of_runs(model: SIR, runs: int | None) -> tuple[int, ...]:
    batch = model.batch_shape
    if runs is None and not batch:
        raise InputError("Say how many runs you want, as in ensemble(key, model, runs=1000).")
    if 0 in batch:
        raise InputError(f"The model is an empty array: its batch shape is {batch}.")
    if runs is None:
        return batch
    runs = whole_number(runs, "runs", 1, 2**32 - 1)
    if batch and batch[-1] not in (1, runs):
        raise InputError(
            f"runs is {runs}, but the model's batch shape is {batch}. Leave runs out for one run "
            f"of each model, or add a last axis, as in beta[:, None], for {runs} runs of each."
        )
    return (*batch[:-1], runs)


def _stretch(leaf: Array, batch: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """A view of a model's leaf with an entry for every run."""
    return np.broadcast_to(leaf, shape + np.shape(leaf)[len(batch) :])


def _tile_size(model: SIR, request: Request, total: int) -> int:
    """The most runs that one call may hold. On a CPU it does not depend on `total`."""
    save, people = request.save, model.population
    numbers = 16 + (0 if model.ages is None else np.shape(model.ages)[-1])
    numbers += 0 if save.times is None else 3 * len(save.times)
    numbers += 2 * people * save.people + 2 * request.most_events(people) * save.events
    if not in_lockstep():
        return int(np.clip(_TILE_BYTES["cpu"] // (4 * numbers), 1, _LARGEST_TILE))
    # In lockstep, every run also has its own queue.
    fitting = _TILE_BYTES["accelerator"] // (4 * (numbers + 2 * people))
    return int(np.clip(fitting, 1, min(total, _LARGEST_TILE)))


def _streams(key: Array, indices: Array) -> Array:
    def of_run(index: Array) -> Array:
        folded = key
        for position in index:
            folded = jax.random.fold_in(folded, position)
        return streams.from_key(folded)

    return jax.vmap(of_run)(indices)


@jax.jit
def _tile_in_lanes(
    key: Array, indices: Array, models: SIR, request: Request, count: Array
) -> Outbreak:
    return lanes.summaries(_streams(key, indices), models, request, count)


@jax.jit
def _tile_of_runs(
    key: Array, indices: Array, models: SIR, request: Request, count: Array
) -> Outbreak:
    inputs = _streams(key, indices), models
    if in_lockstep():
        return jax.vmap(run, (0, 0, None))(*inputs, request)

    @jax.jit
    def run_row(row: Array) -> Outbreak:
        stream, model = jax.tree.map(lambda leaf: get(leaf, row), inputs)
        return run(stream, model, request)

    def add_row(row: Array, tile: Outbreak, _: ArrayLike) -> tuple[Array, Outbreak]:
        return row + 1, jax.tree.map(lambda column, new: put(column, row, new), tile, run_row(row))

    one = jax.eval_shape(run_row, count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(indices), *leaf.shape), leaf.dtype), one)
    return native_while(lambda row: row < count, add_row, jnp.int32(0), blank)[1]
