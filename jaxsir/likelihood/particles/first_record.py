"""The unseen parts of an outbreak, before its first recorded case and after its last.

The first infection has a flat prior. So each particle starts from one case at a uniform point of an
interval, and runs until something is recorded. The likelihood is the intervals' width times the
mean weight, where a particle that dies out unrecorded has weight 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood.particles.propagation import Swarm
from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.models.observed.staged_sir import RECORDED
from jaxsir.numerics.random import streams


class Found(NamedTuple):
    """Particles at their next record, or at their end if they have none.

    Attributes:
        left: The time that is left of the record's interval.
        log_chance: With noisy counts, the log of the chance that this interval's is not 0.
    """

    counts: Counts
    is_recorded: Array
    left: Array
    log_chance: Array
    status: Array


def is_noisy(swarm: Swarm) -> bool:
    """Whether an interval with a recorded removal may still show a count of 0."""
    return "noise" in swarm.known


def next_record(stream: Array, swarm: Swarm, counts: Counts, width: Array, phase: Array) -> Found:
    """Run on from `phase` into an interval: to a recorded removal, or to a noisy count above 0."""
    structure = swarm.model._form.structure
    kind, tally = structure.transitions.index(RECORDED), structure.compartments.index(RECORDED)

    def to_removal(moved: Counts, time: Array, phase: Array) -> tuple[Array, Array]:
        return moved[tally] > 0, jnp.where(width > 0, width - (phase + time) % width, 0)

    zeros, everyone = swarm.each(0.0), swarm.each(True)
    if not is_noisy(swarm):
        moved = swarm.until_fired(stream, counts, kind, zeros, jnp.inf, everyone)
        return Found(
            moved.counts, *to_removal(moved.counts, moved.time, phase), zeros, moved.status
        )

    # The passes go in turn to a removal, and to the end of its interval.
    def another(carry: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
        number, going, found = carry
        own, is_seeking = streams.substream(stream, number), number % 2 == 0
        most, length = jnp.where(is_seeking, 0, jnp.inf), jnp.where(is_seeking, jnp.inf, found.left)
        moved = swarm.until_fired(own, found.counts, kind, most, length, going)
        has_removal, left = to_removal(moved.counts, moved.time, phase * (number == 0))
        (log_none,) = swarm.log_densities(moved.counts, width, jnp.zeros(1))
        uniform, _ = streams.uniforms(own, jnp.arange(swarm.size, dtype=jnp.int32))
        is_seen = going & ~is_seeking & (jnp.log(uniform) > log_none)
        going &= has_removal & ~is_seen & (moved.status == 0) & ~jnp.isnan(log_none)
        return (
            number + 1,
            going,
            Found(
                swarm.cleared(moved.counts, going & ~is_seeking),
                found.is_recorded | is_seen,
                jnp.where(going & is_seeking, left, 0),
                jnp.where(is_seen, jnp.log(-jnp.expm1(log_none)), found.log_chance),
                jnp.maximum(found.status, moved.status),
            ),
        )

    first = Found(counts, ~everyone, zeros, zeros, swarm.each(jnp.int32(0)))
    return lax.while_loop(lambda c: c[1].any(), another, (jnp.int32(0), everyone, first))[2]


def log_outlook(swarm: Swarm, counts: Counts, to_come: Array, is_bounded: Array | None) -> Array:
    """Roughly the log of each particle's chance of leading to `to_come` more records.

    Those with nobody infected would die at the next record and, if the outbreak is over, those with
    too many at the very end. Weighing by this at one row, and dividing it out at the next, weeds
    them out in good time, and biases nothing. For the second kind it is Chernoff's bound on the
    number of today's cases whose descendants leave a record. That holds where the outbreak
    `is_bounded`: it is over, and no later row is unrecorded.
    """
    known, structure = swarm.known, swarm.model._form.structure
    infected = total_of([counts[column] for column in structure.infected]).astype(float)
    is_spent = (infected == 0) & (to_come > 0) & ("imports" not in known)
    if_spent = jnp.where(is_spent, -jnp.inf, 0)
    if is_bounded is None:
        return if_spent
    missed = 1 - known["reported"]
    if is_noisy(swarm):
        missed += known["reported"] * jnp.exp(-known["noise"] * jnp.log1p(1 / known["noise"]))
    offspring = known["R0"] * counts[0] / known["population"]
    root = jnp.sqrt((1 - offspring) ** 2 + 4 * offspring * (1 - missed))
    silent, spare = 2 * missed / (1 + offspring + root), infected - to_come
    bound = spare * jnp.log(silent * infected / spare)
    bound += jnp.where(to_come > 0, to_come * jnp.log((1 - silent) * infected / to_come), 0)
    return jnp.where(is_bounded & (spare > silent * infected), bound, if_spent)
