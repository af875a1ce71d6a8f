"""Effective draws a second, beside the textbook sampler in C and in NumPy.

The measure is the least bulk ESS over beta, gamma and R0. jaxsir's time is `Fit.seconds["run"]`,
which counts warm-up, tuning and diagnostics. The others count neither burn-in nor diagnostics.
"""

from collections.abc import Iterator

from experiments.benchmarks.harness import in_own_process, yardstick
from experiments.tables import heading, row

# At 10,000 cases, C would need an hour to reach an ESS of 1,000, so its rate there is rough.
C_SWEEPS = {30: 1_000_000, 300: 100_000, 1_000: 60_000, 10_000: 2_000}


def tables() -> Iterator[str]:
    columns = "jaxsir ESS", "C ESS", "Against C", "Against NumPy", "Compilation, s", "Peak MB"
    yield from heading("Cases", "Period", "Sampler", *columns)
    with yardstick("single_site", "-ffast-math") as program:
        for size, sweeps in C_SWEEPS.items():
            for period, shape in (("Exponential", 1), ("Gamma(2)", 2)):
                ours, done = in_own_process("fits", "in_jaxsir", size, shape)
                theirs, _ = in_own_process(
                    "fits", "in_textbooks", str(program), size, shape, sweeps
                )
                lead = ours["ess"] / ours["run"] / theirs["ess"]
                yield row(
                    f"{ours['cases']:,}",
                    period,
                    ours["sampler"],
                    f"{ours['ess']:,.0f} in {ours['run']:.1f} s",
                    f"{theirs['ess']:,.0f} in {theirs['C']:.1f} s",
                    f"{lead * theirs['C']:.2f}",
                    f"{lead * theirs['NumPy']:,.0f}",
                    f"{ours['compile']:.1f}",
                    f"{done.megabytes:.0f}",
                )
