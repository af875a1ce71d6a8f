"""The exact law of the final size, for any infectious period.

Who is infected in the end does not depend on timing, so let one case act at a time. With period
D, it infects Binomial(s, 1 - exp(-beta D / N)) of the s who remain, and the outbreak is over
when every case has acted. Unlike Ball's triangular system, this adds only positive terms.

The average over D is needed for the largest s alone. Leaving out one susceptible at random gives
the law for s - 1, and so on down.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from jaxsir.models.periods import distributions
from jaxsir.models.periods.quadrature import Rule, rule_for
from jaxsir.numerics.packing import Packed, pack
from jaxsir.numerics.validation import (
    InputError,
    Requirement,
    all_hold,
    enforce,
    is_traced,
    non_negative,
    one_number,
    whole_number,
)

# Time grows as the cube of the size, and memory as its square.
LARGEST_SIZE = 5_000
# Stands for log(0), whose derivatives would be NaN.
_NEVER = -1e30
_LARGEST_HAZARD = 1e20
_BISECTIONS = 13


def final_size_distribution(
    population: int, *, beta: ArrayLike, period: dist.Distribution, initial: ArrayLike = 1
) -> Array:
    """The chance of each final size from 0 to `population`, the initial cases included.

    It can be differentiated in `beta` and in the parameters of `period`. A chance too small for
    a float is 0; `final_size_log_likelihood` gives its log.

    Args:
        population: Everyone, up to 5,000. It cannot be traced.
        beta, period, initial: As for `jaxsir.SIR`, but with no batch axes.

    Raises:
        ValueError: For an impossible argument, or a period that cannot be averaged over
            accurately. If it is traced, the result is NaN instead.

    Example:
        >>> law = final_size_distribution(2, beta=2.0, period=dist.Exponential(3.0))
        >>> [round(float(chance), 4) for chance in law]
        [0.0, 0.75, 0.25]
    """
    size = whole_number(population, "population", 1, LARGEST_SIZE)
    return _distribution(*_checked(size, beta, period, initial, size), size)


def final_size_log_likelihood(
    final_size: ArrayLike,
    population: ArrayLike,
    *,
    beta: ArrayLike,
    period: dist.Distribution,
    initial: ArrayLike = 1,
    max_size: int | None = None,
) -> Array:
    """The log chance of one final size. It stays accurate however small the chance.

    It can be differentiated in `beta` and in the parameters of `period`. Its cost is set by the
    size, whatever the population.

    Args:
        final_size: Everyone ever infected, the initial cases too; up to 5,000.
        population, beta, period, initial: As for `final_size_distribution`, but any population.
        max_size: A bound on `final_size`, which sets the cost. By default it is the size itself
            or, if that is traced, the population.

    Returns:
        `-inf` for a size that cannot happen, and NaN for a traced one that there is no room for.

    Example:
        >>> value = final_size_log_likelihood(1, 1000, beta=500.0, period=dist.Delta(2.0))
        >>> round(float(value))  # 999 people escape, each with chance exp(-1)
        -999
    """
    size, population = one_number(final_size, "final_size"), one_number(population, "population")
    capacity = capacity_for_size(size, population, max_size)
    return _log_likelihood(
        size, population, *_checked(population, beta, period, initial, capacity), capacity
    )


def capacity_for_size(sizes: Any, populations: Any, max_size: int | None) -> int:
    """How many cases the arrays must hold, for any of `sizes`."""
    if not is_traced(sizes):
        enforce([Requirement(sizes == np.round(sizes), sizes, "A final size must be whole")])
        # A size above its population is impossible, and needs no room.
        possible = sizes if is_traced(populations) else np.where(sizes <= populations, sizes, 0)
        most = np.max(possible, initial=1)
        if max_size is not None:
            most = whole_number(max_size, "max_size", int(most))
    elif max_size is not None:
        most = whole_number(max_size, "max_size", 1)
    elif is_traced(populations) or np.max(populations) > LARGEST_SIZE:
        raise InputError("A traced final size in a large or traced population needs max_size.")
    else:
        most = np.max(populations)
    if most > LARGEST_SIZE:
        raise InputError(
            f"The exact law reaches {LARGEST_SIZE:,} cases, not {most:,.0f}. "
            "Beyond that, simulate with jaxsir.ensemble."
        )
    # A few lengths, so that sizes share compiled programs.
    return 8 * math.ceil(most / 8)


def requirements(
    population: Any, beta: Any, period: dist.Distribution, initial: Any
) -> Iterator[Requirement]:
    """What the parameters of the law must satisfy."""
    is_count = (population >= 1) & (population < np.inf) & (population == population.round())
    yield Requirement(is_count, population, "population must be a whole number, at least 1")
    yield non_negative(beta, "beta")
    yield from distributions.requirements(period)
    holds = (initial >= 0) & (initial <= population) & (initial == initial.round())
    yield Requirement(holds, initial, "initial must be a whole number from 0 to the population")


def _checked(
    population: Any, beta: ArrayLike, period: dist.Distribution, initial: ArrayLike, capacity: int
) -> tuple[Any, Any, Rule, Array]:
    """Beta, the initial cases, a rule for the period, and whether all are valid."""
    distributions.check_family(period)
    if period.batch_shape:
        raise InputError(
            f"Give one period, not a batch of {period.batch_shape}. For more, use vmap."
        )
    population = one_number(population, "population")
    beta, initial = one_number(beta, "beta"), one_number(initial, "initial")
    enforce(requirements(population, beta, period, initial))
    rule, valid = _rule_and_validity(population, beta, pack(period), initial, capacity)
    if not is_traced(rule.error) and not rule.is_accurate:
        raise InputError(
            f"This {type(period).__name__} period cannot be averaged over: its weights miss a sum "
            f"of 1 by {rule.error:.2g}. Use 64-bit mode, or write a density with jumps or narrow "
            "peaks as a mixture. A discrete period must be under 2,048."
        )
    return beta, initial, rule, valid


@jax.jit(static_argnames="capacity")
def _rule_and_validity(
    population: Array, beta: Array, packed: Packed, initial: Array, capacity: int
) -> tuple[Rule, Array]:
    # The periods that infect j people differ by a share of about 1 / sqrt(j).
    rule = rule_for(packed.unpack(), 1 + 32 * max(16, math.isqrt(capacity)))
    return rule, rule.is_accurate & all_hold(
        requirements(population, beta, packed.unpack(), initial)
    )


@jax.jit(static_argnames="population")
def _distribution(beta: Array, initial: Array, rule: Rule, valid: Array, population: int) -> Array:
    hazards = jnp.minimum(beta / population * rule.lengths, _LARGEST_HAZARD)
    moves = _log_moves(hazards, rule.log_weights, population - initial, population)
    return jnp.where(valid, _ends(jnp.exp(moves), initial), jnp.nan)


@jax.jit(static_argnames="capacity")
def _log_likelihood(
    size: Array,
    population: Array,
    beta: Array,
    initial: Array,
    rule: Rule,
    valid: Array,
    capacity: int,
) -> Array:
    """Choose who is infected; the rest escape every case; and then all those chosen are infected.

    Escape favours short periods, so the last factor is taken under periods weighted by it.
    """
    possible = (size >= initial) & (size <= population) & (size == size.round())
    valid &= ~jnp.isnan(size) & (~possible | (size <= capacity))
    size = jnp.where(possible, size, initial)
    new, hazards = size - initial, jnp.minimum(beta / population * rule.lengths, _LARGEST_HAZARD)
    escapes = rule.log_weights - (population - size) * hazards
    log_escape = logsumexp(escapes)
    moves = _log_moves(hazards, escapes - log_escape, new, capacity)
    possible &= (new == 0) | ((initial > 0) & (moves[0, 1] > _NEVER / 2))

    ways = _log_binomials(population - initial, capacity)[new.astype(int)]
    value = ways + size * log_escape + _log_chance_of_all(moves, initial, size)
    return jnp.where(valid, jnp.where(possible, value, -jnp.inf), jnp.nan)


def _log_binomials(total: Array, capacity: int) -> Array:
    """The log ways to choose 0 to `capacity` of `total`, by sums, as log-gammas would cancel."""
    chosen = jnp.arange(capacity, dtype=float)
    ratios = jnp.where(chosen < total, (total - chosen) / (chosen + 1), 1)
    return jnp.cumulative_sum(jnp.log(ratios), include_initial=True)


def _log_moves(hazards: Array, log_weights: Array, susceptible: Array, capacity: int) -> Array:
    """At (a, b), the log chance that one case takes the count of new cases from a to b."""
    counts = jnp.arange(capacity + 1, dtype=float)
    infects = hazards > jnp.finfo(hazards.dtype).tiny ** 0.5
    log_hit = jnp.log(-jnp.expm1(-jnp.where(infects, hazards, 1)))
    terms = counts[:, None] * jnp.where(infects, log_hit, _NEVER)
    terms += log_weights - jnp.maximum(susceptible - counts, 0)[:, None] * hazards
    first = _log_binomials(susceptible, capacity) + logsumexp(terms, 1)

    def with_one_fewer(row: Array, before: Array) -> tuple[Array, Array]:
        reachable = (counts >= before) & (counts <= jnp.maximum(susceptible, before))
        row = jnp.where(reachable, jnp.maximum(row, _NEVER), _NEVER)
        # Normalising stands in for a division, and keeps rounding from building up.
        row -= logsumexp(row)
        escaped = jnp.roll(row, 1) + jnp.log(jnp.maximum(susceptible - counts + 1, 1))
        return jnp.logaddexp(escaped, row + jnp.log(jnp.maximum(counts - before, 1))), row

    return lax.scan(with_one_fewer, first, counts)[1]


def _ends(moves: Array, initial: Array) -> Array:
    """The chance that nobody is left to act once 0, 1, 2 and so on have acted."""
    counts = jnp.arange(len(moves), dtype=float)

    def act(chances: Array, acted: Array) -> tuple[Array, Array]:
        is_over = initial + counts == acted
        moved = jnp.matmul(jnp.where(is_over, 0, chances), moves, precision="highest")
        return moved, jnp.where(is_over, chances, 0).sum()

    return lax.scan(act, jnp.where(counts == 0, 1.0, 0.0), counts)[1]


def _log_chance_of_all(moves: Array, initial: Array, size: Array) -> Array:
    """The log chance that the outbreak infects everyone, however small that is.

    Charge a toll for each step, and condition the chain on reaching the end (Doob's transform).
    That multiplies every path that counts by one known factor. With a toll at which the chain
    takes about `size` steps, those paths are typical ones, and nothing underflows.
    """
    fixed, new = lax.stop_gradient(moves), size - initial

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_slow = _outlook(fixed, new, jnp.exp(middle))[1] > size + 1
        return jnp.where(too_slow, middle, bracket[0]), jnp.where(too_slow, bracket[1], middle)

    widest = jnp.log(0.1 / (size + 1)), jnp.log(jnp.full_like(size, 1e3))
    toll = jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, widest)[0])
    log_reach, _ = _outlook(fixed, new, toll)
    is_real = jnp.arange(len(moves), dtype=float) <= new
    tilted = jnp.where(is_real[:, None], moves - toll + (log_reach - log_reach[:, None]), _NEVER)
    chance = _ends(jnp.exp(tilted), initial)[size.astype(int)]
    factor = size * toll + log_reach[0] - log_reach[new.astype(int)]
    return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)) + factor, jnp.nan)


def _outlook(moves: Array, new: Array, toll: Array) -> tuple[Array, Array]:
    """The log weight of all tolled paths from each count to `new`, and their mean steps from 0."""
    counts = jnp.arange(len(moves), dtype=float)

    def back(later: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, None]:
        (log_reach, steps), (row, count) = later, step
        is_here = counts == count
        leaves = -jnp.expm1(jnp.minimum(jnp.where(is_here, row, 0).sum(), 0) - toll)
        onward = jnp.where((counts > count) & (counts <= new), row - toll + log_reach, _NEVER)
        total = jnp.where(count < new, logsumexp(onward), 0)
        ahead = (jnp.exp(onward - total) * steps).sum()
        log_reach = jnp.where(is_here, total - jnp.log(leaves), log_reach)
        return (log_reach, jnp.where(is_here, 1 / leaves + ahead, steps)), None

    (log_reach, steps), _ = lax.scan(back, (0 * counts, 0 * counts), (moves, counts), reverse=True)
    return log_reach, steps[0]
