"""Markdown tables."""

from collections.abc import Iterator


def heading(*columns: str) -> Iterator[str]:
    yield f"\n{row(*columns)}"
    yield f"{'|---' * len(columns)}|"


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"
