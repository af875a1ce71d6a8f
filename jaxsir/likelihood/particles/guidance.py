"""Steering particles to counts that must be met exactly.

Exact observations may say how often a transition fired in a row: directly, or as the fall in S
gives the infections. A bootstrap filter would seldom hit that. So most particles are forced to,
at uniform times. That serves badly if the rates change much within the row, so the rest are left
free, and each weight is that of the mixture of the two (Veach and Guibas 1995), which is bounded.
In a long row with many firings, all go free at first, and only the last part is forced.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.models.compartments.jumps import Counts
from jaxsir.models.observed.laws import Law
from jaxsir.models.observed.model import Form
from jaxsir.numerics.random.poisson import log_factorial

# One particle in so many is left free.
FREE_EVERY = 4
_FASTEST_TURNOVER, _MOST_EXCESS, _SPARE_FIRINGS = 3.0, 10.0, 50.0
# The variance of the log weights that forcing may add.
_FORCING_VARIANCE = 0.5


@cache
def deductions(form: Form) -> dict[int, dict[int, float]]:
    """For each transition whose firings follow from exact columns, the weight of each rise."""
    structure, columns, rises = form.structure, [], []
    for column, (_, formula) in enumerate(form.observations):
        law = formula.function
        if isinstance(law, Law) and law.name == "Exact":
            (total,) = law.arguments
            if all(step in (*structure.compartments, (jnp.add, 2)) for step in total.steps):
                places = [
                    structure.compartments.index(s) for s in total.steps if isinstance(s, str)
                ]
                columns.append(column)
                rises.append(np.array(structure.changes)[:, places].sum(1))
    if not columns or structure.is_timed:
        return {}
    inverse = np.linalg.pinv(np.array(rises, float))
    is_known = np.isclose(inverse @ rises, np.eye(len(inverse)), atol=1e-9).all(1)
    return {
        kind: {c: float(w) for c, w in zip(columns, inverse[kind].round(12), strict=True) if w}
        for kind in np.flatnonzero(is_known).tolist()
    }


def required(form: Form, named: dict[str, Array], seen: Array) -> tuple[Array, ...]:
    """The firings that take each particle from `named` to what was seen, or `inf` if unknown."""

    def rise(column: int) -> Array:
        return seen[column] - form.observations[column][1].of(named).v

    firings = (
        jnp.round(sum(weight * rise(column) for column, weight in weights.items()))
        for weights in deductions(form).values()
    )
    return tuple(jnp.where(jnp.isnan(each), jnp.inf, each) for each in firings)


def forced_share(
    form: Form, counts: Counts, rates: list[Array], firings: tuple[Array, ...], length: Array
) -> Array:
    """How much of a row to force, at its end. No count may be 0.

    A rate changes about as fast as its compartment turns over. If its log changes by c in all, n
    uniform times add n c^2 / 12 to the variance, and both n and c go with the share. But where
    those now present would alone fire clearly too often, a free start would overshoot.
    """
    variance = jnp.full((), _FORCING_VARIANCE)
    for kind, wanted in zip(deductions(form), firings, strict=True):
        for count, by in zip(counts, form.structure.changes[kind], strict=True):
            if by < 0:
                turnover = rates[kind] * length / count
                whole, fewest = wanted * turnover**2 / 12, -count * jnp.expm1(-turnover)
                is_lead_safe = (whole < jnp.inf) & (wanted > fewest - 3 * jnp.sqrt(fewest))
                variance = jnp.maximum(variance, jnp.where(is_lead_safe, whole, 0))
    return jnp.exp(jnp.log(_FORCING_VARIANCE / variance) / 3)


def is_worthwhile(
    form: Form, counts: Counts, rates: list[Array], firings: tuple[Array, ...], length: Array
) -> Array:
    """Whether to force any particle from this state. No count may be 0.

    People must stay long enough to be there when a firing is due. And where far too many are
    expected, a free particle stops at once, but a forced one would make a whole outbreak.
    """
    holds = jnp.ones((), bool)
    for kind, wanted in zip(deductions(form), firings, strict=True):
        expected = rates[kind] * length
        holds &= expected < _SPARE_FIRINGS + _MOST_EXCESS * wanted
        for count, by in zip(counts, form.structure.changes[kind], strict=True):
            if by < 0:
                holds &= (expected < _FASTEST_TURNOVER * count) | (wanted == jnp.inf)
    return holds


def log_ratio(log_density: Array, firings: tuple[Array, ...], length: Array) -> Array:
    """The density of a path with these firings under the model, over that when they are forced."""
    known = [jnp.where((each > 0) & (each < jnp.inf), each, 0) for each in firings]
    return log_density + sum(
        jnp.where(each > 0, each * jnp.log(length), 0) - log_factorial(each) for each in known
    )


def log_weight(log_density: Array, firings: tuple[Array, ...], length: Array) -> Array:
    """The weight of a path with these firings, whether it was forced or free."""
    share, ratio = 1 / FREE_EVERY, log_ratio(log_density, firings, length)
    return -jnp.logaddexp(np.log(share).item(), np.log(1 - share).item() - ratio)
