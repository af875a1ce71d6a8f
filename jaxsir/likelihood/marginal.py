"""The exact likelihood of the Markov SIR model, with the infection times summed out.

After j removals, the only hidden state is c, the number ever infected. Infections occur at rate
`beta (N - c)(c - j) / N` and removals at rate `gamma (c - j)`. A vector of weights over c is
carried from each removal to the next through this birth process, and ends at c = n.

Two things are cut short, and both only drop paths, so the result is a lower bound. Its ratio to
the true likelihood is the posterior probability of the paths kept.

- Each gap is crossed by uniformisation, a series of positive terms, which stops where the
  Poisson tail is below 1e-10.
- With a `band`, only that many values of c are carried, centred on their mean so far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.numerics.checks import InputError, whole_number
from jaxsir.numerics.native import native

# A gap that needs more pieces than this holds some ten million events' worth of rate.
_MOST_PIECES = 100_000

Carry = tuple[Array, Array, Array, Array, Array]


class Process(NamedTuple):
    """The birth process of a finished outbreak of `size` cases."""

    beta: Array
    gamma: Array
    population: Array
    size: Array

    def rates(self, infected: Array, removed: ArrayLike) -> tuple[Array, Array]:
        """The rates of infection and of removal; 0 in states that the data rule out."""
        infectious = jnp.where(infected <= self.size, jnp.maximum(infected - removed, 0), 0)
        contact = self.beta / self.population
        return contact * (self.population - infected) * infectious, self.gamma * infectious

    def pace(self, lowest: Array, highest: Array, removed: Array) -> tuple[Array, Array]:
        """Bounds over a range of c: on the total rate, and on the uniformised weight's growth."""
        contact = self.beta / self.population
        busiest = jnp.clip((self.population + removed + self.gamma / contact) / 2, lowest, highest)
        pace = sum(self.rates(busiest, removed), jnp.zeros(()))
        growth = jnp.maximum(pace - self.gamma * (lowest - removed), 0)
        # Never zero, or a derivative at beta = 0 would get no terms.
        return lax.stop_gradient((pace, growth + 1e-9 * pace))


class Window(NamedTuple):
    """Weights, summing to 1, for the values of c from `lowest` up."""

    lowest: Array
    weights: Array

    @property
    def infected(self) -> Array:
        """The values of c."""
        return self.lowest + jnp.arange(len(self.weights), dtype=self.weights.dtype)

    def part(self, lowest: Array, width: int) -> "Window":
        """The weights for `width` values of c from `lowest`, which is no lower than this window."""
        offset, padded = (lowest - self.lowest).astype(jnp.int32), jnp.pad(self.weights, (0, width))
        return Window(
            lowest, lax.dynamic_slice_in_dim(padded, offset, width, allow_negative_indices=False)
        )


def marginal_log_likelihood(
    removal_times: ArrayLike,
    population: ArrayLike,
    *,
    beta: ArrayLike,
    gamma: ArrayLike,
    band: int | None = None,
) -> Array:
    """The log density of the gaps between the sorted removals of a finished Markov outbreak.

    It can be differentiated in `beta` and `gamma`, in either mode and to any order. The other
    arguments count as constants. Use 64-bit mode for more than a few hundred cases.

    Args:
        removal_times: Exact times, in any order, padded with `inf` at will.
        population: Everyone, the cases too.
        band: Carry only this many values of c, which cuts the cost from O(n^2) to O(n band).
            To check a band, double it.

    Returns:
        `-inf` for a negative rate or impossible data, and NaN for rates so large against the
        gaps that the series would need millions of terms.

    Example:
        >>> round(float(jnp.exp(marginal_log_likelihood([3.0], 5, beta=2.5, gamma=2.0))), 4)
        0.5
    """
    times = jnp.asarray(removal_times, float)
    if times.ndim != 1 or not times.size or jnp.ndim(beta) or jnp.ndim(gamma):
        raise InputError(
            "Give a list of removal times, one beta and one gamma. For more, use vmap."
        )
    width = len(times) if band is None else min(len(times), whole_number(band, "band", 2))
    return _log_likelihood(times, jnp.asarray(population, float), beta, gamma, width)


@jax.jit(static_argnames="width")
def _log_likelihood(
    times: Array, population: Array, beta: Array, gamma: Array, width: int
) -> Array:
    def of_rates(rates: Array, times: Array, population: Array, count: Array) -> Array:
        return forward(Process(rates[0], rates[1], population, count), times, width)[0]

    count = jnp.isfinite(times).sum()
    rates = jnp.stack([beta, gamma]).astype(float)
    possible = (rates[0] >= 0) & (rates[1] > 0) & (count >= 1) & (count <= population)
    data = lax.stop_gradient((jnp.sort(times), population, count.astype(float)))
    value = _differentiable(of_rates)(jnp.where(possible, rates, 1.0), *data)
    has_nan = jnp.isnan(rates).any() | ~jnp.all(times > -jnp.inf)
    return jnp.where(has_nan, jnp.nan, jnp.where(possible, value, -jnp.inf))


def _differentiable(function: Callable[..., Array]) -> Callable[..., Array]:
    """Differentiate in the first argument by forward mode, the only mode that `while_loop` has."""

    @jax.custom_jvp
    def value(point: Array, *data: Array) -> Array:
        return native(lambda: function(point, *data))

    def derivatives(point: Array, *data: Array) -> Array:
        # One direction at a time: `jacfwd` would vmap, and its scatters cannot run natively.
        def along(direction: Array) -> Array:
            return jax.jvp(lambda moved: function(moved, *data), (point,), (direction,))[1]

        return jnp.moveaxis(lax.map(along, jnp.eye(len(point))), 0, -1)

    @value.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        jacobian = _differentiable(derivatives)(*primals)
        return value(*primals), (jacobian * tangents[0]).sum(-1)

    return value


def forward(process: Process, times: Array, width: int) -> tuple[Array, Window]:
    """The log likelihood, and for each ascending time the weights just before that removal."""
    window, total = _before_first_removal(process, len(times), width)
    gaps = jnp.diff(times, append=jnp.inf)

    def past_removal(carry: tuple[Window, Array], step: tuple[Array, Array]) -> tuple[Any, Window]:
        window, total = carry
        removed, gap = step

        def cross_gap() -> tuple[Window, Array]:
            weights = window.weights * process.rates(window.infected, removed - 1)[1]
            moved = Window(window.lowest, weights)
            if width < len(times):
                mean = jnp.sum(window.weights * window.infected)
                moved = _centred(moved, width, mean, removed + 1, process.size)
            weights, log_mass = evolve(process, moved, removed, gap)
            return Window(moved.lowest, weights), total + log_mass

        def finish() -> tuple[Window, Array]:
            ended = jnp.where(window.infected == removed, window.weights, 0).sum() * process.gamma
            return window, total + jnp.log(jnp.where(removed == process.size, ended, 1))

        return lax.cond(removed < process.size, cross_gap, finish), window

    removals = 1 + jnp.arange(len(times), dtype=float)
    (_, total), windows = lax.scan(past_removal, (window, total), (removals, gaps))
    return total, windows


def _before_first_removal(process: Process, slots: int, width: int) -> tuple[Window, Array]:
    """The time spent at each c before any removal, which the flat prior makes the weights."""
    infected = 1 + jnp.arange(slots, dtype=float)
    births, removals = process.rates(infected, 0)
    totals = jnp.where(removals > 0, births + removals, jnp.inf)

    def onward(carry: tuple[Array, Array], chance: Array) -> tuple[tuple[Array, Array], Array]:
        reached, mean = carry
        return (reached * chance, mean + reached), reached

    (_, mean), reached = lax.scan(onward, (jnp.ones(()), jnp.zeros(())), births / totals)
    window = _centred(Window(jnp.ones(()), reached / totals), width, mean, 1, process.size)
    mass = window.weights.sum()
    return Window(window.lowest, window.weights / mass), jnp.log(mass)


def _centred(window: Window, width: int, mean: Array, least: ArrayLike, most: Array) -> Window:
    """The `width` values of c about their mean. The window never moves down."""
    lowest = jnp.minimum(jnp.maximum(jnp.floor(mean - width / 2), least), most - width + 1)
    return window.part(lax.stop_gradient(jnp.fmax(lowest, window.lowest)), width)


def evolve(
    process: Process, window: Window, removed: Array, gap: Array, *, down_from: Array | None = None
) -> tuple[Array, Array]:
    """Carry weights across a gap with no removal. Returns them normalised, and their log mass.

    With `down_from`, the highest c that has weight, they are carried backwards.
    """
    infected, backward = window.infected, down_from is not None
    highest = jnp.minimum(infected[-1], process.size) if down_from is None else down_from
    longest = 0.3 * jnp.log(jnp.finfo(infected.dtype).max)

    def cross_piece(carry: Carry) -> Carry:
        pieces, remaining, lowest, weights, log_mass = carry
        pace, growth = process.pace(lowest, highest, removed)
        time = jnp.minimum(remaining, longest / growth)
        in_play = (infected >= lowest) & (infected <= highest)
        births, removals = process.rates(infected, removed)
        inflow = births if backward else process.rates(infected - 1, removed)[0]
        stay = pace - births - removals
        weights, stay, inflow = (
            jnp.where(in_play, v, 0) for v in (weights, stay * time, inflow * time)
        )
        weights = _series(weights, stay, inflow, terms_for(growth * time), backward)
        mass = weights.sum()
        weights *= 1 / jnp.where(mass > 0, mass, 1)
        if not backward:
            # States that have emptied for good must not set the pace of a long gap.
            lowest = lax.cond(
                time < remaining,
                lambda: jnp.where(weights > 0, infected, highest).min(),
                lambda: lowest,
            )
        return pieces + 1, remaining - time, lowest, weights, log_mass + jnp.log(mass) - pace * time

    def unfinished(carry: Carry) -> Array:
        return (carry[0] == 0) | ((carry[1] > 0) & (carry[0] < _MOST_PIECES))

    lowest = jnp.maximum(window.lowest, removed + 1)
    first = jnp.int32(0), gap, lowest, window.weights, jnp.zeros(())
    _, remaining, _, weights, log_mass = lax.while_loop(unfinished, cross_piece, first)
    return weights, jnp.where(remaining > 0, jnp.nan, log_mass)


def terms_for(jumps: Array) -> Array:
    """An even number of terms, beyond which a Poisson(jumps) has a tail below 1e-10."""
    return jnp.where(jumps > 0, 2 * jnp.ceil((jumps + 6.5 * jnp.sqrt(jumps) + 6) / 2), 0)


def _series(weights: Array, stay: Array, inflow: Array, terms: Array, backward: bool) -> Array:
    """Apply exp(B) by Horner's rule, for B with `stay` on the diagonal and `inflow` beside it.

    Two buffers take turns, which spares a copy at every term.
    """

    def add_term(term: Array, source: Array, target: Array) -> Array:
        neighbour = source[2:] if backward else source[:-2]
        total = weights + (stay * source[1:-1] + inflow * neighbour) * (1 / term)
        return lax.dynamic_update_slice_in_dim(target, total, 1, 0)

    def add_two(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term, even, odd = carry
        odd = add_term(term, even, odd)
        return term - 2, add_term(term - 1, odd, even), odd

    first = lax.stop_gradient(terms), jnp.pad(weights, 1), jnp.zeros(len(weights) + 2)
    return lax.while_loop(lambda carry: carry[0] > 0, add_two, first)[1][1:-1]


def upper_bound(process: Process, times: Array) -> Array:
    """A cheap bound on the log likelihood: each gap's greatest hazard times its best survival."""
    removed = 1 + jnp.arange(len(times) - 1, dtype=float)
    # The total rate is concave in c, so it is least at one end.
    slowest = jnp.minimum(*(sum(process.rates(c, removed)) for c in (removed + 1, process.size)))
    terms = jnp.log(process.gamma * (process.size - removed)) - slowest * jnp.diff(times)
    return jnp.where(removed < process.size, terms, 0).sum()
