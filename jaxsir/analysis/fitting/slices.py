"""Sampling in slices of a few seconds, so that an interrupt loses little, and how long to go on."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsir.analysis import summary
from jaxsir.analysis.progress import progress_bar
from jaxsir.numerics import devices

Chains = TypeVar("Chains")
_FIRST_SLICE, _SECONDS_PER_SLICE = 16, 2.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit.

    Attributes:
        reached: The chains after their last whole slice.
        fit: What they had drawn, or None.
    """

    def __init__(self, reached: Any) -> None:
        super().__init__()
        self.reached = reached
        self.fit: Any = None


def in_slices(
    chains: Chains,
    advance: Callable[[Chains, int], Chains],
    steps: int,
    label: str,
    progress: bool | None,
    first: int = _FIRST_SLICE,
) -> Chains:
    """The chains after so many steps. How those are cut up changes no draw."""
    done, count = 0, max(first, _FIRST_SLICE)
    try:
        with progress_bar(label, steps, progress) as report:
            while done < steps:
                count, began = min(count, steps - done), time.perf_counter()
                chains, done = advance(chains, count), done + count
                report(count)
                pace = count / (time.perf_counter() - began)
                count = devices.agreed(int(np.clip(pace * _SECONDS_PER_SLICE, 1, 2**30)))
    except KeyboardInterrupt:
        raise Interrupted(chains) from None
    return chains


def draws_wanted(result: Any, unjudged: set[str], taken: int) -> int:
    """How long a fit's chains should be, at the rate seen so far, and with some to spare."""
    if result.converged:
        return taken
    ess, _ = summary.worst(result.summary(), unjudged)
    growth = np.clip(1.15 * summary.TARGET_ESS / max(ess, 1), 1.25, 4)
    return 50 * math.ceil(taken * growth / 50)
