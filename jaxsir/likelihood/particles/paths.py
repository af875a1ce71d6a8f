"""What the likelihoods that draw whole histories share: beta's levels, and counts at the rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsir.likelihood.birth_process import Changes
from jaxsir.likelihood.particles.rows import Rows
from jaxsir.models.observed.course import WALK
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.observed.staged_sir import IMPORTED, RECORDED
from jaxsir.numerics.random import streams


def changes_of(rows: Rows, known: dict[str, Any]) -> Changes:
    """Beta's course at these values. A steady one has no times."""
    times, factors = (jnp.zeros(0), []) if rows.course is None else rows.course.changes(known)
    return Changes(times, jnp.cumprod(jnp.array([known["beta"], *factors], float)))


def open_starts(rows: Rows) -> Array:
    """Where each row's count began, which is before any closed rows that lead up to it."""
    starts = jnp.asarray(rows.starts)
    if rows.closed is None:
        return starts
    follows_closed = jnp.append(False, rows.closed[:-1])
    return jnp.maximum.accumulate(jnp.where(follows_closed, -jnp.inf, starts))


def drift_of(rows: Rows, changes: Changes) -> dict[str, Array]:
    """For a walk, the log of beta in each row over beta at first."""
    if rows.course is None or rows.course.kind != WALK:
        return {}
    return {"drift": jnp.log(changes.at(jnp.asarray(rows.starts)) / changes.levels[0])}


def were_imported(stream: Array, known: dict[str, Any], beta: Array, sources: Array) -> Array:
    """Which infections came from outside, given beta and the number infectious at each."""
    uniform, _ = streams.uniforms(stream, jnp.arange(len(sources), dtype=jnp.int32))
    imports = known.get("imports", 0.0)
    return uniform * (beta * sources + imports) <= imports


def counts_at_rows(
    model: ObservedModel, rows: Rows, known: dict[str, Any], times: tuple[Array, ...]
) -> Array:
    """A path as a filter gives it, from times of infection, onset, removal and importation.

    What has not happened is at `inf`.
    """
    infected, began, removed, imported = (
        jnp.sum(each <= rows.ends[:, None], 1, dtype=jnp.int32) for each in times
    )
    counts = {
        "susceptible": jnp.asarray(known["population"]).astype(jnp.int32) - infected,
        "exposed": infected - began,
        "infectious": began - removed,
        "removed": removed,
        "missed": 0 * removed,
        IMPORTED: imported,
        RECORDED: jnp.diff(removed, prepend=0),
    }
    return jnp.stack([*map(counts.__getitem__, model._form.structure.compartments), infected], 1)
