"""What a simulation can save, and what it returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax


class Status(IntEnum):
    """How a run ended. Only `FINISHED` means that the outbreak is over."""

    FINISHED = 0
    HORIZON = 1
    MAX_EVENTS = 2
    INVALID = 3
    OVERFLOW = 4

    @property
    def message(self) -> str:
        """What happened, and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.FINISHED: "Nobody is infectious any more.",
    Status.HORIZON: "The outbreak was still going at the horizon. Raise until to see its end.",
    Status.MAX_EVENTS: "The outbreak was still going after max_events events. Raise max_events.",
    Status.INVALID: (
        "A rate, count, time or drawn period was impossible or beyond the floating-point range, "
        "or an initial case was too old for its period. Outside jit, a bad argument is named."
    ),
    Status.OVERFLOW: "Time passed the largest floating-point number. Use a larger unit of time.",
}


class EventType(IntEnum):
    """The values in `Events.type`."""

    NONE = -1
    INFECTION = 0
    REMOVAL = 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Save:
    """What to keep besides the summary. The choice never changes the outbreak.

    Attributes:
        times: Ascending times at which to keep the state, in `Outbreak.grid`.
        events: Keep every event, in `Outbreak.events`.
        people: Keep each person's infection and removal times, in `Outbreak.people`.
    """

    times: Any = None
    events: bool = field(default=False, metadata={"static": True})
    people: bool = field(default=False, metadata={"static": True})


class Grid(NamedTuple):
    """The counts at each of `Save.times`, after any event at that very time.

    They are -1 at times that a run which was cut short did not reach.
    """

    susceptible: Any
    infectious: Any
    removed: Any


class Events(NamedTuple):
    """Events in order. After `Outbreak.event_count` of them come `inf` and `EventType.NONE`."""

    time: Any
    type: Any


class People(NamedTuple):
    """Everyone's times: those already removed, the initial cases, then in order of infection.

    A time is `inf` if it had not come when the run ended, and `-inf` for those removed before
    the start. An initial case was infected at minus its age.
    """

    infection_time: Any
    removal_time: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Outbreak:
    """One simulated outbreak or, with leading axes on every array, many.

    In a run that was cut short, the summary describes the outbreak so far. In an `INVALID`
    run, counts are -1 and times are NaN.

    Attributes:
        final_size: Everyone ever infected: the initial cases and those already removed too.
        duration: The time of the last removal, or the time at which the run was cut short.
        peak: The largest number infectious at once.
        peak_time: When that number was first reached.
        event_count: The number of infections and removals simulated.
        status: A `Status` value.
        grid, events, people: What `Save` asked for, or None.
    """

    final_size: Any
    duration: Any
    peak: Any
    peak_time: Any
    event_count: Any
    status: Any
    grid: Grid | None = None
    events: Events | None = None
    people: People | None = None
