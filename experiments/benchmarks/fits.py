"""One outbreak, fitted by each sampler. `sampling` calls these in processes of their own."""

import subprocess
import time

import jax
import numpy as np
import numpyro.distributions as dist
from arviz_stats.base import array_stats

import jaxsir
from experiments.benchmarks import textbook

KEY = jax.random.key(0)
# At R0 = 2, a major outbreak reaches 79.7% of the population.
POPULATIONS = {300: 376, 1_000: 1_255, 10_000: 12_550}
LONG_RUN = 50_000


def outbreak(size: int, shape: int) -> jaxsir.Cases:
    """Abakaliki as exact times, or the first of some simulated outbreaks to take off."""
    if size not in POPULATIONS:
        return jaxsir.read_cases("abakaliki", resolution=0)
    population = POPULATIONS[size]
    with jax.enable_x64(True):
        model = jaxsir.SIR(population, 2.0, dist.Gamma(float(shape), float(shape)))
        runs = jaxsir.ensemble(KEY, model, 20, save=jaxsir.Save(people=True))
    return jaxsir.Cases(
        runs.people.removal_time[np.argmax(runs.final_size > population / 2)], population
    )


def in_jaxsir(size: int, shape: int) -> dict:
    model = {"period": "gamma", "shape": shape} if shape > 1 else {}
    draws = None if size in POPULATIONS else LONG_RUN
    fit = jaxsir.fit(KEY, outbreak(size, shape), draws=draws, **model)
    ess = min(fit.summary()[name]["ess_bulk"] for name in ("beta", "gamma", "R0"))
    return {"cases": fit.cases.count, "sampler": fit.sampler, "ess": ess, **fit.seconds}


def in_textbooks(program: str, size: int, shape: int, sweeps: int) -> dict:
    """C's least ESS and seconds, after a fifth or 1,000 sweeps, and NumPy's seconds for as many."""
    cases = outbreak(size, shape)
    times = cases.removal_times - cases.removal_times[0]
    command = [program, *map(str, (cases.population, shape, sweeps))]
    text = " ".join(map(repr, times.tolist()))
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    beta, gamma = np.array(done.stdout.split(), float).reshape(-1, 2)[min(1_000, sweeps // 5) :].T
    ess = min(float(array_stats.ess(draws[None])) for draws in (beta, gamma, beta / gamma))

    def numpy_seconds(sweeps: int) -> float:
        began = time.perf_counter()
        textbook.sample(times, cases.population, shape, sweeps)
        return time.perf_counter() - began

    few = 60_000 // cases.count
    a_sweep = (numpy_seconds(few) - numpy_seconds(0)) / few
    return {"ess": ess, "C": float(done.stderr) * len(beta) / sweeps, "NumPy": a_sweep * len(beta)}
