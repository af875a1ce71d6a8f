"""Final size and duration among 21 people, for four periods of mean 1, against the exact laws."""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxsir
from experiments.studies.common import BLUE, DARK, GREEN, ORANGE, key, mean, panels, share
from experiments.tables import heading, row
from jaxsir.likelihood import final_size_distribution

POPULATION, R0 = 21, np.array([0.9, 1.5, 4.0])
TIMES = np.linspace(0, 40, 801)


def duration_law(beta: float, stages: int) -> np.ndarray:
    """P(duration <= TIMES), from the master equation of a period of exponential stages."""
    counts = itertools.product(range(POPULATION + 1), repeat=1 + stages)
    states = {state: at for at, state in enumerate(s for s in counts if sum(s) <= POPULATION)}
    flows, unit = sparse.lil_array((len(states),) * 2), np.eye(2 + stages, dtype=int)[:, :-1]
    for state, at in states.items():
        rates = [beta * state[0] * sum(state[1:]) / POPULATION, *(stages * n for n in state[1:])]
        for source in np.flatnonzero(rates):
            flows[states[tuple(state - unit[source] + unit[source + 1])], at] += rates[source]
            flows[at, at] -= rates[source]
    start = np.zeros(len(states))
    start[states[(POPULATION - 1, 1, *[0] * (stages - 1))]] = 1
    chances = expm_multiply(flows.tocsc(), start, 0, TIMES[-1], len(TIMES))
    return chances[:, [at for state, at in states.items() if not any(state[1:])]].sum(1)


def study(figure: Figure, small: bool) -> Iterator[str]:
    axes, count = panels(figure, 2, 3), 2_000 if small else 200_000
    periods = {
        "Exponential": (dist.Exponential(1.0), 1, BLUE),
        "Fixed": (dist.Delta(1.0), None, ORANGE),
        "Gamma(2)": (dist.Gamma(2.0, 2.0), 2, GREEN),
        "Weibull(3)": (dist.Weibull(1 / math.gamma(4 / 3), 3.0), None, DARK),
    }
    columns = "Mean size", "Exact", "One case only", "Exact", "Mean duration", "Exact"
    yield from heading("Period", "R0", *columns)
    for number, (name, (period, stages, colour)) in enumerate(periods.items()):
        runs = jaxsir.ensemble(key(number), jaxsir.SIR(POPULATION, R0[:, None], period), count)
        for r0, sizes, durations, (top, bottom) in zip(
            R0, runs.final_size, runs.duration, axes.T, strict=True
        ):
            with jax.enable_x64(True):
                law = np.asarray(final_size_distribution(POPULATION, beta=r0, period=period))
            every = np.arange(POPULATION + 1)
            top.plot(every[1:], law[1:], color=colour, linewidth=1, label=name)
            seen = np.bincount(sizes, minlength=len(every)) / count
            top.plot(every[1:], seen[1:], ".", color=colour)
            top.set(title=f"R0 = {r0}", xlabel="Final size", ylabel="Chance", yscale="log")
            over = np.searchsorted(np.sort(durations), TIMES[::5], "right") / count
            bottom.plot(TIMES[::5], over, ".", color=colour, markersize=4)
            bottom.set(xlabel="Time", ylabel="Chance that it is over", xlim=(0, 8))
            expected = ""
            if stages:
                exact = duration_law(r0, stages)
                bottom.plot(TIMES, exact, color=colour, linewidth=1)
                expected = f"{np.trapezoid(1 - exact, TIMES):.3f}"
            of_size = mean(sizes), f"{law @ every:.3f}", share(sizes == 1), f"{law[1]:.4f}"
            yield row(name, r0, *of_size, mean(durations), expected)
    axes[0, 0].legend(frameon=False, fontsize="small")
    figure.suptitle("Dots are simulated, and lines are exact")
