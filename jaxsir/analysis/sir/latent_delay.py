"""An outbreak with a fixed latent period, made from one without.

In Sellke's construction, the k-th case is infected when the time spent infectious by all cases so
far reaches a threshold. Neither the thresholds nor the periods depend on when cases become
infectious. So both can be read off a finished SIR outbreak, and used again with a delay. The
result is an exact draw of the same final size.
"""

import heapq

import numpy as np


def delayed_removals(infected: np.ndarray, removed: np.ndarray, latent: float) -> np.ndarray:
    """Each case's removal time, from its SIR times in order of infection, with one index case."""
    periods, ends = removed - infected, np.sort(removed)
    gone = np.searchsorted(ends, infected)
    thresholds = (np.arange(1, len(ends) + 1) - gone) * infected - infected.cumsum()
    thresholds += np.append(0, ends.cumsum())[gone]

    # The changes to come in the number infectious, as (time, change).
    changes: list[tuple[float, int]] = []
    now, exposure, infectious, removals = 0.0, 0.0, 0, []
    for threshold, period in zip(thresholds.tolist(), periods.tolist(), strict=True):
        while changes and exposure + infectious * (changes[0][0] - now) < threshold:
            time, change = heapq.heappop(changes)
            now, exposure = time, exposure + infectious * (time - now)
            infectious += change
        if infectious > 0:
            now, exposure = now + (threshold - exposure) / infectious, threshold
        removals.append(now + latent + period)
        heapq.heappush(changes, (now + latent, 1))
        heapq.heappush(changes, (removals[-1], -1))
    return np.array(removals)
