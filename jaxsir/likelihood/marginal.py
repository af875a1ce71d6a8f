"""The exact likelihood of the Markov SIR model, with the infection times summed out.

Weights over the number ever infected are carried through the data: `forward_times` for exact
times, and `forward_counts` for counts in intervals. Three things are cut short, and all only drop
paths, so the result is a lower bound. Its ratio to the true likelihood is the posterior probability
of the paths kept.

- Each series stops where the Poisson tail is below 1e-10.
- With a `band`, only that many values are carried. With exact times they lie about the mean given
  all the data, which `expected_path` estimates, and with counts about the mean so far.
- In an ongoing outbreak, at most `max_infected` are ever infected.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.likelihood import forward_counts, forward_times
from jaxsir.likelihood.birth_process import Changes, Filtered, Process, Sizes, Window
from jaxsir.likelihood.removals import Removals, capacity_for_infected, removals_of
from jaxsir.models.sir import as_changes
from jaxsir.numerics.native import native
from jaxsir.numerics.validation import (
    InputError,
    Requirement,
    all_hold,
    enforce,
    is_traced,
    one_number,
    whole_number,
)


def marginal_log_likelihood(
    removal_times: ArrayLike,
    population: ArrayLike,
    *,
    beta: ArrayLike,
    gamma: ArrayLike,
    resolution: ArrayLike = 0,
    until: ArrayLike | None = None,
    max_infected: int | None = None,
    band: int | None = None,
    change_at: ArrayLike | None = None,
    changes: ArrayLike | None = None,
    imports: ArrayLike | None = None,
) -> Array:
    """The log likelihood of the removals of a Markov outbreak.

    For exact times, it is the density of the gaps between the sorted removals. With a resolution,
    it is the chance of the counts, integrated over the time of the first infection.

    It can be differentiated in `beta`, `gamma`, `changes` and `imports`, in either mode and to any
    order, at the cost of a pass for each number. The other arguments count as constants. Use 64-bit
    mode for more than a few hundred cases.

    Args:
        removal_times: In any order, padded with `inf` at will.
        population: Everyone, the cases too.
        resolution, until: As for `jaxsir.Cases`, but times are exact by default.
        max_infected: With `until`, count only outbreaks that have infected at most this many.
            It sets the cost, so a population above 10,000 needs it. To check it, double it.
        band: Carry only this many values of the number infected, which cuts the cost from
            O(n^2) to O(n band). To check a band, double it.
        change_at, changes: As for `jaxsir.SIR`, on the clock of `removal_times`. No change may come
            before the first removal or, with a resolution, before its interval has ended.
        imports: As for `jaxsir.SIR`, from the first infection on. With a resolution, an outbreak
            that is over was observed to the end of its last interval, when nobody was infected.

    Returns:
        `-inf` for a negative rate or impossible data, and NaN for rates so large against the
        gaps that the series would need millions of terms.

    Example:
        >>> round(float(jnp.exp(marginal_log_likelihood([3.0], 5, beta=2.5, gamma=2.0))), 4)
        0.5
    """
    if jnp.ndim(beta) or jnp.ndim(gamma):
        raise InputError("Give one beta and one gamma. For more, use vmap.")
    if imports is not None:
        imports = one_number(imports, "imports")
        # In a very long gap, outbreaks that have died out would swamp the rest.
        imports = imports if is_traced(imports) or imports else None
    removals = removals_of(removal_times, resolution, until)
    capacity = capacity_for_infected(removals, population, max_infected)
    width = capacity if band is None else min(capacity, whole_number(band, "band", 2))
    sizes = Sizes(
        capacity, width, None if removals.resolution is None else removals.fullest_interval
    )
    steps, people = _checked_changes(removals, change_at, changes), jnp.asarray(population, float)
    return unchecked_log_likelihood(removals, people, beta, gamma, sizes, steps, imports)


def _checked_changes(removals: Removals, change_at: Any, changes: Any) -> tuple[Any, Any] | None:
    times, factors = as_changes(change_at, changes).values()
    if times is None:
        return None
    if times.ndim > 1 or factors.ndim > 1:
        raise InputError("Give change_at and changes as lists. For more, use vmap.")
    enforce(_requirements(removals, times))
    return times, factors


def _requirements(removals: Removals, times: Any) -> Iterator[Requirement]:
    # Before that, the flat prior's weights are stationary only under a steady beta.
    first, width = removals.times[0], 0 if removals.resolution is None else removals.resolution
    # Rounding can leave a time on the grid a hair short of it.
    slack = 4 * jnp.finfo(jnp.result_type(float)).eps * (abs(first) + width)
    earliest = first + width - slack
    what = "removal" if removals.resolution is None else "interval's end"
    message = f"Each of change_at must be finite, and not before the first {what}"
    yield Requirement((times >= earliest) & (times < jnp.inf), times, message)
    steps = times[1:] - times[:-1]
    message = "change_at must ascend, so no step between its times may be negative"
    yield Requirement(steps >= 0, steps, message)


def forward(process: Process, removals: Removals, sizes: Sizes) -> Filtered:
    """The forward pass of whichever form `sizes` asks for."""
    return (forward_times if sizes.fullest is None else forward_counts).forward(
        process, removals, sizes
    )


def blank(removals: Removals, sizes: Sizes) -> Filtered:
    """Zeros in the shape of a forward pass."""
    steps = (
        len(forward_times.stops_of(removals)[0])
        if sizes.fullest is None
        else 2 * len(removals.times)
    )
    windows = Window(jnp.zeros(steps), jnp.zeros((steps, sizes.band)))
    return Filtered(jnp.zeros(()), windows, Window(jnp.zeros(()), jnp.zeros(sizes.band)))


def upper_bound(process: Process, removals: Removals, sizes: Sizes) -> Array:
    """A cheap bound on the log likelihood of that form."""
    return (forward_times if sizes.fullest is None else forward_counts).upper_bound(
        process, removals
    )


@jax.jit(static_argnames="sizes")
def unchecked_log_likelihood(
    removals: Removals,
    population: Array,
    beta: Array,
    gamma: Array,
    sizes: Sizes,
    changes: tuple[Array, Array] | None = None,
    imports: Array | None = None,
) -> Array:
    """`marginal_log_likelihood`, for data that are already checked and in order."""
    count, rates, times = removals.count, jnp.stack([gamma, beta]).astype(float), None
    is_sound, is_possible = jnp.all(removals.times > -jnp.inf), jnp.array(True)
    if changes is not None:
        times, rates = changes[0].astype(float), jnp.append(rates, beta * jnp.cumprod(changes[1]))
        is_sound &= all_hold(_requirements(removals, times))
        # The pass would never end among times that are out of order.
        times, is_possible = jnp.where(is_sound, times, jnp.inf), jnp.all(changes[1] >= 0)
    if imports is not None:
        rates = jnp.append(rates, imports)

    def of_rates(rates: Array, removals: Removals, people: Array, size: Array, times: Any) -> Array:
        process = Process(rates[1], rates[0], people, size, None if imports is None else rates[-1])
        if times is not None:
            process = process._replace(changes=Changes(times, rates[1 : len(times) + 2]))
        return forward(process, removals, sizes).log_likelihood

    size = count if removals.end is None else jnp.minimum(population, sizes.infected)
    is_possible &= (rates >= 0).all() & (rates[0] > 0) & (count >= 1) & (count <= population)
    data = lax.stop_gradient((removals, population, size.astype(float), times))
    value = differentiable(of_rates)(jnp.where(is_possible, rates, 1.0), *data)
    has_nan = jnp.isnan(rates).any() | ~is_sound
    return jnp.where(has_nan, jnp.nan, jnp.where(is_possible, value, -jnp.inf))


def differentiable(function: Callable[..., Array]) -> Callable[..., Array]:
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
        jacobian = differentiable(derivatives)(*primals)
        return value(*primals), (jacobian * tangents[0]).sum(-1)

    return value
