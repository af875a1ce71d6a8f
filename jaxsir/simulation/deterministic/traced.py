"""The ODE as a pure function with gradients, by Diffrax's implicit Kvaerno5, in working precision.

It takes seconds to compile, so values that are not traced go to `ode`, which needs none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.simulation.deterministic import flows
from jaxsir.simulation.deterministic.flows import NEGLIGIBLE
from jaxsir.simulation.request import Request, is_valid
from jaxsir.simulation.results import Outbreak, Status, counts_named

_USUAL_STEPS = 4096
# By the bits in a float: the relative and absolute tolerances, and the largest count or time.
_LIMITS = {32: (2e-6, 1e-11, 1e30), 64: (1e-10, NEGLIGIBLE**2, 1e100)}
# Diffrax would hold each stage's slope to those tolerances, which near a balance is below its
# rounding, and stiff models then crawl. A stage that has not settled shows in the step's error.
_TWO_ITERATIONS: Any = optimistix.Newton(rtol=1.0, atol=1e30, cauchy_termination=False)


@jax.jit
def run(model: CompartmentModel, request: Request) -> Outbreak:
    """The solution for one model. Its counts are not whole numbers."""
    structure, first, began = model._structure, flows.start_of(model), is_valid(model, request)
    largest = _LIMITS[8 * first.dtype.itemsize][2]
    until = jnp.asarray(jnp.inf if request.until is None else request.until, float)
    times = jnp.zeros(1) if request.save.times is None else request.save.times.astype(float)
    most = _USUAL_STEPS + len(times) if request.max_events is None else request.max_events
    end = jnp.where(began, jnp.minimum(until, largest), 0)
    path, grid = _solved(model, end, jnp.where(began, times, 0), max(most, 1))

    time, last = path.end, grid[-1]
    failed, is_over = _has_failed(model, time, last), _is_over(model, time, last)
    status = jnp.where(jnp.maximum(time, last.max()) < largest, Status.MAX_EVENTS, Status.OVERFLOW)
    status = jnp.where(time >= until, Status.HORIZON, status)
    status = jnp.where(is_over, Status.FINISHED, status)
    status = jnp.where(began & ~failed.any(), status, Status.INVALID)
    valid = status != Status.INVALID

    def figure(value: Array) -> Array:
        return jnp.where(valid, jnp.where(value < 0, 0, value), -1)

    saved: dict[str, Any] = {}
    if request.save.times is not None:
        is_known = (times <= time) | is_over
        *columns, saved["cases_so_far"], _ = jnp.where(is_known, figure(grid[:-1].T), -1)
        saved["grid"] = counts_named(structure.compartments, columns)
    peak, peak_time = path.highest(np.r_[structure.infectious])
    extinction = path.first_below(lambda state: state[..., np.r_[structure.infected]].sum(-1) - 0.5)
    duration = jnp.where(is_over, path.first_below(lambda y: last[-1] - y[..., -1] - 0.5), time)
    *counts, cases, _ = figure(last)
    return Outbreak(
        final_size=cases,
        duration=jnp.where(valid, duration, jnp.nan),
        peak=figure(peak),
        peak_time=jnp.where(valid, peak_time, jnp.nan),
        extinction_time=jnp.where(valid, extinction, jnp.nan),
        event_count=jnp.where(valid, path.steps, -1).astype(jnp.int32),
        status=status.astype(jnp.int8),
        final_state=counts_named(structure.compartments, counts),
        _culprit=jnp.where(began & ~valid, failed.argmax(), -1).astype(jnp.int32),
        _transitions=structure.transitions,
        **saved,
    )


def on_grid(model: CompartmentModel, times: Array, most: int) -> Array:
    """The state at each time, or NaN. It compiles sooner, but has only forward derivatives."""
    path, grid = _solved(model, times[-1], times, most, is_explicit=True)
    is_known = (path.end >= times[-1]) | _is_over(model, path.end, grid[-1])
    return jnp.where(is_known, grid[:-1], jnp.nan)


def _slope(model: CompartmentModel, time: Array, state: Array) -> Array:
    return flows.rates(model, time, state) @ flows.changes_of(model)


def _elapsed(model: CompartmentModel, time: Array) -> Array:
    """The time, plus the model's own unit of it, so that the user's cannot matter."""
    rate = flows.rates(model, jnp.zeros(()), flows.start_of(model)).sum()
    return time + jnp.where((rate > 0) & (rate < jnp.inf), 1 / rate, 1)


def _has_failed(model: CompartmentModel, time: Array, state: Array) -> Array:
    rates = flows.rates(model, time, state)
    return ~jnp.isfinite(rates) | (rates * _elapsed(model, time) < -NEGLIGIBLE)


def _is_over(model: CompartmentModel, time: Array, state: Array) -> Array:
    model, time, state = lax.stop_gradient((model, time, state))
    rate, growth = jax.jvp(
        partial(flows.rate_to_come, model, time), [state], [_slope(model, time, state)]
    )
    return (rate * _elapsed(model, time) < flows.negligible(model)) & ~(growth > 0)


class _Path(NamedTuple):
    """The state at the start and after each of the solver's steps. The last one is repeated."""

    model: CompartmentModel
    times: Array
    states: Array
    steps: Array
    end: Array

    def within(self, step: Array) -> tuple[Callable[[Array], Array], Array, Array]:
        """The cubic through a step's two ends, and those ends, clear of any switch in the rates."""
        start, end, before, after = (each[step + n] for each in self[1:3] for n in (0, 1))
        margin = jnp.minimum(4 * jnp.finfo(end.dtype).eps * end, (end - start) / 2)
        early, late, length = start + margin, end - margin, jnp.where(end > start, end - start, 1)
        out, into = (length * _slope(self.model, *at) for at in ((early, before), (late, after)))

        def state_at(time: Array) -> Array:
            share, rise = (time - start) / length, after - before
            bend = (1 - share) * (out - rise) + share * (rise - into)
            return before + share * (rise + (1 - share) * bend)

        return state_at, early, late

    def first_below(self, level: Callable[[Array], Array]) -> Array:
        """When a function of the state first falls below 0, or `inf`."""
        is_below = level(self.states) < 0
        state_at, start, end = self.within(jnp.maximum(is_below.argmax() - 1, 0))
        time = _root(lambda time: level(state_at(time)), start, end)
        return jnp.where(is_below[0], 0, jnp.where(is_below.any(), time, jnp.inf))

    def highest(self, columns: np.ndarray) -> tuple[Array, Array]:
        """The largest total of some columns, and its time."""
        totals = self.states[:, columns].sum(1)
        place = totals.argmax()
        rises = _slope(self.model, self.times[place], self.states[place])[columns].sum() > 0
        state_at, start, end = self.within(jnp.clip(place - 1 + rises, 0, len(totals) - 2))

        def growth(time: Array) -> Array:
            return _slope(self.model, time, state_at(time))[columns].sum()

        time, turns = _root(growth, start, end), (growth(start) > 0) & (growth(end) < 0)
        peak = jnp.where(turns, state_at(time)[columns].sum(), totals[place])
        return peak, jnp.where(turns, time, self.times[place])


def _root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function falls through 0, by bisection, with the gradient of that point."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = lax.stop_gradient(function(middle)) < 0
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    _, time = lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, lax.stop_gradient((low, high)))
    value, slope = jax.jvp(function, [time], [jnp.ones_like(time)])
    slope = lax.stop_gradient(jnp.where(slope < 0, slope, -jnp.inf))
    return time - (value - lax.stop_gradient(value)) / slope


class _Stops(NamedTuple):
    """Time 0, the times at which the solver must stop, and then `inf`.

    A step in a rate may move with the parameters, and the solver's steps must not. So it works on
    a clock that holds each stop still. A `shift` from that to the true time is 0, with a gradient.
    """

    times: Array
    shifts: Array

    @classmethod
    def up_to(cls, end: Array, model: CompartmentModel, most: int) -> tuple["_Stops", Array]:
        """At most so many, and `end` or as far as they reach."""
        if not model._structure.is_timed:
            return cls(jnp.array([0, jnp.inf]), jnp.zeros(2)), end
        fixed = lax.stop_gradient(model)

        def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, time, stops = carry
            time = flows.next_stop(fixed, time, end)
            return count + 1, time, stops.at[count].set(time)

        first = jnp.int32(1), jnp.zeros(()), jnp.full(most + 2, end).at[0].set(0)
        _, reached, stops = lax.while_loop(lambda c: (c[0] <= most) & (c[1] < end), add, first)
        is_stop = (stops > 0) & (stops < end)
        shifts = jax.vmap(partial(flows.shift, model))(jnp.where(is_stop, stops, 1))
        return cls(jnp.where(is_stop, stops, jnp.inf).at[0].set(0), shifts * is_stop), reached

    def shift(self, time: Array) -> tuple[Array, Array]:
        """The shift at a time on the solver's clock, and its rate of change."""
        last = jnp.searchsorted(self.times, time, "right") - 1
        tilt = (self.shifts[last + 1] - self.shifts[last]) / (
            self.times[last + 1] - self.times[last]
        )
        return self.shifts[last] + tilt * (time - self.times[last]), tilt


def _solved(
    model: CompartmentModel, end: Array, times: Array, most: int, is_explicit: bool = False
) -> tuple[_Path, Array]:
    """The solver's steps, and the state at each of `times` and then at the last step."""
    first = flows.start_of(model)
    relative, absolute, largest = _LIMITS[8 * first.dtype.itemsize]
    stops, reach = _Stops.up_to(lax.stop_gradient(end), model, most)
    marks = lax.stop_gradient(jnp.minimum(times, reach))

    def field(time: Any, state: Array, given: tuple[CompartmentModel, _Stops]) -> Array:
        shift, tilt = given[1].shift(time)
        return (1 + tilt) * _slope(given[0], time + shift, state)

    def has_ended(t: Array, y: Array, args: Any, **_: Any) -> Array:
        return _is_over(args[0], t, y) | _has_failed(args[0], t, y).any() | (y.max() > largest)

    control = diffrax.PIDController(
        relative, flows.absolute_tolerance(model, absolute), pcoeff=0.3, icoeff=0.4
    )
    saved = [diffrax.SubSaveAt(t0=True, steps=True), diffrax.SubSaveAt(ts=marks)]
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5() if is_explicit else diffrax.Kvaerno5(root_finder=_TWO_ITERATIONS),
        t0=jnp.zeros(()),
        t1=reach,
        dt0=lax.stop_gradient(jnp.minimum(_elapsed(model, jnp.zeros(())) / 1000, reach)),
        y0=first,
        args=(model, stops),
        saveat=diffrax.SaveAt(subs=saved),
        stepsize_controller=diffrax.ClipStepSizeController(control, marks, stops.times[1:]),
        event=diffrax.Event(has_ended),
        adjoint=diffrax.ForwardMode() if is_explicit else diffrax.RecursiveCheckpointAdjoint(),
        max_steps=most,
        throw=False,
    )
    steps = solution.stats["num_accepted_steps"]
    kept = jnp.minimum(jnp.arange(most + 1), steps)
    clock, states = lax.stop_gradient(solution.ts[0][kept]), solution.ys[0][kept]

    def on_time(time: Array, state: Array) -> Array:
        read = lax.stop_gradient(time)
        slope = jnp.nan_to_num(lax.stop_gradient(_slope(model, read, state)))
        return state + (time - read - stops.shift(read)[0]) * slope

    last = jnp.where(clock[-1] < end, clock[-1], end)
    is_passed = jnp.append(marks < last, False)
    asked = jnp.where(is_passed, jnp.append(times, 0), last)
    found = jnp.where(is_passed[:, None], jnp.vstack([solution.ys[1], states[-1]]), states[-1])
    return _Path(model, clock + stops.shift(clock)[0], states, steps, last), jax.vmap(on_time)(
        asked, found
    )
