"""R over time by `change_every`, beside the sliding window of Cori and others (2013)."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from scipy import stats

import jaxsir
from experiments.studies import common
from experiments.studies.common import BLUE, DARK, ORANGE, key, mean
from experiments.tables import heading, row

PEOPLE, R0, PERIOD, WEEKLY_SD = 5_000, 1.6, 5.0, 0.15
DAYS, WINDOW, OUTBREAKS, CASES = 70, 7, 200, (150, 600)
# A removal comes a mean period after its infection, and a window's middle is half its length back.
LAG = round(PERIOD + (WINDOW - 1) / 2)
LEVELS = (0.05, 0.5, 0.95)


def outbreaks(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each day's cases from the first, and its true R. Log beta takes a step every day."""
    tries, days = 40 * count, np.arange(2 * DAYS + 1.0)
    steps = np.random.default_rng(0).normal(0, WEEKLY_SD / 7**0.5, (tries, len(days) - 1))
    period = dist.Exponential(1 / PERIOD)
    model = jaxsir.SIR(PEOPLE, R0 / PERIOD, period, change_at=days[1:], changes=np.exp(steps))
    grid = jaxsir.ensemble(key(0), model, save=jaxsir.Save(times=days), until=days[-1]).grid
    factors = np.exp(np.cumsum(steps, 1) - steps)
    truths = R0 * factors * grid.susceptible[:, 1:] / PEOPLE
    for counts, truth in zip(np.diff(grid.removed), truths, strict=True):
        seen = np.s_[(first := np.argmax(counts > 0)) : first + DAYS]
        if CASES[0] <= counts[seen].sum() <= CASES[1] and count:
            count -= 1
            yield counts[seen], truth[seen]


def cori(counts: np.ndarray) -> np.ndarray:
    """Quantiles for the window that ends on each day, with EpiEstim's usual prior."""
    lags = np.arange(1, DAYS)
    # The generation time is exponential, and whole days of at least 1 with its mean are geometric.
    weights = np.append(0, stats.geom.pmf(lags, 1 / PERIOD))
    pressure = np.convolve(counts, weights)[:DAYS]
    cases, exposure = (np.convolve(each, np.ones(WINDOW))[:DAYS] for each in (counts, pressure))
    return stats.gamma.ppf(np.array(LEVELS)[:, None], 1 + cases, scale=1 / (1 / 5 + exposure))


def fitted(number: int, counts: np.ndarray, draws: int) -> np.ndarray:
    """The same quantiles for each day, given the true mean period."""
    cases = jaxsir.Cases(np.arange(DAYS), PEOPLE, counts=counts, until=DAYS - 1)
    options = {"priors": {"mean_period": PERIOD}, "particles": 256, "chains": 2, "warmup": 20}
    fit = jaxsir.fit(key(number), cases, change_every=7, draws=draws, **options)
    return np.quantile(fit.reproduction, LEVELS, (0, 1))


def study(figure: Figure, small: bool) -> Iterator[str]:
    counts, truths = map(np.array, zip(*outbreaks(1 if small else OUTBREAKS), strict=True))
    ours = np.array([fitted(k + 1, each, 10 if small else 200) for k, each in enumerate(counts)])
    theirs = np.array(list(map(cori, counts)))
    shifted = np.roll(theirs, -LAG, -1)
    # Cori and others advise waiting for 12 cases, and a whole window.
    days = np.arange(DAYS)
    past = (counts.cumsum(1) >= 12) & (days >= WINDOW) & (days < DAYS - LAG)
    now = np.broadcast_to(days == DAYS - 1, past.shape)
    yield f"{len(counts)} outbreaks, with a median of {np.median(counts.sum(1)):.0f} cases."
    yield from heading("Days", "Estimate", "Coverage of 90%", "Mean absolute error", "Width")
    for when, kept, name, found in (
        ("Past", past, "jaxsir", ours),
        ("Past", past, "Cori", theirs),
        ("Past", past, f"Cori, moved back {LAG} days", shifted),
        ("Last", now, "jaxsir", ours),
        ("Last", now, "Cori", theirs),
    ):
        low, median, high = found.swapaxes(0, 1)
        scores = (low <= truths) & (truths <= high), abs(median - truths), high - low
        each = (np.sum(score * kept, 1) / np.maximum(kept.sum(1), 1) for score in scores)
        yield row(
            when, name, *(mean(np.resize(v[kept.any(1)], max(2, kept.any(1).sum()))) for v in each)
        )
    for number, ax in enumerate(common.panels(figure, 1, 3)[: len(counts)]):
        for name, found, colour in (("jaxsir", ours, BLUE), ("Cori", theirs, ORANGE)):
            low, median, high = np.where(counts[number].cumsum() >= 12, found[number], np.nan)
            ax.plot(days, median, color=colour, label=name)
            ax.fill_between(days, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(days, truths[number], color=DARK, label="True")
        ax.set(xlabel="Day", ylabel="R", ylim=(0, 3.5), title=f"{counts[number].sum()} cases")
    figure.axes[0].legend(frameon=False, ncols=3, columnspacing=1, handlelength=1)
