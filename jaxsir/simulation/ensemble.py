"""Many runs: cut into tiles of bounded size, and spread over all cores or devices."""

import math
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics import devices, machine
from jaxsir.numerics.loops import get, in_lockstep, put
from jaxsir.numerics.native import native_while
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, is_traced, whole_number
from jaxsir.simulation import direct, lanes, ode
from jaxsir.simulation.methods import Model, method_of
from jaxsir.simulation.request import Request, checked_request
from jaxsir.simulation.results import Outbreak, Save, warned
from jaxsir.simulation.simulate import run
from jaxsir.simulation.sir_loop import is_markov

_LARGEST_TILE = 16_384
_TILE_BYTES = {"cpu": 2**24, "accelerator": 2**30}
# About a second's work, so that an interrupt is heard and the cores finish together.
_PEOPLE_PER_CALL = 2**26
_USUAL_WORK = 2**14

# For each run: its indices, its model, and whether it is wanted. The wanted come first.
Tile = tuple[Any, Model, Any]


def ensemble(
    key: Array,
    model: Model,
    runs: int | None = None,
    *,
    save: Save | None = None,
    until: ArrayLike | None = None,
    max_events: int | None = None,
    method: str = "exact",
    step: ArrayLike | str | None = None,
    tolerance: ArrayLike | None = None,
) -> Outbreak:
    """Simulate many outbreaks, on all cores or devices, and in bounded working memory.

    Run `k` is `simulate(jax.random.fold_in(key, k), model)`, however many runs there are. With
    several axes, each index is folded in, in order.

    Args:
        key: A PRNG key.
        model: One model, or an array of them.
        runs: The length of the last axis of the result. It broadcasts against the model's
            batch shape: `(M,)` gives one run of each model, and `(M, 1)` gives `runs` of each.
        save, until, max_events, method, step, tolerance: As for `simulate`.

    Returns:
        An `Outbreak` of NumPy arrays. So this cannot be traced: under `jit`, use `jax.vmap` on
        `simulate`.

    Raises:
        ValueError: For an impossible argument.

    Warns:
        RuntimeWarning: As for `simulate`.
    """
    chosen = method_of(method, step, tolerance)
    model, request = checked_request(key, model, save, until, max_events, chosen)
    if is_traced((key, model, request)):
        raise InputError("ensemble cannot be traced. Under jit, use jax.vmap(jaxsir.simulate).")
    key, shape = streams.typed(key), _shape_of_runs(model, runs)
    if method == "ode":
        return warned(_solutions(model, request, shape))
    if streams.kind_of(key) == "unsafe_rbg" and sum(length > 1 for length in shape) > 1:
        raise InputError(
            "An unsafe_rbg key would make runs (i, j) and (j, i) the same, as it ignores the order "
            'of folding in. Use jax.random.key(seed, impl="threefry2x32") or "rbg".'
        )
    total, workers, shards = math.prod(shape), devices.workers(), jax.device_count()
    models = jax.tree.map(partial(_stretch, batch=model.batch_shape, shape=shape), model)

    def tile_at(start: int, count: int, size: int) -> Tile:
        index = np.unravel_index(np.minimum(np.arange(start, start + size), total - 1), shape)
        tile = jax.tree.map(lambda leaf: leaf[index], models)
        return np.stack(index, -1).astype(np.uint32), tile, np.arange(size) < count

    in_lanes = _suits_lanes(model, request) and 4 * total >= lanes.CPU_LANES * min(workers, 4)
    size = _LARGEST_TILE if in_lanes else _tile_size(model, request, math.ceil(total / shards))
    function = _tile_in_lanes if in_lanes else _tile_of_runs
    _require_memory(total * _numbers_saved(model, request), total)
    program = devices.Program(function, tile_at(0, 0, size * shards), (key, request))
    results = jax.tree.map(lambda out: np.empty((total, *out.shape), out.dtype), program.row)

    fewest = 4 * lanes.CPU_LANES if in_lanes else 1
    at_once = max(fewest, _PEOPLE_PER_CALL // _work(model, request, in_lanes))
    largest = shards * (size if in_lockstep() else min(size, at_once))
    calls = workers * math.ceil(total / (workers * largest))
    per_call = math.ceil(total / calls)

    def fill(start: int, _stopped: object) -> None:
        count = min(per_call, total - start)
        tile = program(tile_at(start, count, size * shards), (key, request))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(tile), strict=True):
            whole[start : start + count] = np.asarray(part)[:count]

    devices.on_workers(fill, range(0, total, per_call))
    return warned(jax.tree.map(lambda whole: whole.reshape(shape + whole.shape[1:]), results))


def _solutions(model: Model, request: Request, shape: tuple[int, ...]) -> Outbreak:
    """The ODE, solved once for each model, however many runs there are of it."""
    batch = model.batch_shape
    _require_memory(2 * math.prod(shape) * _numbers_saved(model, request), math.prod(shape))
    solved = [ode.run(jax.tree.map(itemgetter(at), model), request) for at in np.ndindex(batch)]

    def gathered(*leaves: np.ndarray) -> np.ndarray:
        return _stretch(np.reshape(leaves, batch + leaves[0].shape), batch, shape).copy()

    return jax.tree.map(gathered, *solved)


def _suits_lanes(model: Model, request: Request) -> bool:
    save = request.save
    if save.times is not None or save.events or save.people or request.method.name != "exact":
        return False
    return is_markov(model) if isinstance(model, SIR) else isinstance(model, CompartmentModel)


def _work(model: Model, request: Request, in_lanes: bool) -> int:
    """Roughly the cost of a run, as a number of people."""
    if isinstance(model, SIR) and in_lanes:
        # A run in a lane clears nothing for each person, so `max_events` bounds its work.
        return request.most_events(model.population) // 2 + 1
    if isinstance(model, SIR | SEIR):
        return model.population
    if isinstance(model, CompartmentModel) and request.method.name == "exact":
        return max(_USUAL_WORK, int(np.max(model.population)))
    return _USUAL_WORK


def _require_memory(numbers: int, runs: int) -> None:
    size = numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    remedy = "Ask for fewer runs at a time, or save less."
    machine.require_memory(size, f"The results of {runs:,} runs", remedy)


def _shape_of_runs(model: Model, runs: int | None) -> tuple[int, ...]:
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


def _stretch(leaf: Any, batch: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """A view of a model's leaf with an entry for every run."""
    return np.broadcast_to(leaf, shape + np.shape(leaf)[len(batch) :])


def _numbers_saved(model: Model, request: Request) -> int:
    """About how many numbers a run's results hold."""
    save, columns = (
        request.save,
        3 if isinstance(model, SIR) else len(model._structure.compartments),
    )
    numbers = 7 + columns + (0 if save.times is None else (columns + 1) * len(save.times))
    if isinstance(model, SIR | SEIR):
        numbers += (columns - 1) * model.population * save.people
    most = request.most_events(model.population) if isinstance(model, SIR) else request.max_events
    return numbers + 2 * (most or 0) * save.events


def _tile_size(model: Model, request: Request, total: int) -> int:
    """The most runs that one device takes in a call. On a CPU it does not depend on `total`."""
    inputs = sum(np.size(leaf) for leaf in jax.tree.leaves(model)) // math.prod(model.batch_shape)
    numbers = inputs + _numbers_saved(model, request)
    people = model.population if isinstance(model, SIR | SEIR) else 0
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

    return lax.map(of_run, indices) if streams.is_rbg(key) else jax.vmap(of_run)(indices)


@jax.jit
def _tile_in_lanes(tile: Tile, shared: tuple[Array, Request]) -> Outbreak:
    (indices, models, is_wanted), (key, request) = tile, shared
    summaries: Any = lanes.summaries if isinstance(models, SIR) else direct.summaries
    return summaries(_streams(key, indices), models, request, is_wanted.sum(dtype=jnp.int32))


@jax.jit
def _tile_of_runs(tile: Tile, shared: tuple[Array, Request]) -> Outbreak:
    (indices, models, is_wanted), (key, request) = tile, shared
    inputs, count = (_streams(key, indices), models), is_wanted.sum(dtype=jnp.int32)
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
