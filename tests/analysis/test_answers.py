"""An ensemble's answers, and their errors."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxsir
from jaxsir import Save, ready_made
from jaxsir.analysis.ensembles import branching_process
from jaxsir.numerics.trees import pick
from tests.support import KEY, Z

pytestmark = pytest.mark.compile_bound


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxsir.SIR(1000, 0.5, dist.Exponential(1 / 3), initial=3), 1 - 1.5**-3),
        (jaxsir.SIR(1000, 0.9, dist.Gamma(2.0, 2.0)), 0),
        (jaxsir.SIR(1000, 2.0, dist.Gamma(2.0, 2.0)), (5**0.5 - 1) / 2),
        (
            jaxsir.SEIR(1000, 2.0, dist.Delta(1.0), dist.Delta(5.0)),
            1 + special.lambertw(-2 * np.exp(-2)).real / 2,
        ),
        (ready_made.sis(1000, 2.0, 1.0, initial=2), 0.75),
        (ready_made.seir(1000, 4.0, 1.0, 0.3, exposed=1, removed=500), 0.75),
        (ready_made.predator_prey(9, 9, birth=1, predation=0.1, death=1), None),
    ],
)
def test_the_branching_chance_has_its_closed_form(model, expected):
    assert branching_process.probability_major(model) == pytest.approx(expected, abs=1e-6)


def test_answers_match_a_pure_death_process_and_errors_match_the_spread_of_repeats():
    model, times = ready_made.sir(50, 0.0, 1.0, initial=20), np.array([0.0, 0.7, 1.4])
    runs = jaxsir.ensemble(KEY, model, 60_000, save=Save(times=times))
    options = {"times": times, "extinct_by": 3, "threshold": 20}
    whole = jaxsir.answers(model, runs, **options)
    extinct = whole.probability_extinct
    assert extinct.value == pytest.approx((1 - np.exp(-3)) ** 20, abs=Z * extinct.error)
    assert whole.probability_above_threshold.value == whole.probability_major.value == 0
    assert whole.probability_major.error > 0
    assert list(whole.bands["infectious"]["median"]) == [20, 10, 5]

    parts = [jaxsir.answers(model, pick(runs, np.s_[i::100]), **options) for i in range(100)]
    pairs = [[part.probability_extinct for part in parts]] + [
        [(part.summary()["duration"][name], part.errors["duration"][name]) for part in parts]
        for name in ("mean", "sd", "median", "q97.5")
    ]
    for values, errors in np.transpose(pairs, (0, 2, 1)):
        assert values.std() == pytest.approx(errors.mean(), rel=Z / np.sqrt(2 * 100))


def test_runs_that_were_cut_short_are_told_of_and_leave_the_bands_blank():
    model, times = ready_made.sir(50, 0.0, 1.0, initial=20), np.array([0.0, 0.7, 1.4])
    runs = jaxsir.ensemble(KEY, model, 200, save=Save(times=times), until=1)
    result = jaxsir.answers(model, runs, times=times, extinct_by=3)
    assert "200 of 200 runs were still going at time 1" in result.warnings[0]
    assert "may be higher" in result.warnings[1]
    assert list(np.isnan(result.bands["removed"]["q25"])) == [False, False, True]
    with pytest.raises(ValueError, match="times must be those"):
        jaxsir.answers(model, runs)
