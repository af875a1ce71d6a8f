"""An unbiased estimate of the likelihood for any period, by drawing the infection times.

Given everyone's times, the likelihood is the augmented one. So each particle is a whole history.
It takes the cases from the last to the first, draws each one's period from the period's own law,
and is weighted by what that does to the augmented likelihood. No draw can miss the data.

Cases that are still to be drawn stand at the times of one rough history, which all the particles
share, and an infection that they might yet explain is given part of a source. Both cancel from the
product of the weights, and only keep the weights even.

Times are compared on the clock B(t), the integral of beta, on which beta is constant.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.special import gammaln

from jaxsir.likelihood.birth_process import Changes
from jaxsir.likelihood.particles import paths
from jaxsir.likelihood.particles.filter import Pass, resampled
from jaxsir.likelihood.particles.rows import Rows
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.periods.families import Family
from jaxsir.numerics.loops import get, put
from jaxsir.numerics.random import streams

# `slots` is a multiple of this. So many factors share a logarithm.
GRANULE = 4
_PART_OF_A_SOURCE = 0.3
# The rough history says too little of the number of hidden cases to be followed closely.
_TRUST = 0.5
_CROWDED_FROM = 0.9
_ROUGH, _HIDDEN, _STEPS, _CHOICE, _IMPORTS = range(5)


class _Times(NamedTuple):
    """Of each case or of one: two on the data's clock, three on B's, and beta's factor at first.

    Later ones are cut off where observation ends, and an empty slot has all its times there.
    """

    infected: Array
    removed: Array
    at: Array
    since: Array
    until: Array
    factor: Array


class _History(NamedTuple):
    times: _Times
    sources: Array
    exposure: Array
    total: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Histories:
    """It stands in for a `Filter`, with `slots` for all who are infected.

    A pass's `rows` are the cases that it drew. Its `hidden` has everyone's "infected" and "removed"
    times, at `inf` if they have not come, and whether the slots were "crowded".
    """

    sampler: ClassVar[str] = "augmented"
    model: ObservedModel
    rows: Rows
    family: Family
    slots: int = field(metadata={"static": True})
    particles: int = field(metadata={"static": True})
    keeps_path: bool = field(default=True, metadata={"static": True})

    @property
    def work(self) -> int:
        """About as many particles through a row as would take as long."""
        return self.particles * self.slots * max(1, self.slots // 48)

    @property
    def room(self) -> int:
        """The most who may be infected."""
        return self.slots

    def enlarged(self, infected: int) -> "Histories":
        """With room for so many infected."""
        return replace(self, slots=infected + -infected % GRANULE)

    def run(self, stream: Array, values: dict[str, Array], least: Any = None) -> Pass:
        """An estimate at these values, and a draw of the hidden path."""
        return sequential_vmap(_run)(*jax.tree.map(jnp.asarray, (self, stream, values)))


class _Outbreak:
    """The data and the rates, and the augmented likelihood under them."""

    def __init__(self, made: Histories, known: dict[str, Any]) -> None:
        rows, self.family, self.known = made.rows, made.family, known
        self.changes: Changes = paths.changes_of(rows, known)
        self.people, self.end = jnp.asarray(known["population"], float), rows.ends[-1]
        self.latent, self.shape = known.get("latent", 0.0), jnp.asarray(known.get("shape", 1.0))
        self.slots = jnp.arange(made.slots, dtype=jnp.int32)
        seen, starts = jnp.nan_to_num(rows.values[:, 0]), paths.open_starts(rows)
        self.cases = seen.sum().astype(jnp.int32)
        row = jnp.searchsorted(jnp.cumsum(seen), self.slots, "right").clip(0, len(seen) - 1)
        self.latest = rows.ends[row]
        self.earliest = self.latest if rows.is_pinned else starts[row]
        ways = seen * jnp.log(rows.ends - starts) - gammaln(seen + 1)
        self.log_ways = 0.0 if rows.is_pinned else jnp.where(seen > 0, ways, 0).sum()

    def clock(self, time: Array) -> Array:
        time, (times, levels) = jnp.minimum(time, self.end), self.changes
        # By stretches, since a sum of differences would not always rise with the time.
        starts, stops = jnp.append(-jnp.inf, times), jnp.append(times, jnp.inf)
        spent = jnp.clip(time[..., None], starts, stops) - jnp.append(0, times)
        return (levels * spent).sum(-1)

    def times(self, infected: Array, removed: Array) -> _Times:
        at, since, until = map(self.clock, (infected, infected + self.latent, removed))
        return _Times(
            infected, removed, at, since, until, self.changes.at(infected) / self.changes.levels[0]
        )

    def periods(self, stream: Array, count: int) -> Array:
        return self.family.draw(stream, self.shape, count) / self.known["gamma"]

    def empty(self) -> _History:
        ends = jnp.full(len(self.slots), self.end)
        return _History(self.times(ends, ends + jnp.inf), 0 * ends, jnp.zeros(()), jnp.int32(0))

    def with_case(self, history: _History, slot: Array, new: _Times) -> _History:
        times, others = history.times, self.slots != slot
        old = jax.tree.map(lambda each: get(each, slot), times)

        def faced(case: _Times) -> Array:
            as_victim = jnp.maximum(jnp.minimum(times.until, case.at) - times.since, 0)
            return as_victim + jnp.maximum(jnp.minimum(case.until, times.at) - case.since, 0)

        def covers(source: _Times, case: _Times) -> Array:
            return jnp.where((source.since < case.at) & (case.at <= source.until), 1.0, 0.0)

        added = jnp.where(others, faced(new) - faced(old), 0).sum()
        added += (self.people - len(self.slots)) * (new.until - new.since - old.until + old.since)
        own = jnp.where(others, covers(times, new), 0).sum()
        sources = jnp.where(others, history.sources + covers(new, times) - covers(old, times), own)
        times = jax.tree.map(lambda each, value: put(each, slot, value), times, new)
        return history._replace(times=times, sources=sources, exposure=history.exposure + added)

    def height(self, history: _History, front: Array | None) -> Array:
        """The part of the log likelihood that depends on the times.

        Infections before `front` may yet gain a source. With none, the first infection needs none.
        """
        times, imports = history.times, self.known.get("imports")
        sources, has_factor = history.sources, self.slots < history.total
        if front is None:
            has_factor &= self.slots != jnp.argmin(times.infected)
        else:
            sources = jnp.maximum(sources, jnp.where(times.infected < front, _PART_OF_A_SOURCE, 0))
        factors, exposure = times.factor * sources, history.exposure
        if imports is not None:
            factors += imports / self.changes.levels[0]
            first = times.infected.min()
            waited = (times.infected - self.end).sum() + self.people * (self.end - first)
            exposure += imports * waited
        factors = jnp.where(has_factor, factors, 1).reshape(GRANULE, -1)
        return jnp.log(factors.prod(0)).sum() - exposure / self.people

    def log_constants(self) -> Array:
        """The rest of it, by the number infected less one."""
        left = jnp.maximum(1 - self.slots / self.people, 0)
        contacts = jnp.cumsum(jnp.where(self.slots > 0, jnp.log(self.changes.levels[0] * left), 0))
        hidden = jnp.maximum(self.slots + 1 - self.cases, 0).astype(float)
        return self.log_ways + contacts + hidden * jnp.log(self.illness) - gammaln(hidden + 1)

    @property
    def illness(self) -> Array:
        return self.known["mean_period"] + self.latent

    def drawn(self, stream: Array, slot: Array, count: int) -> tuple[_Times, Array]:
        """New times for a slot, or for each of several, and the logs of their weights."""
        uniform, _ = streams.uniforms(stream, jnp.arange(count, dtype=jnp.int32))
        length = self.periods(streams.substream(stream, 0), count) + self.latent
        removed = self.latest[slot] - uniform * (self.latest - self.earliest)[slot]
        # Observation ends at a uniform point of a hidden case's illness.
        is_hidden = slot >= self.cases
        infected = jnp.where(is_hidden, self.end - uniform * length, removed - length)
        weights = jnp.where(is_hidden, jnp.log(length / self.illness), 0)
        return self.times(infected, jnp.where(is_hidden, jnp.inf, removed)), weights

    def bridged(
        self, stream: Array, new: _Times, front: Array, is_needed: Array
    ) -> tuple[_Times, Array]:
        """Where only this case can reach back over a gap, half the draws are made to."""
        least, scale = new.removed - front - self.latent, self.known["mean_period"] / 2
        is_needed &= (least > scale) & (least < jnp.inf)
        turn, rest = streams.uniforms(stream, jnp.arange(len(least), dtype=jnp.int32))
        period = new.removed - new.infected - self.latent
        period = jnp.where(is_needed & (turn < 0.5), least - scale * jnp.log(rest), period)
        logs = jnp.log(period * self.known["gamma"])
        usual = self.family.log_density_of_log(logs, self.shape) - jnp.log(period)
        forced = jnp.where(period >= least, (least - period) / scale - jnp.log(scale), -jnp.inf)
        weights = jnp.where(is_needed, jnp.log(2.0) - jnp.logaddexp(0, forced - usual), 0)
        infected = jnp.where(is_needed, new.removed - period - self.latent, new.infected)
        return self.times(infected, new.removed), weights


def _first(stream: Array, outbreak: _Outbreak, made: Histories) -> tuple[_History, Array]:
    """Copies of the rough history, each with its own number of hidden cases, and their weights."""
    slots, size, empty = outbreak.slots, made.particles, outbreak.empty()
    rough, weights = outbreak.drawn(streams.substream(stream, _ROUGH), slots, made.slots)
    if not made.rows.is_over:
        # Long illnesses are the likelier to be going on.
        lengths = (
            outbreak.periods(streams.substream(stream, _IMPORTS), made.slots) + outbreak.latent
        )
        order = resampled(streams.substream(stream, _HIDDEN), jnp.log(lengths))[1]
        ages = streams.uniforms(stream, slots)[0] * lengths[order]
        infected = jnp.where(slots < outbreak.cases, rough.infected, outbreak.end - ages)
        rough = outbreak.times(infected, rough.removed)

    def with_next(history: _History, case: tuple[Array, _Times]) -> tuple[_History, Any]:
        history = outbreak.with_case(history, *case)._replace(total=case[0] + 1)
        return history, (history.sources, history.exposure, outbreak.height(history, outbreak.end))

    _, (sources, exposures, heights) = lax.scan(with_next, empty, (slots, rough))
    constants = outbreak.log_constants()
    is_allowed = slots + 1 == outbreak.cases if made.rows.is_over else slots + 1 >= outbreak.cases
    heights = jnp.where(is_allowed, heights + constants, -jnp.inf)
    mean, last = resampled(streams.substream(stream, _CHOICE), _TRUST * heights, size)
    weights = (1 - _TRUST) * heights[last] + mean + jnp.log(made.slots)
    times = jax.tree.map(
        lambda full, none: jnp.where(slots <= last[:, None], full, none), rough, empty.times
    )
    return _History(times, sources[last], exposures[last], last + 1), weights


class _Carry(NamedTuple):
    slot: Array
    histories: _History
    heights: Array
    weights: Array
    total: Array


def _run(self: Histories, stream: Array, values: dict[str, Array]) -> Pass:
    known, size = self.model._all(values), self.particles
    outbreak = _Outbreak(self, known)
    heights_of = jax.vmap(outbreak.height, (0, None))

    def one_case(carry: _Carry) -> _Carry:
        slot, histories = carry.slot, carry.histories
        own = streams.substream(streams.substream(stream, _STEPS), slot)
        new, weights = outbreak.drawn(own, slot, size)
        front = jnp.where(slot > outbreak.cases, outbreak.end, outbreak.latest[slot - (slot > 0)])
        if "imports" not in known and self.family.name != "fixed":
            later = jnp.where(outbreak.slots > slot, histories.times.infected, jnp.inf)
            new, more = outbreak.bridged(
                streams.substream(own, 1), new, front, later.min(1) > front
            )
            weights += more
        is_used = slot < histories.total
        old = jax.tree.map(lambda each: each[:, slot], histories.times)
        new = jax.tree.map(lambda *pair: jnp.where(is_used, *pair), new, old)
        histories = jax.vmap(outbreak.with_case, (0, None, 0))(histories, slot, new)
        heights = heights_of(histories, front)
        weights = carry.weights + jnp.where(is_used, weights, 0) + heights - carry.heights
        weights = jnp.where(jnp.isnan(weights), -jnp.inf, weights)
        mean, parents = resampled(streams.substream(own, 2), weights)
        kept = _Carry(slot - 1, histories, heights, weights - mean, carry.total + mean)

        def renewed() -> _Carry:
            chosen = jax.tree.map(lambda each: each[parents], histories)
            return _Carry(kept.slot, chosen, heights[parents], jnp.zeros(size), kept.total)

        is_uneven = jnp.exp(2 * kept.weights).mean() > 2
        return lax.cond(is_uneven, renewed, lambda: kept)

    histories, weights = _first(streams.substream(stream, _ROUGH), outbreak, self)
    heights, total = heights_of(histories, outbreak.end), weights.max()
    first = _Carry(histories.total.max() - 1, histories, heights, weights - total, total)
    last = lax.while_loop(lambda c: (c.slot >= 0) & (c.total > -jnp.inf), one_case, first)

    weights = last.weights + heights_of(last.histories, None) - last.heights
    own = streams.substream(stream, _CHOICE)
    mean, (chosen,) = resampled(own, jnp.where(jnp.isnan(weights), -jnp.inf, weights), 1)
    history = jax.tree.map(lambda each: each[chosen], last.histories)
    times, is_infected = history.times, outbreak.slots < history.total
    infected = jnp.where(is_infected, times.infected, jnp.inf)
    own, beta = streams.substream(stream, _IMPORTS), times.factor * outbreak.changes.levels[0]
    outside = jnp.where(paths.were_imported(own, known, beta, history.sources), infected, jnp.inf)
    each = infected, jnp.minimum(infected + outbreak.latent, times.removed), times.removed, outside
    path = paths.counts_at_rows(self.model, self.rows, known, each)
    room = self.slots - outbreak.cases
    is_crowded = (history.total - outbreak.cases > _CROWDED_FROM * room) & (
        self.slots < outbreak.people
    )
    hidden = {"crowded": is_crowded, "infected": infected, "removed": times.removed}
    height = jnp.where(last.total > -jnp.inf, last.total + mean, -jnp.inf)
    return Pass(
        log_likelihood=height,
        shares=height[None],
        rows=jnp.maximum(outbreak.cases - last.slot - 1 - (height == -jnp.inf), 0),
        status=jnp.int32(0),
        path=path if self.keeps_path else None,
        last=path[-1],
        hidden=hidden | paths.drift_of(self.rows, outbreak.changes),
    )
