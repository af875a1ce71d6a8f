"""A model that shares nothing with SIR works everywhere, through the protocol alone."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsir
from jaxsir.analysis.calibration.rounds import calibrated
from jaxsir.analysis.fitted_model import Onward, RefitSummary, Round, Saved, Trials
from jaxsir.analysis.saving import fit_files
from jaxsir.analysis.summary import summarise
from jaxsir.cli.fit_output import as_object
from tests.support import ALPHA, KEY, assert_mean

# A common source exposes everyone at once, and each falls ill at the rate `onset`, whose prior is
# Gamma(4, 40). Waits have no memory, so the clock may as well start at the first case.
PEOPLE, UNTIL, SHAPE, RATE = 30, 10.0, 4.0, 40.0


def outbreak(rng, onset):
    times = np.append(0, np.sort(rng.exponential(1 / onset, PEOPLE - 1)))
    return times[times <= UNTIL]


class Replicator:
    def __init__(self, cases, onsets):
        self.cases, self.count, self.onsets, self.runs = cases, len(onsets), onsets, 0

    def run(self, draw, address):
        return outbreak(np.random.default_rng(address), self.onsets[draw])

    def trials(self, draws, attempts, most_cases):
        draws = np.repeat(draws, attempts)
        addresses, self.runs = self.runs + np.arange(len(draws)), self.runs + len(draws)
        sizes = np.array(list(map(len, map(self.run, draws, addresses))))
        return Trials(draws, addresses, sizes, sizes)

    def records(self, trials):
        return enumerate(map(self.run, trials.draw, trials.address))

    def cost_of_sizes(self, events):
        return 1e5 + events

    cost_of_times = cost_of_sizes


@dataclass
class CommonSource:
    cases: jaxsir.Cases
    kind, held, settings, states, history = "common source", frozenset(), {}, None, None

    def prior_draws(self):
        return {"onset": np.random.default_rng(0).gamma(SHAPE, 1 / RATE, 1_000)}

    def assumptions(self, unit):
        return ["Everyone ate the same meal."]

    def replicator(self, key, draws, count):
        return Replicator(self.cases, np.resize(draws["onset"], count))

    def at_end(self, key, draws, factor, horizon):
        ill = self.cases.count
        models = jaxsir.CompartmentModel(
            {"susceptible": 0, "infectious": PEOPLE - ill, "removed": ill},
            {"ill": jaxsir.Transition({"infectious": -1, "removed": 1}, "onset * infectious")},
            {"onset": factor * draws["onset"].ravel()},
            infected="infectious",
            removed="removed",
        )
        return Onward(models)

    def saved(self):
        return [Saved({}, {}, {})]

    @classmethod
    def loaded(cls, cases, record, arrays, **code):
        return cls(cases)


@jax.tree_util.register_dataclass
@dataclass
class Refitter:
    def summary(self):
        return RefitSummary(PEOPLE, "conjugate", {"onset": "Gamma(4, 40)"}, ["onset"], 99, 1)

    def true_values(self, values):
        return {}

    def round(self, key, true_values):
        uniforms = jax.random.uniform(key, (int(SHAPE) + PEOPLE, 101))
        waits = -jnp.log(uniforms)
        onset = waits[: int(SHAPE), 0].sum() / RATE
        draws = waits[:, 2:].sum(0) / (RATE + waits[:PEOPLE, 1].sum() / onset)
        return Round(PEOPLE, {"onset": onset}, {"onset": draws}, True)


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    cases = jaxsir.Cases(outbreak(rng, 0.1), PEOPLE, until=UNTIL)
    waited = cases.removal_times.sum() + (PEOPLE - cases.count) * UNTIL
    draws = {"onset": rng.gamma(SHAPE + cases.count - 1, 1 / (RATE + waited), (2, 500))}
    draws["infectious_now"] = np.full((2, 500), PEOPLE - cases.count)
    return jaxsir.Fit(
        cases=cases,
        draws=draws,
        infection_times=None,
        priors={"onset": "Gamma(4, 40)"},
        prior_overlap={},
        sampler="conjugate",
        seed=0,
        converged=True,
        warnings=[],
        _summary=summarise(draws, {"infectious_now"}),
        _model=CommonSource(cases),
    )


@pytest.mark.thorough
def test_it_is_saved_checked_forecast_and_reported(fit, tmp_path, monkeypatch):
    monkeypatch.setitem(fit_files.MODELS, CommonSource.kind, CommonSource)
    jaxsir.save_fit(fit, tmp_path / "fit.nc")
    loaded = jaxsir.load_fit(tmp_path / "fit.nc")
    assert as_object(loaded)["parameters"]["onset"] == fit.summary()["onset"]

    check = jaxsir.check(KEY, loaded, replicates=1_000, condition="all")
    within = 1 - np.exp(-UNTIL * fit.draws["onset"])
    assert_mean(check.replicated["final_size"], 1 + (PEOPLE - 1) * within.mean())

    forecast = jaxsir.forecast(KEY, loaded, UNTIL)
    assert_mean(forecast.draws["new_removals"], (PEOPLE - fit.cases.count) * within.mean())

    jaxsir.report.write_fit(tmp_path / "fit.html", loaded, check=check, forecast=forecast)
    page = (tmp_path / "fit.html").read_text()
    assert "the same meal" in page
    assert "The posterior and the prior of onset" in page
    assert "beta" not in page


def test_it_is_calibrated():
    result = calibrated(KEY, Refitter(), None, 500, False)
    assert (result.sampler, list(result.ranks)) == ("conjugate", ["onset"])
    assert result.uniformity["onset"]["p_value"] > ALPHA
