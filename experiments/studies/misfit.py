"""Why check a model: a confident fit of the wrong one, and how often the checks notice."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from scipy import stats

import jaxsir
from experiments.studies import common
from experiments.studies.common import BLUE, DARK, ORANGE, key, mean, share
from experiments.tables import heading, row

POPULATION, R0 = 100, 2.5


def one_normal(axes: np.ndarray, replicates: int) -> Iterator[str]:
    """Its posterior under the prior 1 / variance has a closed form."""
    rng, count = np.random.default_rng(0), 200
    data = rng.normal(10 * rng.integers(2, size=count), 1)
    sd = data.std() * np.sqrt(count / rng.chisquare(count - 1, replicates))
    centre = rng.normal(data.mean(), sd / np.sqrt(count))
    copies = rng.normal(centre[:, None], sd[:, None], (replicates, count))
    low, high = np.quantile(centre, [0.025, 0.975])
    yield (
        f"One normal puts the mean at {mean(centre)}, with a 95% interval of {low:.1f} to "
        f"{high:.1f}. That interval holds {np.sum((low < data) & (data < high))} of {count} points."
    )
    yield from heading("Statistic", "Data", "Share of replicates below")
    for name, statistic in (("Mean", np.mean), ("Sd", np.std), ("Kurtosis", stats.kurtosis)):
        yield row(name, f"{statistic(data):.2f}", share(statistic(copies, 1) < statistic(data)))
    edges = np.arange(-12, 22.5, 0.75)
    axes[0].hist(data, edges, density=True, color=DARK, alpha=0.7, label="Data")
    axes[0].hist(copies.ravel(), edges, density=True, histtype="step", color=BLUE, label="Fit")
    axes[0].set(title="Two normals, fitted as one", yticks=[])
    axes[0].legend(frameon=False)
    axes[1].hist(stats.kurtosis(copies, 1), 40, color=BLUE, alpha=0.6)
    axes[1].axvline(stats.kurtosis(data), color=DARK)
    axes[1].set(title="The data, and the replicates", xlabel="Excess kurtosis", yticks=[])


def checked(period: dist.Distribution, count: int) -> tuple[dict, np.ndarray]:
    """The p-values and R0 of exponential fits to major outbreaks with this period."""
    model = jaxsir.SIR(POPULATION, R0, period)
    p_values, r0 = [], []
    for number, cases in enumerate(common.outbreaks(key(0), model, 65, 96)[:count]):
        fit = jaxsir.fit(key(2 * number + 1), cases, chains=2, draws=200)
        check = jaxsir.check(key(2 * number + 2), fit, replicates=300)
        p_values.append(check.p_values)
        r0.append(fit.draws["R0"].mean())
    return {name: np.array([each[name] for each in p_values]) for name in p_values[0]}, np.array(r0)


def study(figure: Figure, small: bool) -> Iterator[str]:
    axes, count = common.panels(figure, 2, 2), 2 if small else 150
    yield from one_normal(axes[0], 200 if small else 20_000)
    (wrong, wrong_r0), (right, right_r0) = (
        checked(period, count) for period in (dist.Delta(1.0), dist.Exponential(1.0))
    )
    yield f"\nExponential fits to {count} outbreaks of each kind, with the share of p below 0.05:"
    yield from heading("Check", "Fixed periods: power", "Exponential periods: false alarms")
    for name in wrong:
        yield row(name, share(wrong[name] < 0.05), share(right[name] < 0.05))
    any_failed = (share(np.min(list(each.values()), 0) < 0.01) for each in (wrong, right))
    yield row("Any below 0.01", *any_failed)
    yield row(f"Average estimate of R0 = {R0}", mean(wrong_r0), mean(right_r0))
    for p_values, offset, colour, label in (
        (wrong, -0.2, ORANGE, "Fixed"),
        (right, 0.2, BLUE, "Exponential"),
    ):
        alarms = [np.mean(each < 0.05) for each in p_values.values()]
        axes[1, 0].barh(np.arange(len(alarms)) + offset, alarms, 0.4, color=colour, label=label)
        axes[1, 1].ecdf(p_values["distance"], color=colour, label=label)
    axes[1, 0].set(yticks=range(len(wrong)), yticklabels=list(wrong), xlabel="Share below 0.05")
    axes[1, 1].set(xlabel="p-value of distance", ylabel="Share of outbreaks", xlim=(0, 1))
    axes[1, 1].legend(frameon=False, title="True period")
