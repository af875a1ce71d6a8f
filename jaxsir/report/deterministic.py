"""The curve that a large outbreak follows, for any infectious period.

Kermack and McKendrick's equations are S' = -beta S I / N, where I(t) counts those infected
before t whose period has not yet ended. Only an exponential period makes them an ODE. For any
other they are an integral equation, for which SciPy has no solver.
"""

import math

import jax
import numpy as np
import numpyro.distributions as dist

from jaxsir.models.sir import SIR
from jaxsir.simulation.results import Grid
from jaxsir.simulation.sir_loop import is_markov

# OpenBLAS gives longer products to its threads, which on a busy machine is far slower.
_FEWEST_STEPS, _MOST_STEPS, _STEPS_PER_CONTACT = 2_000, 10_000, 40
_POINTS_PER_STEP, _CORRECTIONS = 16, 4
_PERIOD_DRAWS = 200_000


def deterministic_curve(model: SIR, times: np.ndarray) -> Grid:
    """The state at ascending `times` from 0, for one model whose initial cases have no ages."""
    start = float(model.population - model.initial - model.removed), float(model.initial)
    solve = _by_ode if is_markov(model) else _by_renewal
    susceptible, infectious = (
        solve(model, *start, times) if times[-1] else np.outer(start, 1 + times)
    )
    return Grid(susceptible, infectious, model.population - susceptible - infectious)


def _by_ode(model: SIR, susceptible: float, infectious: float, times: np.ndarray) -> np.ndarray:
    from scipy.integrate import solve_ivp  # noqa: PLC0415

    gamma = float(model.period.rate)
    contact = float(model.beta) / model.population / gamma

    def rates(_: float, state: np.ndarray) -> list[float]:
        infections = contact * state[0] * state[1]
        return [-infections, infections - state[1]]

    scaled, start = gamma * times, [susceptible, infectious]
    return solve_ivp(rates, (0, scaled[-1]), start, "LSODA", scaled, rtol=1e-8, atol=1e-9).y


def _by_renewal(model: SIR, susceptible: float, infectious: float, times: np.ndarray) -> np.ndarray:
    """A second-order method that spreads each step's infections evenly over that step."""
    beta, end = float(model.beta), float(times[-1])
    steps = int(np.clip(_STEPS_PER_CONTACT * beta * end, _FEWEST_STEPS, _MOST_STEPS))
    ages = (np.arange(steps * _POINTS_PER_STEP) + 0.5) * end / (steps * _POINTS_PER_STEP)
    # The share of a step's cases still infectious at the end of each step from then on.
    staying = _survival(model.period, ages).reshape(steps, -1).mean(1)
    # The pressure that one of them puts on each susceptible during each of those steps.
    pressure = beta / model.population * end / steps * staying
    later = ((pressure[1:] + pressure[:-1]) / 2)[::-1].copy()

    new, left = np.zeros(steps), np.full(steps + 1, susceptible)
    for step in range(steps):
        earlier = infectious * pressure[step] + new[:step] @ later[steps - 1 - step :]
        for _ in range(_CORRECTIONS):
            new[step] = -left[step] * math.expm1(-earlier - new[step] * pressure[0] / 2)
        left[step + 1] = left[step] - new[step]

    grid, infected = np.linspace(0, end, steps + 1), np.append(0, np.convolve(new, staying)[:steps])
    initial = infectious * _survival(model.period, times)
    return np.array([np.interp(times, grid, left), initial + np.interp(times, grid, infected)])


def _survival(period: dist.Distribution, ages: np.ndarray) -> np.ndarray:
    """The chance that a period is longer than each age."""
    if type(period) is dist.Delta:
        return (ages < float(period.v)).astype(float)
    with jax.enable_x64(True):
        # Not every `cdf` exists, or is right outside its distribution's support.
        if type(period) in (dist.Gamma, dist.Weibull):
            return 1 - np.asarray(period.cdf(np.maximum(ages, np.finfo(float).tiny)))
        draws = np.sort(period.sample(jax.random.key(0), (_PERIOD_DRAWS,)))
    return 1 - np.searchsorted(draws, ages, "right") / _PERIOD_DRAWS
