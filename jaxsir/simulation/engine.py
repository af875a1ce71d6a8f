"""What the event loop asks of a simulation method."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxsir.simulation.tally import Event, Tally

# Random numbers are drawn for this many events at once, in vector instructions.
BLOCK = 256

# The substreams of a run. Its main stream times and chooses its events.
PERIODS, INITIAL_PERIODS, WHO_IS_REMOVED, LATENTS, INITIAL_LATENTS, LEAPS = range(6)


class Outcome(NamedTuple):
    """What one step did. At most one flag is set."""

    infected: Array
    removed: Array


class Engine(Protocol):
    """A method for one run, with hidden state of its own, such as a queue of removals.

    People are numbered from 0: those already removed, the initial cases, then the rest in
    order of infection. An engine keeps track of who is who only if it is told to name them.
    """

    def begin(self, tally: Tally) -> tuple[Any, Array]:
        """The hidden state at time 0, and whether it is valid."""

    def draw(self, block: Array) -> tuple[Any, Array | None, Array]:
        """A block's random numbers for each event, any periods, and whether they are valid.

        Each infection takes the next period. The block ends when either of the two runs out.
        """

    def propose(self, tally: Tally, hidden: Any, draw: Any) -> Event:
        """The next event."""

    def commit(
        self, tally: Tally, hidden: Any, draw: Any, period: Any, event: Event, outcome: Outcome
    ) -> tuple[Any, Array | None]:
        """The hidden state after a step from `tally`, and the person whom a removal removed."""
