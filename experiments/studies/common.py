"""What the studies share: the seed, Monte Carlo errors, and outbreaks to fit."""

import math
from collections.abc import Callable

import jax
import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

import jaxsir

KEY = jax.random.key(0)
BLUE, ORANGE, GREEN, DARK = "#2a76b8", "#d1620f", "#009e73", "#26323f"
_BATCHES = 20


def key(number: int) -> jax.Array:
    """An independent key for each part of a study."""
    return jax.random.fold_in(KEY, number)


def panels(figure: Figure, rows: int, columns: int) -> np.ndarray:
    figure.set_size_inches(3.4 * columns, 2.8 * rows)
    axes = figure.subplots(rows, columns)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def with_error(value: float, error: float) -> str:
    """A value, to the first digit of its error, or to the second if the first is 1."""
    digits = max(0, -math.floor(math.log10(error / 2))) if error > 0 else 3
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def mean(values: np.ndarray) -> str:
    """The mean of independent values."""
    values = np.asarray(values, float)
    return with_error(values.mean(), values.std(ddof=1) / math.sqrt(values.size))


def share(happened: np.ndarray) -> str:
    """A share of independent trials. Its error is never 0, since half a trial is added each way."""
    count = np.size(happened)
    padded = (np.sum(happened) + 0.5) / (count + 1)
    return with_error(np.mean(happened), math.sqrt(padded * (1 - padded) / count))


def posterior_mean(draws: np.ndarray) -> str:
    """The mean of draws with axes (chain, draw)."""
    return with_error(draws.mean(), float(array_stats.mcse(np.asarray(draws, float))))


def batched(statistic: Callable[..., float], *draws: np.ndarray) -> str:
    """Any statistic of dependent draws, with the error that its spread over 20 batches gives."""
    whole = [np.ravel(each) for each in draws]
    batches = zip(*(np.array_split(each, _BATCHES) for each in whole), strict=True)
    spread = np.std([statistic(*batch) for batch in batches], ddof=1)
    return with_error(statistic(*whole), spread / math.sqrt(_BATCHES))


def correlation(first: np.ndarray, second: np.ndarray) -> str:
    return batched(lambda x, y: np.corrcoef(x, y)[0, 1], first, second)


def ess(draws: np.ndarray, per: float = 1.0) -> tuple[float, float]:
    """The bulk ESS over `per`, and the error that its spread over the chains gives."""
    each = np.array([array_stats.ess(chain[None]) for chain in draws])
    whole = float(array_stats.ess(draws)) / per
    return whole, whole * each.std(ddof=1) / each.mean() / math.sqrt(len(each))


def autocorrelation(draws: np.ndarray, lags: int) -> np.ndarray:
    return array_stats.autocorr(draws)[:, : lags + 1].mean(0)


def outbreaks(
    key: jax.Array, model: jaxsir.SIR, least: int, most: int, tries: int = 4_000
) -> list[jaxsir.Cases]:
    """Those of some simulated outbreaks that have from `least` to `most` cases."""
    runs = jaxsir.ensemble(key, model, tries, save=jaxsir.Save(people=True))
    kept = runs.people.removal_time[(least <= runs.final_size) & (runs.final_size <= most)]
    return [jaxsir.Cases(times, model.population) for times in kept]
