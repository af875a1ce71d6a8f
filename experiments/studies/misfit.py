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

R0 = 2.5
# For each population, the outbreaks of each kind.
OUTBREAKS = {100: 100, 1_000: 50}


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


def checked(population: int, period: dist.Distribution, count: int) -> tuple[dict, np.ndarray]:
    """The p-values and R0 of exponential fits to outbreaks that reached half the population."""
    model = jaxsir.SIR(population, R0, period)
    outbreaks = common.outbreaks(key(0), model, population // 2, population)[:count]
    p_values, r0 = [], []
    for number, cases in enumerate(outbreaks):
        fit = jaxsir.fit(key(2 * number + 1), cases, chains=2, draws=200)
        check = jaxsir.check(key(2 * number + 2), fit, replicates=300)
        p_values.append(check.p_values)
        r0.append(fit.draws["R0"].mean())
    return {name: np.array([each[name] for each in p_values]) for name in p_values[0]}, np.array(r0)


def study(figure: Figure, small: bool) -> Iterator[str]:
    axes, counts = common.panels(figure, 2, 2), {12: 2} if small else OUTBREAKS
    yield from one_normal(axes[0], 200 if small else 20_000)
    kinds = {
        "fixed": (dist.Delta(1.0), -0.2, ORANGE),
        "exponential": (dist.Exponential(1.0), 0.2, BLUE),
    }
    columns = {}
    for (population, count), ax in zip(counts.items(), axes[1], strict=False):
        for kind, (period, offset, colour) in kinds.items():
            p_values, r0 = checked(population, period, count)
            alarms = {name: each < 0.05 for name, each in p_values.items()}
            places = np.arange(len(alarms))
            ax.barh(places + offset, np.mean([*alarms.values()], 1), 0.4, color=colour, label=kind)
            alarms["Any below 0.01"] = np.min([*p_values.values()], 0) < 0.01
            column = {name: share(each) for name, each in alarms.items()}
            columns[f"N = {population:,}, {kind}"] = column | {f"Estimate of R0 = {R0}": mean(r0)}
        ax.set(yticks=places, yticklabels=list(p_values), xlim=(0, 1), xlabel="Share below 0.05")
        ax.set_title(f"N = {population:,}")
    axes[1, 0].legend(frameon=False, title="True period")
    yield "\nThe share of exponential fits with a p-value below 0.05, by the true period:"
    yield from heading("Check", *columns)
    for name in next(iter(columns.values())):
        yield row(name, *(column[name] for column in columns.values()))
