"""Six samplers on Markov outbreaks that grow. It measures time, so run it on an idle machine."""

from collections.abc import Iterator

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure

import jaxsir
from experiments.studies import common
from experiments.studies.common import key, with_error
from experiments.tables import heading, row

# For each population, the draws in each chain. Far fewer would not measure the slow samplers.
SWEEPS = {40: 10_000, 125: 8_000, 400: 4_000, 1_250: 4_000}
SHARE_OF_SWEEPS = {
    "centred": 1,
    "block": 0.25,
    "noncentred": 1,
    "collapsed": 1,
    "exact": 0.25,
    "hamiltonian": 0.5,
}


def study(figure: Figure, small: bool) -> Iterator[str]:
    sweeps = {40: 200} if small else SWEEPS
    models = [jaxsir.SIR(population, 2.0, dist.Exponential(1.0)) for population in sweeps]
    data = [
        common.outbreaks(key(0), model, model.population // 2, model.population - 1, 50)[0]
        for model in models
    ]
    first, last, speed = common.panels(figure, 1, 3)
    yield "The least ESS a second over beta, gamma and R0, then gamma's autocorrelation at lag 10."
    yield from heading("Sampler", *(f"{cases.count:,} cases" for cases in data))
    for sampler, share in SHARE_OF_SWEEPS.items():
        cells, rates, curves = [], [], []
        for cases, count in zip(data, sweeps.values(), strict=True):
            fit = jaxsir.fit(key(1), cases, sampler=sampler, draws=int(share * count))
            seconds = fit.seconds["run"]
            rate, error = min(common.ess(fit.draws[p], seconds) for p in ("beta", "gamma", "R0"))
            rates.append(rate)
            curves.append(common.autocorrelation(fit.draws["gamma"], 40))
            # Under 100 effective draws, the ESS itself is poorly estimated.
            rough = " (rough)" * (rate * seconds < 100)
            cells.append(f"{with_error(rate, error)}{rough}; {curves[-1][10]:.2f}")
        for ax, place in ((first, 0), (last, -1)):
            ax.plot(curves[place], label=sampler)
            ax.set(title=f"{data[place].count:,} cases", xlabel="Lag", ylim=(-0.6, 1))
        speed.loglog([cases.count for cases in data], np.array(rates), "o-")
        yield row(sampler, *cells)
    first.set_ylabel("Autocorrelation of gamma")
    speed.set(xlabel="Cases", ylabel="ESS a second")
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=6)
