"""Effective draws a second, beside the textbook sampler in C. Run it on an idle machine.

The measure is the least bulk ESS over beta, gamma and R0. jaxsir's time is `Fit.seconds["run"]`,
which counts warm-up, tuning and diagnostics. The C sampler's counts neither its burn-in nor any
diagnostics. At 10,000 cases it would need an hour to reach an ESS of 1,000, so by default it
runs for about three minutes, and its rate is rough. `--c-sweeps` sets its length there.
"""

import argparse
import subprocess
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from harness import print_table, yardstick

import jaxsir

KEY = jax.random.key(0)
# At R0 = 2, a major outbreak reaches 79.7% of the population.
POPULATIONS = {"1000": 1_255, "10000": 12_550}
C_SWEEPS = {"30": 1_000_000, "1000": 60_000}
LONG_RUN = 50_000


def outbreak(size: str, shape: int) -> jaxsir.Cases:
    """Abakaliki as exact times, or the first of some simulated outbreaks to take off."""
    if size == "30":
        return jaxsir.read_cases("abakaliki", resolution=0)
    population = POPULATIONS[size]
    with jax.enable_x64(True):
        model = jaxsir.SIR(population, 2.0, dist.Gamma(float(shape), float(shape)))
        runs = jaxsir.ensemble(KEY, model, 20, save=jaxsir.Save(people=True))
    return jaxsir.Cases(
        runs.people.removal_time[np.argmax(runs.final_size > population / 2)], population
    )


def in_c(program: Path, cases: jaxsir.Cases, shape: int, sweeps: int) -> tuple[float, float]:
    """The least ESS and the seconds, after a burn-in of a fifth or 1,000 sweeps, if fewer."""
    times = " ".join(map(repr, (cases.removal_times - cases.removal_times[0]).tolist()))
    arguments = map(str, (cases.population, shape, sweeps))
    done = subprocess.run(
        [program, *arguments], input=times, capture_output=True, text=True, check=True
    )
    beta, gamma = np.array(done.stdout.split(), float).reshape(-1, 2)[min(1_000, sweeps // 5) :].T
    ess = min(float(array_stats.ess(draws[None])) for draws in (beta, gamma, beta / gamma))
    return ess, float(done.stderr) * len(beta) / sweeps


def rows(program: Path, sizes: list[str], largest_sweeps: int) -> Iterator[list[str]]:
    """A row for each size and period."""
    for size in sizes:
        for name, shape in (("exponential", 1), ("gamma", 2)):
            cases = outbreak(size, shape)
            jax.clear_caches()
            draws = LONG_RUN if size == "30" else None
            fit = jaxsir.fit(
                KEY, cases, period=name, shape=shape if shape > 1 else None, draws=draws
            )
            ess = min(fit.summary()[parameter]["ess_bulk"] for parameter in ("beta", "gamma", "R0"))
            c_ess, c_seconds = in_c(program, cases, shape, C_SWEEPS.get(size, largest_sweeps))
            ours, theirs = ess / fit.seconds["run"], c_ess / c_seconds
            yield [
                f"{cases.count:,}",
                name,
                fit.sampler,
                f"{ess:,.0f} in {fit.seconds['run']:.1f} s",
                f"{c_ess:,.0f} in {c_seconds:.1f} s",
                f"{ours / theirs:.2f}",
                f"{fit.seconds['compile']:.1f}",
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", nargs="+", choices=["30", *POPULATIONS], default=["30", *POPULATIONS]
    )
    parser.add_argument("--c-sweeps", type=int, default=2_000)
    options = parser.parse_args()
    columns = [
        "Cases",
        "Period",
        "Sampler",
        "jaxsir ESS",
        "C ESS",
        "ESS/s against C",
        "Compilation, s",
    ]
    with yardstick("single_site", "-ffast-math") as single_site:
        print_table(columns, rows(single_site, options.sizes, options.c_sweeps))
