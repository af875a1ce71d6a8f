"""The deterministic limit of a compartment model, by SciPy's LSODA, in double precision."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.simulation.request import Request
from jaxsir.simulation.results import Outbreak, Status, counts_named

# The solution never stops. It counts as over once, at its present rates, fewer events than this
# would come in as long again. An outflow also fades over the last so much of a person.
_NEGLIGIBLE = 1e-7
_MOST_STEPS, _LONGEST, _LARGEST = 200_000, 1e100, 1e100


@jax.jit
def _rates(model: CompartmentModel, counts: Array) -> Array:
    present = jnp.maximum(counts, 0)
    is_used = np.array(model._structure.changes)[:, :-1] < 0
    allowed = jnp.where(is_used, jnp.minimum(present / _NEGLIGIBLE, 1), 1).min(1)
    written, when_empty = (
        jnp.stack(model._formulas(list(each)))
        for each in (present, jnp.where(present < _NEGLIGIBLE, 0, present))
    )
    # Only what would still flow from an empty compartment fades. Most rates vanish by themselves.
    fading = (1 - allowed) * jnp.clip(jnp.nan_to_num(when_empty), 0, jnp.maximum(written, 0))
    return jnp.where(allowed > 0, written - fading, 0)


def run(model: CompartmentModel, request: Request) -> Outbreak:
    """The solution for one model. Its counts are not whole numbers."""
    with jax.enable_x64(True):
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


class _Path:
    """The counts, the cases and the events so far: at the solver's steps, and between them."""

    def __init__(self, model: CompartmentModel) -> None:
        changes = np.array(model._structure.changes, float)
        self.model, self.changes = model, np.column_stack([changes, np.ones(len(changes))])
        self.times, self.states = [0.0], [np.array([*model._start(), 0], float)]
        self.pieces: list[Any] = []
        self.culprit = -1
        # The model's own unit of time, so that the user's cannot matter.
        rate = self._rates(self.states[0]).sum()
        self.unit = 1 / rate if 0 < rate < np.inf else 1.0

    def _rates(self, state: np.ndarray) -> np.ndarray:
        rates = np.asarray(_rates(self.model, state[:-2]))
        # A rate that fails within a step spoils the state, and then every other rate.
        if not np.isfinite(rates).all() and np.isfinite(state).all():
            self.culprit = int(np.isfinite(rates).argmin())
        return rates

    def solve(self, until: float, most_steps: int) -> Status:
        from scipy.integrate import LSODA  # noqa: PLC0415  (slow to import)

        unit = self.unit
        solver = LSODA(
            lambda _, state: unit * self._rates(state) @ self.changes,
            0.0,
            self.states[0],
            min(until / unit, _LONGEST),
            rtol=1e-10,
            atol=_NEGLIGIBLE**2,
        )
        while True:
            rates, elapsed = self._rates(self.states[-1]), self.times[-1] + unit
            if (failed := ~np.isfinite(rates) | (rates * elapsed < -_NEGLIGIBLE)).any():
                self.culprit = int(failed.argmax())
                return Status.INVALID
            if rates.sum() * elapsed < _NEGLIGIBLE and self._is_fading(rates):
                return Status.FINISHED
            if solver.t >= until / unit:
                self.times[-1] = until
                return Status.HORIZON
            if solver.status != "running" or self.states[-1].max() > _LARGEST:
                return Status.OVERFLOW
            if len(self.pieces) >= most_steps:
                return Status.MAX_EVENTS
            self.culprit = -1
            # It warns of a failure, which the status reports.
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            is_sound = solver.status != "failed" and np.isfinite(solver.y).all()
            if not (is_sound and solver.t > solver.t_old):
                return Status.OVERFLOW if self.culprit < 0 else Status.INVALID
            self.times.append(unit * solver.t)
            self.states.append(solver.y)
            self.pieces.append(solver.dense_output())

    def _is_fading(self, rates: np.ndarray) -> bool:
        return len(self.states) < 2 or rates.sum() <= self._rates(self.states[-2]).sum()

    def at(self, times: np.ndarray) -> np.ndarray:
        """The state at each time, along the last axis. It stays as it was at the last step."""
        places = np.searchsorted(self.times, times, "right") - 1
        states = [
            self.pieces[place](time / self.unit)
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
