"""The deterministic limit of a compartment model, by SciPy's LSODA, in double precision."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.simulation.deterministic import flows
from jaxsir.simulation.deterministic.flows import NEGLIGIBLE
from jaxsir.simulation.request import Request
from jaxsir.simulation.results import Outbreak, Status, counts_named

_MOST_STEPS, _LONGEST, _LARGEST = 200_000, 1e100, 1e100


def run(model: CompartmentModel, request: Request) -> Outbreak:
    """The solution for one model. Its counts are not whole numbers."""
    with jax.core.eval_context(), jax.enable_x64(True):
        path = _Path(jax.device_put(model))
        until = np.inf if request.until is None else float(request.until)
        status = path.solve(
            until, _MOST_STEPS if request.max_events is None else request.max_events
        )
    structure, valid = model._structure, status != Status.INVALID

    def figure(value: Any) -> np.ndarray:
        return np.asarray(value if valid else -np.ones_like(value), float)

    def time(value: float) -> np.ndarray:
        return np.asarray(value if valid else np.nan)

    *counts, cases, events = np.maximum(path.states[-1], 0)
    peak, peak_time = path.highest(structure.infectious)
    grid, cases_so_far = None, None
    if (times := request.save.times) is not None:
        known = (times <= path.times[-1]) | (status == Status.FINISHED)
        *columns, cases_so_far, _ = figure(np.where(known, np.maximum(path.at(times), 0), -1))
        grid = counts_named(structure.compartments, columns)
    is_over = status == Status.FINISHED
    return Outbreak(
        final_size=figure(cases),
        duration=time(path.first_below((-1,), 0.5 - events, -1) if is_over else path.times[-1]),
        peak=figure(peak),
        peak_time=time(peak_time),
        extinction_time=time(path.first_below(structure.infected, 0.5)),
        event_count=np.asarray(len(path.pieces) if valid else -1, np.int32),
        status=np.asarray(status, np.int8),
        final_state=counts_named(structure.compartments, map(figure, counts)),
        grid=grid,
        cases_so_far=cases_so_far,
        _culprit=np.asarray(-1 if valid else path.culprit, np.int32),
        _transitions=structure.transitions,
    )


def _at_time(piece: Any, start: float, unit: float, time: float) -> np.ndarray:
    return piece((time - start) / unit)


class _Path:
    """The counts, the cases and the events so far: at the solver's steps, and between them."""

    def __init__(self, model: CompartmentModel) -> None:
        self.model, self.changes = model, flows.changes_of(model)
        self.times, self.states = [0.0], [np.asarray(flows.start_of(model))]
        self.pieces: list[Any] = []
        self.culprit = -1
        # The model's own unit of time, so that the user's cannot matter.
        rate = self._rates(0.0, self.states[0]).sum()
        self.unit = 1 / rate if 0 < rate < np.inf else 1.0

    def _rates(self, time: float, state: np.ndarray) -> np.ndarray:
        rates = np.asarray(flows.rates(self.model, np.float64(time), state))
        # A rate that fails within a step spoils the state, and then every other rate.
        if not np.isfinite(rates).all() and np.isfinite(state).all():
            self.culprit = int(np.isfinite(rates).argmin())
        return rates

    def solve(self, until: float, most_steps: int) -> Status:
        steps: Iterator[bool] = iter(())
        while True:
            time = self.times[-1]
            rates, elapsed = self._rates(time, self.states[-1]), time + self.unit
            if (failed := ~np.isfinite(rates) | (rates * elapsed < -NEGLIGIBLE)).any():
                self.culprit = int(failed.argmax())
                return Status.INVALID
            if rates.sum() * elapsed < NEGLIGIBLE and self._is_over(elapsed):
                return Status.FINISHED
            if time >= until:
                return Status.HORIZON
            if time >= _LONGEST * self.unit or self.states[-1].max() > _LARGEST:
                return Status.OVERFLOW
            if len(self.pieces) >= most_steps:
                return Status.MAX_EVENTS
            self.culprit = -1
            if (is_sound := next(steps, None)) is None:
                ends = np.array([time, min(until, _LONGEST * self.unit)])
                stop = float(flows.next_stop(self.model, *ends))
            elif is_sound:
                continue
            elif self.model._structure.is_timed and time < (time + stop) / 2 < stop:
                # LSODA gives up after ten tries, which are too few to back off a steep pulse.
                stop = (time + stop) / 2
            else:
                return Status.OVERFLOW if self.culprit < 0 else Status.INVALID
            steps = self._steps(time, stop)

    def _steps(self, start: float, stop: float) -> Iterator[bool]:
        """Add steps up to `stop`, at which the rates may jump. Each says whether it was sound."""
        from scipy.integrate import LSODA  # noqa: PLC0415  (slow to import)

        unit, before = min(self.unit, stop - start), np.nextafter(stop, 0)

        def slope(since: float, state: np.ndarray) -> np.ndarray:
            return unit * self._rates(min(start + unit * since, before), state) @ self.changes

        solver = LSODA(
            slope,
            0.0,
            self.states[-1],
            (stop - start) / unit,
            rtol=1e-10,
            atol=flows.absolute_tolerance(self.model, NEGLIGIBLE**2),
        )
        while solver.status == "running":
            # It warns of a failure, which the status reports.
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            is_sound = solver.status != "failed" and np.isfinite(solver.y).all()
            if is_sound := is_sound and solver.t > solver.t_old:
                self.times.append(stop if solver.status == "finished" else start + unit * solver.t)
                self.states.append(solver.y)
                self.pieces.append(partial(_at_time, solver.dense_output(), start, unit))
            yield bool(is_sound)

    def _is_over(self, elapsed: float) -> bool:
        time = np.float64(self.times[-1])
        rates = [flows.rate_to_come(self.model, time, state) for state in self.states[-2:]]
        return bool(rates[-1] * elapsed < flows.negligible(self.model) and rates[-1] <= rates[0])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The state at each time, along the last axis. It stays as it was at the last step."""
        places = np.searchsorted(self.times, times, "right") - 1
        states = [
            self.pieces[place](time)
            if time > self.times[place] and place < len(self.pieces)
            else self.states[place]
            for place, time in zip(places, times, strict=True)
        ]
        return np.reshape(states, (len(times), len(self.states[0]))).T

    def _total(self, columns: tuple[int, ...], time: float) -> float:
        return self.at(np.array([time]))[list(columns)].sum()

    def highest(self, columns: tuple[int, ...]) -> tuple[float, float]:
        """The largest total of some columns, and its time."""
        from scipy.optimize import minimize_scalar  # noqa: PLC0415

        totals = np.array(self.states)[:, columns].sum(1)
        place = int(totals.argmax())
        if place in (0, len(totals) - 1):
            return totals[place], self.times[place]
        low, high = self.times[place - 1], self.times[place + 1]
        found = minimize_scalar(
            lambda time: -self._total(columns, time),
            bounds=(low, high),
            options={"xatol": 1e-6 * (high - low)},
        )
        return -found.fun, found.x

    def first_below(self, columns: tuple[int, ...], level: float, sign: int = 1) -> float:
        """When `sign` times the total of some columns first falls below `level`, or `inf`."""
        from scipy.optimize import brentq  # noqa: PLC0415

        is_below = sign * np.array(self.states)[:, columns].sum(1) < level
        if not is_below.any() or is_below[0]:
            return 0.0 if is_below[0] else np.inf
        low, high = self.times[is_below.argmax() - 1 :][:2]
        return brentq(
            lambda time: sign * self._total(columns, time) - level, low, high, xtol=1e-9 * high
        )
