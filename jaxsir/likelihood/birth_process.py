"""The hidden birth process of the Markov SIR model, and weights carried through it.

After j removals, the only hidden state is c, the number ever infected. Infections occur at rate
`(beta (c - j) + imports)(N - c) / N` and removals at rate `gamma (c - j)`. Weights over c cross a
stretch of time by uniformisation, a series of positive terms.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.numerics.loops import get

# A gap that needs more pieces than this holds some ten million events' worth of rate.
MOST_PIECES = 100_000

Carry = tuple[Array, Array, Array, Array, Array]
# For each offset, what an entry gains per unit of weight that far along from it.
Flows = Mapping[int, Array]
Carried = TypeVar("Carried")


class Changes(NamedTuple):
    """Ascending `times`, and beta before the first and after each."""

    times: Array
    levels: Array

    def at(self, time: Array) -> Array:
        """Beta from each time on."""
        return self.levels[jnp.sum(self.times <= time[..., None], -1, dtype=jnp.int32)]


class Process(NamedTuple):
    """The birth process of an outbreak that infects at most `size`.

    `upper_bound` and the backward pass for exact times allow for neither `imports` nor `changes`.
    """

    beta: Array
    gamma: Array
    population: Array
    size: Array
    imports: Array | None = None
    changes: Changes | None = None

    def rates(self, infected: Array, removed: ArrayLike) -> tuple[Array, Array]:
        """The rates of infection and of removal; 0 in states that the data rule out."""
        infectious = jnp.where(infected <= self.size, jnp.maximum(infected - removed, 0), 0)
        contact = self.beta / self.population
        births = contact * (self.population - infected) * infectious
        if self.imports is not None:
            is_possible = (infected >= removed) & (infected <= self.size)
            births += jnp.where(is_possible, self.imports * (1 - infected / self.population), 0)
        return births, self.gamma * infectious

    def least_infected(self, removed: Array, cases: Array) -> Array:
        """With no imports, somebody is infectious for as long as there is a removal to come."""
        return jnp.minimum(removed + 1, cases) if self.imports is None else removed

    def in_steady_parts(
        self,
        start: Array,
        length: Array,
        cross: Callable[["Process", Array, Carried], Carried],
        carried: Carried,
    ) -> Carried:
        """Call `cross(process, length, carried)` between a stretch's changes, at least once."""
        if self.changes is None:
            return cross(self, length, carried)
        offsets, levels = jnp.append(self.changes.times - start, jnp.inf), self.changes.levels

        def part(carry: tuple[Array, Array, Carried]) -> tuple[Array, Array, Carried]:
            _, elapsed, carried = carry
            passed = jnp.sum(offsets <= elapsed, dtype=jnp.int32)
            end = jnp.minimum(get(offsets, passed), length)
            steady = self._replace(beta=get(levels, passed))
            return end < length, end, cross(steady, end - elapsed, carried)

        return lax.while_loop(lambda c: c[0], part, (jnp.array(True), jnp.zeros(()), carried))[2]

    def pace(self, lowest: Array, highest: Array, removed: Array) -> tuple[Array, Array]:
        """Bounds over a range of c: on the total rate, and on the uniformised weight's growth."""
        contact = jnp.abs(self.beta) / self.population  # Beta may be -0.0.
        busiest = jnp.clip((self.population + removed + self.gamma / contact) / 2, lowest, highest)
        pace = sum(self._replace(imports=None).rates(busiest, removed), jnp.zeros(()))
        if self.imports is not None:
            pace += self.imports
        growth = jnp.maximum(pace - self.gamma * (lowest - removed), 0)
        # Never zero, or a derivative at beta = 0 would get no terms.
        return lax.stop_gradient((pace, growth + 1e-9 * pace))

    def log_chance_of_fitting(self, span: Array) -> Array:
        """A bound on the chance that an outbreak which lasts for `span` stays within its size.

        It makes infections at least as fast as one case does among those who escape, so this
        is Chernoff's bound on a Poisson's lower tail.
        """
        expected = self.beta * (1 - self.size / self.population) * span
        excess = jnp.maximum(expected / self.size, 1)
        return self.size * (1 + jnp.log(excess) - excess)


class Sizes(NamedTuple):
    """The lengths of arrays, which are fixed at compilation.

    Attributes:
        infected: Room for everyone infected.
        band: How many values of c are carried.
        fullest: The most removals in an interval, or None to take the times as exact.
    """

    infected: int
    band: int
    fullest: int | None = None


class Window(NamedTuple):
    """Weights, summing to 1, for the values of c from `lowest` up."""

    lowest: Array
    weights: Array

    @property
    def infected(self) -> Array:
        """The values of c."""
        # XLA would convert a count from 0 one lane at a time, at every use.
        return self.lowest - 1 + np.arange(1, len(self.weights) + 1, dtype=self.weights.dtype)

    @property
    def mean(self) -> Array:
        """The mean of c."""
        return jnp.sum(self.weights * self.infected)

    def part(self, lowest: Array, width: int) -> "Window":
        """The weights for `width` values of c from `lowest`, which is no lower than this window."""
        offset, padded = (lowest - self.lowest).astype(jnp.int32), jnp.pad(self.weights, (0, width))
        return Window(
            lowest, lax.dynamic_slice_in_dim(padded, offset, width, allow_negative_indices=False)
        )

    def centred(self, width: int, middle: Array, least: ArrayLike, most: Array) -> "Window":
        """The `width` values of c about `middle`. The window never moves down."""
        lowest = jnp.minimum(jnp.maximum(jnp.floor(middle - width / 2), least), most - width + 1)
        return self.part(lax.stop_gradient(jnp.fmax(lowest, self.lowest)), width)


class Filtered(NamedTuple):
    """A forward pass: its log likelihood, the window at each step, and the last window."""

    log_likelihood: Array
    windows: Window
    last: Window


class Path(NamedTuple):
    """The events of an outbreak from its first removal on, with nobody named.

    Attributes:
        infection_times: The first infection, the second, and so on, with a spare last entry.
            Those before the first removal are left blank.
        removal_times: Ascending.
        infected: The value of c at each removal.
    """

    infection_times: Array
    removal_times: Array
    infected: Array


def before_first_removal(process: Process, sizes: Sizes) -> tuple[Window, Array]:
    """The time spent at each c before any removal, which the flat prior makes the weights."""
    infected = 1 + jnp.arange(sizes.infected, dtype=float)
    births, removals = process.rates(infected, 0)
    totals = jnp.where(removals > 0, births + removals, jnp.inf)

    def onward(carry: tuple[Array, Array], chance: Array) -> tuple[tuple[Array, Array], Array]:
        reached, mean = carry
        return (reached * chance, mean + reached), reached

    (_, mean), reached = lax.scan(onward, (jnp.ones(()), jnp.zeros(())), births / totals)
    window = Window(jnp.ones(()), reached / totals).centred(sizes.band, mean, 1, process.size)
    weights, log_mass = normalised(window.weights, window.weights.sum())
    return Window(window.lowest, weights), log_mass


def normalised(weights: Array, mass: Array) -> tuple[Array, Array]:
    """`weights` over their `mass`, if they have any, and its log."""
    return weights * (1 / jnp.where(mass > 0, mass, 1)), jnp.log(mass)


def longest_piece() -> Array:
    """The most growth that one series may hold, on the log scale, without overflow."""
    return 0.3 * jnp.log(jnp.finfo(jnp.zeros(()).dtype).max)


def evolve(
    process: Process,
    window: Window,
    removed: Array,
    gap: Array,
    *,
    least: Array,
    down_from: Array | None = None,
) -> tuple[Array, Array]:
    """Carry weights across a gap with no removal. Returns them normalised, and their log mass.

    Values of c under `least` are dropped. With `down_from`, the highest c that has weight, the
    weights are carried backwards.
    """
    infected, backward = window.infected, down_from is not None
    highest = jnp.minimum(infected[-1], process.size) if down_from is None else down_from

    def cross_piece(carry: Carry) -> Carry:
        pieces, remaining, lowest, weights, log_mass = carry
        pace, growth = process.pace(lowest, highest, removed)
        time = jnp.minimum(remaining, longest_piece() / growth)
        in_play = (infected >= lowest) & (infected <= highest)
        births, removals = process.rates(infected, removed)
        inflow = births if backward else process.rates(infected - 1, removed)[0]
        stay = pace - births - removals
        weights, stay, inflow = (
            jnp.where(in_play, v, 0) for v in (weights, stay * time, inflow * time)
        )
        weights = series(weights, {0: stay, 1 if backward else -1: inflow}, growth * time)
        weights, gain = normalised(weights, weights.sum())
        if not backward:
            # States that have emptied for good must not set the pace of a long gap.
            lowest = lax.cond(
                time < remaining,
                lambda: jnp.where(weights > 0, infected, highest).min(),
                lambda: lowest,
            )
        return pieces + 1, remaining - time, lowest, weights, log_mass + gain - pace * time

    def unfinished(carry: Carry) -> Array:
        return (carry[0] == 0) | ((carry[1] > 0) & (carry[0] < MOST_PIECES))

    first = jnp.int32(0), gap, jnp.maximum(window.lowest, least), window.weights, jnp.zeros(())
    _, remaining, _, weights, log_mass = lax.while_loop(unfinished, cross_piece, first)
    return weights, jnp.where(remaining > 0, jnp.nan, log_mass)


def terms_for(jumps: Array) -> Array:
    """An even number of terms, beyond which a Poisson(jumps) has a tail below 1e-10."""
    return jnp.where(jumps > 0, 2 * jnp.ceil((jumps + 6.5 * jnp.sqrt(jumps) + 6) / 2), 0)


def flowed(padded: Array, flows: Flows, first: Any, size: int) -> Array:
    """`size` entries of B times weights, which are padded at both ends. B has these flows."""
    margin = (len(padded) - len(flows[0])) // 2
    parts = [
        stretch(flow, first, size) * stretch(padded, first + margin + offset, size)
        for offset, flow in flows.items()
    ]
    return sum(parts[1:], parts[0])


def stretch(values: Array, first: Any, size: int) -> Array:
    """So many entries from the `first`."""
    return lax.dynamic_slice_in_dim(values, first, size, allow_negative_indices=False)


def written(target: Array, values: Array, first: Any) -> Array:
    """With these values from the `first` entry on."""
    return lax.dynamic_update_slice_in_dim(target, values, first, 0, allow_negative_indices=False)


def by_rows(
    fill: Callable[[Any, int, Carried], Carried],
    carried: Carried,
    cells: int,
    width: int,
    rows: Array | None,
) -> Carried:
    """Call `fill(first, size, carried)` on all of a flat table, or on each of its first `rows`."""
    if rows is None:
        return fill(0, cells, carried)
    return lax.fori_loop(jnp.int32(0), rows, lambda k, each: fill(k * width, width, each), carried)


def series(weights: Array, flows: Flows, jumps: Array, rows: Array | None = None) -> Array:
    """exp(B) times weights by Horner's rule, with terms enough for about `jumps` jumps.

    Of a flat table, only the first `rows` need be in play. Two buffers take turns, which spares a
    copy at every term.
    """
    margin = max(map(abs, flows))

    def add_term(term: Array, source: Array, target: Array) -> Array:
        def fill(first: Any, size: int, target: Array) -> Array:
            values = stretch(weights, first, size) + flowed(source, flows, first, size) * (1 / term)
            return written(target, values, first + margin)

        return by_rows(fill, target, len(weights), margin, rows)

    def add_two(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, even, odd = carry
        odd = add_term(term, even, odd)
        return term - 2, add_term(term - 1, odd, even), odd

    padded = jnp.pad(weights, margin)
    first = lax.stop_gradient(terms_for(jumps)), padded, jnp.zeros_like(padded)
    return lax.while_loop(lambda carry: carry[0] > 0, add_two, first)[1][margin:-margin]
