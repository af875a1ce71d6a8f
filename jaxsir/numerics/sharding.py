"""A function of one run, kept whole on each device when a user shards its arguments.

Left to itself, XLA would spread one set of lanes over the devices, and make them talk at each step.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec

# For each `vmap`, from the outermost, which arrays it maps.
Levels = tuple[list[bool], ...]


def on_own_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Under `vmap`, each device takes its share of the rows by itself."""
    leaves, structure = jax.tree.flatten(arguments)
    if _mesh_of(leaves) is None:
        return function(*arguments)
    return _batchable(lambda *flat: function(*jax.tree.unflatten(structure, flat)), ())(*leaves)


def _batchable(function: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    batchable = custom_vmap(lambda *leaves: _on_each_device(function, levels, leaves))

    @batchable.def_vmap
    def with_another_level(_size: int, is_mapped: list[bool], *leaves: Any) -> Any:
        mapped = jax.vmap(function, tuple(0 if each else None for each in is_mapped))
        result = _batchable(mapped, (is_mapped, *levels))(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def _mesh_of(leaves: Sequence[Any]) -> AbstractMesh | None:
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(each).sharding.mesh for each in leaves)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _on_each_device(function: Callable[..., Any], levels: Levels, leaves: tuple[Any, ...]) -> Any:
    if (mesh := _mesh_of(leaves)) is None:
        return function(*leaves)
    names = _axis_names(mesh, levels, leaves)
    specs = tuple(
        PartitionSpec(*(name for name, level in zip(names, levels, strict=True) if level[place]))
        for place in range(len(leaves))
    )
    # Within a user's `shard_map`, this one only spares the loops from saying what varies.
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*names), check_vma=False
    )(*leaves)


def _axis_names(mesh: AbstractMesh, levels: Levels, leaves: tuple[Any, ...]) -> list[Any]:
    """The mesh's axes for each level. Only explicit ones show in an array's type."""
    names, spare = [], list(mesh.auto_axes)
    for depth, level in enumerate(levels):
        place = level.index(True)
        axis, kind = sum(outer[place] for outer in levels[:depth]), jax.typeof(leaves[place])
        given = kind.sharding.spec[axis] or ()
        own = [given] if isinstance(given, str) else list(given)
        for name in list(spare):
            if kind.shape[axis] % math.prod(mesh.shape[each] for each in [*own, name]) == 0:
                own.append(spare.pop(spare.index(name)))
        names.append(tuple(own) or None)
    return names
