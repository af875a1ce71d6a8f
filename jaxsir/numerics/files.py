"""Writing a file so that a failure loses nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from jaxsir.numerics.checks import InputError


@contextmanager
def replacing(path: Path, suffix: str) -> Iterator[TextIO]:
    """A file that takes the place of `path` once it is whole. A bad path is refused on entry."""
    if path.suffix.lower() != suffix:
        raise InputError(f"{path}: the name of this output must end in {suffix}.")
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot be written, as it is not a file.")
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    try:
        with file:
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
