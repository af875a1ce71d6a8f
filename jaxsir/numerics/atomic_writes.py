"""Writing a file so that a failure loses nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from jaxsir.numerics.validation import InputError


@contextmanager
def _empty_draft(path: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name of this output must end in {' or '.join(suffixes)}.")
    try:
        target = path.resolve()
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot be written, as it is not a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: cannot be written, as it is read-only.")
        draft = target.with_name(f".jaxsir-{secrets.token_hex(8)}.part")
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def require_writable(path: Path, *suffixes: str) -> None:
    """Raise now if `path` could not be written later."""
    with _empty_draft(path, suffixes):
        pass


@contextmanager
def drafting(path: Path, *suffixes: str) -> Iterator[Path]:
    """A path to write, which takes the place of `path` once whole. A bad one is refused first."""
    with _empty_draft(path, suffixes) as draft:
        yield draft
        draft.replace(path.resolve())


@contextmanager
def replacing(path: Path, suffix: str) -> Iterator[TextIO]:
    """`drafting`, for text."""
    with drafting(path, suffix) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file
