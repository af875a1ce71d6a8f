"""Groups of labelled arrays in a netCDF-4 file, which is the form that ArviZ opens.

The file is written directly. ArviZ's own `from_dict` takes different arguments in 0.23 and 1.x,
but both versions read this one layout.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """An array, and the name of each axis."""

    axes: tuple[str, ...]
    values: np.ndarray


def _open(path: Path, mode: str) -> Any:
    import h5netcdf  # noqa: PLC0415  (slow to import)

    return h5netcdf.File(path, mode)


def write(
    path: Path, groups: Mapping[str, Mapping[str, Variable]], attributes: Mapping[str, Any]
) -> None:
    """Write the groups. Each axis is numbered from 0, and each array has a checksum."""
    with _open(path, "w") as file:
        file.attrs.update(attributes)
        for name, variables in groups.items():
            group = file.create_group(name)
            for label, (axes, values) in variables.items():
                for axis, length in zip(axes, values.shape, strict=True):
                    if axis not in group.dimensions:
                        group.dimensions[axis] = length
                        group.create_variable(axis, (axis,), data=np.arange(length))
                checks = {"fletcher32": True, "chunks": True} if axes else {}
                group.create_variable(label, axes, data=values, **checks)


def read_attributes(path: Path) -> dict[str, Any]:
    """The attributes of the file as a whole."""
    with _open(path, "r") as file:
        return dict(file.attrs)


def read_groups(path: Path) -> dict[str, dict[str, np.ndarray]]:
    """Every group's arrays, without the numbering of the axes."""
    with _open(path, "r") as file:
        return {
            name: {
                label: np.asarray(variable[...])
                for label, variable in group.variables.items()
                if label not in group.dimensions
            }
            for name, group in file.groups.items()
        }
