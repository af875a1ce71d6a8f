"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that advances the bar.

    By default, the bar is shown on a terminal only. If `shown` is true and there is no
    terminal, one line is written instead, so that a log stays readable.
    """
    if shown is False or not sys.stderr.isatty():
        if shown:
            print(label, file=sys.stderr, flush=True)
        yield lambda _: None
        return
    from rich.console import Console  # noqa: PLC0415
    from rich.progress import Progress  # noqa: PLC0415

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total or None)
        yield lambda steps: bar.advance(task, steps)
