"""The outbreaks of a calibration: simulated and recorded as rows, as a pure function of a key."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from jaxsir.analysis.extended import methods
from jaxsir.analysis.extended.replicates import NEVER, Simulator, events_a_case
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.observed.problem import Problem, problem_of
from jaxsir.data import holes
from jaxsir.data.cases import Cases
from jaxsir.data.times.timestamps import DAY
from jaxsir.likelihood.birth_process import Sizes
from jaxsir.likelihood.particles.rows import Rows
from jaxsir.models.observed import laws
from jaxsir.models.observed.course import WALK
from jaxsir.models.periods.families import Family
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, whole_number
from jaxsir.simulation.results import EventType

# The intervals that a finished outbreak may last, and the outbreaks tried for one with a record.
_ROWS, _MOST_ATTEMPTS = 2_048, 10_000
_DATED = ("change_at", "change_every", "imports", "closed", "unrecorded")
# The exact sampler must allow for everyone's removal in one interval.
_EXACT_PAYS_TO = 100
_A_MONDAY = np.datetime64("2024-01-01")


def example(
    population: int, resolution: float, until: float | None, options: FitOptions, intervals: Any
) -> tuple[Problem, float | None]:
    """A problem with room for any outbreak, and how long each is observed, unless to its end."""
    edges = None if intervals is None else _edges_of(intervals)
    if edges is not None:
        resolution, until = 1.0, edges[-1] - 1
    if resolution < 0 or (
        until is not None and (until < 0 or (resolution and until / resolution % 1))
    ):
        raise InputError("The resolution must be 0 or more, and --until a whole multiple of it.")
    window = None if until is None else float(until + resolution)
    has_set_rows = bool(window and resolution)
    needs_rows = [f"--{n.replace('_', '-')}" for n in _DATED if getattr(options, n) is not None]
    needs_rows += [f"--sampler {options.sampler}"] * (options.sampler == methods.AUGMENTED)
    if needs_rows and not has_set_rows:
        raise InputError(
            f"With {needs_rows[0]}, every outbreak must be observed over the same intervals. Give "
            "--resolution D and --until T."
        )
    if options.sampler == "auto" and not has_set_rows:
        options = replace(options, sampler=methods.PARTICLE)
    if options.sampler == "auto" and population > _EXACT_PAYS_TO:
        options = replace(options, particles=options.particles or methods.FIRST_PARTICLES)
    cases = _one_case(population, resolution, until, options.closed)
    problem = problem_of(cases._with(edges=edges, until=edges[-2]) if edges else cases, options)
    made = problem.filter
    if made.sampler == methods.EXACT and has_set_rows:
        made = replace(made, sizes=Sizes(population, population, population))
    elif made.sampler == methods.AUGMENTED:
        made = made.enlarged(population)
    elif made.sampler != methods.PARTICLE:
        raise InputError(f"Only the {methods.PARTICLE} sampler can fit this. Leave out --sampler.")
    elif not has_set_rows:
        count = _ROWS if resolution else population + 1
        starts, lengths = (
            resolution * np.arange(count, dtype=float),
            np.full(count, 1.0 * resolution),
        )
        spans = {"starts": starts, "ends": starts + lengths, "lengths": lengths}
        rows = replace(made.rows, **spans, values=np.zeros((count, 1)), count=np.int32(count))
        made = replace(made, rows=rows)
    return replace(problem, filter=made, guess={}), window


def _edges_of(intervals: Any) -> list[float]:
    if isinstance(intervals, str) or np.ndim(intervals) != 1 or not len(intervals):
        raise InputError("intervals needs the days in each, such as [31, 28, 31].")
    days = [whole_number(each, "The days in an interval", 1, 2**20) for each in intervals]
    return np.cumsum([0.0, *days]).tolist()


def _one_case(population: int, resolution: float, until: float | None, closed: Any) -> Cases:
    weekdays = {holes.weekday(item) for item in holes.listed(closed)} - {None}
    first = [day in weekdays for day in holes.WEEKDAYS].index(False) if len(weekdays) < 7 else 0
    times = np.array([_A_MONDAY + first * DAY]) if weekdays else np.zeros(1)
    return Cases(times, population, resolution=resolution, until=until)


def drawn(
    key: Array, made: Any, family: Family, population: int, window: float | None, truth: Any
) -> tuple[dict[str, Array], Rows, Array, Array]:
    """The true values, the rows, their cases, and whether they fit in the rows.

    The likelihood is not conditioned on a record, so an outbreak with none redraws the truth.
    """
    model, course = made.model, made.rows.course

    def attempt(number: Array) -> tuple[Any, ...]:
        truth_key, run_key, record_key, walk_key = jax.random.split(
            jax.random.fold_in(key, number), 4
        )
        known, changes = model._all(truth or model._space.draw(truth_key)), None
        if course is not None and course.kind == WALK:
            steps = jax.random.normal(walk_key, (len(course.times),))
            known |= dict(zip(course.factor_names, steps, strict=True))
        if course is not None:
            times, factors = course.changes(known)
            changes = times, jnp.stack(factors)
            known["R_last"] = known["R0"] * changes[1].prod()
        simulator = Simulator(family, population, events_a_case(known) * population)

        def run(delay: Any) -> tuple[Array, Any]:
            dated = None if changes is None else (changes[0] + delay, changes[1])
            return simulator.run(streams.from_key(run_key), known, dated)

        times, outbreak = run(NEVER)
        if made.rows.is_pinned:
            rows, end, fits = _at_exact_times(times, made.rows, window)
        else:
            first_key, later_key = jax.random.split(record_key)
            zero, count = _first_record(first_key, times, made.rows, known.get("noise"))
            if changes is not None:
                times, outbreak = run(jnp.where(count > 0, zero, NEVER))
            rows, fits = _in_rows(later_key, times - zero, count, made.rows, known.get("noise"))
            end = zero + (jnp.inf if rows.is_over else rows.ends[-1])
        is_counted = (outbreak.events.type == EventType.INFECTION) & (outbreak.events.time <= end)
        known["infected"] = 1.0 + is_counted.sum()
        known = {name: jnp.asarray(value, float) for name, value in known.items()}
        return known, rows, jnp.nansum(rows.values).astype(int), fits

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    _, (known, rows, size, fits) = lax.while_loop(
        lambda carry: (carry[1][2] == 0) & (carry[0] < _MOST_ATTEMPTS),
        lambda carry: (carry[0] + 1, attempt(carry[0])),
        (jnp.int32(0), none),
    )
    return known, rows, size, fits & (size > 0)


def _at_exact_times(times: Array, rows: Rows, window: float | None) -> tuple[Rows, Array, Any]:
    first, limit = times.min(), jnp.inf if window is None else window
    ends = jnp.sort(times)[: len(rows.starts)] - first
    is_seen = (ends <= limit) & (ends < jnp.inf)
    ends = jnp.where(is_seen, ends, limit if window is not None else 0)
    starts, count = jnp.append(0, ends[:-1]), is_seen.sum(dtype=jnp.int32) + (window is not None)
    values = is_seen[:, None].astype(float)
    rows = replace(
        rows, starts=starts, ends=ends, lengths=ends - starts, values=values, count=count
    )
    return rows, first + limit, True


def _noisy(key: Array, counts: Array, size: Any) -> Array:
    def one(key: Array, mean: Array) -> Array:
        return laws.draw(key, dist.NegativeBinomial2(mean, size, validate_args=False))

    return counts if size is None else jax.vmap(one)(jax.random.split(key, len(counts)), counts)


def _first_record(key: Array, times: Array, rows: Rows, noise: Any) -> tuple[Array, Array]:
    """The run's time at the rows' 0, and the first count above 0, if there is one."""
    phase_key, noise_key = jax.random.split(key)
    phase, width = jax.random.uniform(phase_key), rows.lengths[0]
    intervals = jnp.sort(jnp.floor(times / width + phase))
    # An interval's count sits at its first removal.
    is_first = (intervals > jnp.append(-1, intervals[:-1])) & (intervals < jnp.inf)
    counts = jnp.searchsorted(intervals, intervals, "right") - jnp.arange(len(times))
    counts = _noisy(noise_key, jnp.where(is_first, counts, 0).astype(float), noise)
    first = jnp.argmax(counts > 0)
    return (intervals[first] - phase) * width - rows.starts[0], counts[first]


def _in_rows(key: Array, times: Array, first: Array, rows: Rows, noise: Any) -> tuple[Rows, Array]:
    capacity = len(rows.ends)
    places = jnp.searchsorted(rows.ends, times, "right")
    counted_in = jnp.arange(capacity + 1)
    if rows.closed is not None:
        counted_in = lax.cummin(
            jnp.where(jnp.append(rows.closed, False), capacity, counted_in), reverse=True
        )
    counts = jnp.zeros(capacity + 1).at[counted_in[places]].add(times < jnp.inf)
    values = _noisy(key, counts[:-1], noise).at[0].set(first) * (first > 0)
    found = replace(rows, values=jnp.where(jnp.isnan(rows.values), jnp.nan, values[:, None]))
    if not rows.is_over:
        return found, jnp.array(True)
    count = capacity - jnp.argmax(values[::-1] > 0).astype(jnp.int32)
    return replace(found, count=count), counts[-1] == 0
