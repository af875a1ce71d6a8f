"""Particle filters beside `particle_filter.c` and pypomp, in precision a second.

That is 1 / (the variance of one filter's log likelihood * its seconds). The two real series are
read from ../shared/data if they are there. Otherwise series like them are simulated.
"""

import json
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import nbinom
from scipy.special import logsumexp

import jaxsir
from experiments.benchmarks.harness import ROUNDS, yardstick
from experiments.tables import heading, row

PARTICLES = 2_048
SCHOOL = {"N": 763, "S0": 762, "beta": 1.8, "gamma": 0.48}
CONSETT = {"N": 38_000, "S0": 23_277, "beta": 3.629251, "gamma": 2.0, "rho": 0.0556942}
_DATA = Path(__file__).parents[3] / "shared" / "data"


class Timing(NamedTuple):
    """The log of some filters' mean, the variance of their logs, and the seconds for each."""

    log_likelihood: float
    variance: float
    seconds: float
    compiling: float = 0.0


def sir(parameters: dict[str, float], law: str) -> jaxsir.ObservedModel:
    transitions = {
        "infection": jaxsir.Transition({"S": -1, "I": 1}, "beta * S * I / N"),
        "removal": jaxsir.Transition({"I": -1, "R": 1}, "gamma * I"),
    }
    return jaxsir.ObservedModel(
        {"S": "S0", "I": 1, "R": 0}, transitions, parameters, observations={"y": law}, infected="I"
    )


def series(name: str, rows: int, model: jaxsir.ObservedModel, seen: Callable) -> np.ndarray:
    if (_DATA / name).exists():
        return np.loadtxt(_DATA / name, delimiter=",", skiprows=1)[:rows, 1]
    save = jaxsir.Save(times=np.arange(rows + 1))
    runs = jaxsir.ensemble(jax.random.key(0), model.at(), 50, save=save, until=rows)
    major = np.argmax(runs.final_size > 100)
    return np.random.default_rng(0).poisson(seen(runs.grid)[major]).astype(float)


def ours(model: jaxsir.ObservedModel, y: np.ndarray, filters: int, seed: int, **how: Any) -> Timing:
    """Through `estimate`, which spreads the filters over the cores."""
    data = jaxsir.Observations(1 + np.arange(len(y)), {"y": y})
    options = {"key": jax.random.key(seed), "model": model, "particles": PARTICLES, **how}
    began = time.perf_counter()
    jaxsir.estimate(data, filters=filters // 12, **options)
    ready = time.perf_counter()
    found = jaxsir.estimate(data, filters=filters, **options)
    seconds = (time.perf_counter() - ready) / filters
    compiling = ready - began - seconds * (filters // 12)
    return Timing(found.log_likelihood, found.log_likelihood_variance, seconds, compiling)


def in_c(program: Path, y: np.ndarray, filters: int) -> Timing:
    words = [program, SCHOOL["N"], 1, SCHOOL["beta"], SCHOOL["gamma"], PARTICLES, filters]
    counts = " ".join(f"{count:.0f}" for count in y)
    done = subprocess.run(
        list(map(str, words)), input=counts, text=True, capture_output=True, check=True
    )
    found = json.loads(done.stdout)
    return Timing(found["log_likelihood"], found["variance"], found["seconds"] / filters)


def pypomp_filter(y: np.ndarray) -> Callable[[int, int], Timing]:
    """In its fastest form: vectorised by hand, with its own approximate binomial draws."""
    import pandas as pd  # noqa: PLC0415
    import pypomp  # noqa: PLC0415
    from pypomp.random import fast_binomial  # noqa: PLC0415

    # It tells the arguments by these names.
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return {"S": theta_["S0"], "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:  # noqa: N803
        first, second = jax.random.split(key)
        pressure = theta_["beta"] * X_["I"] / theta_["N"]
        infected = fast_binomial(first, X_["S"], -jnp.expm1(-pressure * dt))
        removed = fast_binomial(second, X_["I"], -jnp.expm1(-theta_["gamma"] * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - removed, "H": X_["H"] + removed}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:  # noqa: N803
        return nbinom.logpmf(Y_["y"], 10, 10 / (10 + theta_["rho"] * X_["H"] + 1e-5))

    model = pypomp.Pomp(
        ys=pd.DataFrame({"y": y}, index=1.0 + np.arange(len(y))),
        theta=pypomp.PompParameters({name: float(value) for name, value in CONSETT.items()}),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["H"],
    )
    compiled: list[float] = []

    def timed(filters: int, seed: int) -> Timing:
        began = time.perf_counter()
        model.pfilter(PARTICLES, key=jax.random.key(seed), reps=filters)
        values = np.ravel(model.results_history[-1].logLiks).astype(float)
        seconds = time.perf_counter() - began
        if not compiled:
            compiled.append(seconds)
            return timed(filters, seed)
        mean = logsumexp(values) - np.log(filters)
        return Timing(mean, values.var(ddof=1), seconds / filters, compiled[0] - seconds)

    return timed


def compared(work: str, contenders: dict[str, Callable[[int], Timing]]) -> Iterator[str]:
    """Rounds in turn. The first contender is the peer."""
    rounds = [[each(seed) for each in contenders.values()] for seed in range(ROUNDS)]
    peer = None
    for name, timings in zip(contenders, zip(*rounds, strict=True), strict=True):
        likelihood, variance, _, _ = np.mean(timings, 0)
        seconds = min(each.seconds for each in timings)
        peer = peer or (seconds, variance * seconds)
        ratios = f"{peer[0] / seconds:.2f}", f"{peer[1] / (variance * seconds):.2f}"
        figures = f"{likelihood:.2f}", f"{variance:.4f}", f"{1e3 * seconds:.1f}", *ratios
        yield row(work, name, *figures, f"{max(timings[0].compiling, 0):.1f}")


def tables() -> Iterator[str]:
    yield from heading(
        *("Work", "Filter", "Log likelihood", "Variance", "ms a filter"),
        *("Speed ratio", "Precision ratio", "Compile s"),
    )
    school = sir(SCHOOL, "Poisson(I)")
    y = series("influenza_boarding_school_1978.csv", 14, school, lambda grid: grid.I[:, 1:])
    with yardstick("particle_filter") as program:
        # It has one seed, so each round repeats the same filters, and needs more of them.
        contenders = {
            "`particle_filter.c`": lambda _: in_c(program, y, 300),
            "jaxsir": lambda seed: ours(school, y, 384, seed),
        }
        yield from compared("Boarding school, exact", contenders)
    consett = sir(CONSETT, "NegativeBinomial(rho * removal, 10)")
    name = "measles_consett_1948_weekly.csv"
    weekly = series(name, 42, consett, lambda grid: CONSETT["rho"] * np.diff(grid.R))
    peer = pypomp_filter(weekly)
    contenders = {
        "pypomp": lambda seed: peer(48, seed),
        "jaxsir": lambda seed: ours(consett, weekly, 96, seed, method="binomial", step=1 / 7),
    }
    yield from compared("Consett, binomial steps", contenders)
