"""What the benchmarks share: building the C yardsticks, and printing tables."""

import os
import platform
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax

_SOURCES = Path(__file__).parent / "yardsticks"


@contextmanager
def yardstick(name: str, *flags: str) -> Iterator[Path]:
    """The named C program, built with the flags that its source gives."""
    with tempfile.TemporaryDirectory() as folder:
        program, compiler = Path(folder) / name, os.environ.get("CC", "cc")
        source = _SOURCES / f"{name}.c"
        subprocess.run(
            [compiler, "-O3", "-march=native", *flags, source, "-lm", "-o", program], check=True
        )
        yield program


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\nPython {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores\n")
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
