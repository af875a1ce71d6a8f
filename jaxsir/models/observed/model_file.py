"""A model's TOML file. Nothing in the file is run as code."""

import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxsir.models.compartments.structure import Transition
from jaxsir.numerics.validation import InputError

TABLES = ("initial", "parameters", "transitions", "priors", "observations", "derived")
ROLES = ("infected", "infectious", "removed")
_LARGEST_FILE = 1_000_000


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Start any refusal with the name of the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def text_of(path: str | os.PathLike[str]) -> str:
    """What the file holds."""
    with Path(path).open("rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError(f"A model file may hold at most {_LARGEST_FILE:,} bytes.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("this is not UTF-8 text. Save it again as UTF-8.") from None


def observed_columns(path: Any) -> list[str]:
    """The columns that a file observes, whether or not it gives every prior."""
    with naming(path):
        return list(keywords_in(text_of(path))["observations"])


def keywords_in(text: str) -> dict[str, Any]:
    """The arguments of `ObservedModel` that a file's text gives."""
    try:
        document = tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"this is not valid TOML. {error}.") from None
    for key in document.keys() - {*TABLES, *ROLES}:
        raise InputError(f'There is no key "{key}". Use {", ".join(ROLES + TABLES)}.')
    tables = {name: document.get(name, {}) for name in TABLES}
    for name, table in tables.items():
        if not isinstance(table, dict) or (not table and name in ("initial", "transitions")):
            raise InputError(f"The file needs a table [{name}], with an entry for each name.")
    for name, value in tables["parameters"].items():
        if type(value) not in (int, float):
            hint = " Arithmetic goes in [derived], and a distribution in [priors]."
            hint = " Put that key above the first table." if name in ROLES else hint
            raise InputError(f"{name} must be one number, not {value!r:.60}.{hint}")
    for name, entry in tables["transitions"].items():
        if not isinstance(entry, dict) or entry.keys() != set(Transition._fields):
            hint = " Put that key above the first table." * (name in ROLES)
            raise InputError(
                f'Transition "{name}" needs the keys change and rate, and no others.{hint}'
            )
    tables["transitions"] = {k: Transition(**entry) for k, entry in tables["transitions"].items()}
    return tables | {role: document.get(role) for role in ROLES}
