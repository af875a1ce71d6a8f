"""A compartment model from a TOML file. Nothing in the file is run as code."""

import os
import tomllib
from pathlib import Path
from typing import Any

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.compartments.structure import Transition
from jaxsir.numerics.validation import InputError

_TABLES, _ROLES = ("initial", "parameters", "transitions"), ("infected", "infectious", "removed")
_LARGEST_FILE = 1_000_000


def read_model(path: str | os.PathLike[str]) -> CompartmentModel:
    """The model that a TOML file describes, with a key for each argument of `CompartmentModel`.

    Raises:
        ValueError: If the file cannot be read, or is not such a model. The message names it.
    """
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"A model file may hold at most {_LARGEST_FILE:,} bytes.")
        return _model(tomllib.loads(content.decode("utf-8-sig")))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not UTF-8 text. Save it again as UTF-8.") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: this is not valid TOML. {error}.") from None


def _model(document: dict[str, Any]) -> CompartmentModel:
    for key in document.keys() - {*_TABLES, *_ROLES}:
        raise InputError(f'There is no key "{key}". Use {", ".join(_ROLES + _TABLES)}.')
    initial, parameters, transitions = (document.get(name, {}) for name in _TABLES)
    for name, table in zip(_TABLES, (initial, parameters, transitions), strict=True):
        if not isinstance(table, dict) or not (table or name == "parameters"):
            raise InputError(f"The file needs a table [{name}], with an entry for each name.")
    for name, value in [*initial.items(), *parameters.items()]:
        if type(value) not in (int, float):
            hint = " Put that key above the first table." * (name in _ROLES)
            raise InputError(f"{name} must be one number, not {value!r:.60}.{hint}")
    for name, entry in transitions.items():
        if not isinstance(entry, dict) or entry.keys() != set(Transition._fields):
            raise InputError(f'Transition "{name}" needs the keys change and rate, and no others.')
    return CompartmentModel(
        initial,
        {name: Transition(**entry) for name, entry in transitions.items()},
        parameters,
        **{role: document.get(role) for role in _ROLES},
    )
