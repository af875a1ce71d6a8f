import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxsir
from jaxsir.simulation.deterministic.curve import deterministic_curve
from tests.support import KEY, assert_mean

TIMES = np.linspace(0, 60, 121)


@pytest.mark.parametrize("stages", [1, 3])
def test_the_curve_of_a_period_in_stages_solves_their_equations(stages):
    rate = stages / 4

    def rates(_, state):
        flows = [0.6 * state[0] * state[1:].sum() / 1_000, *rate * state[1:]]
        return -np.diff([0, *flows])

    exact = solve_ivp(rates, (0, 60), [895, 5] + [0] * (stages - 1), t_eval=TIMES, rtol=1e-9).y
    for period in [dist.Gamma(float(stages), rate)] + [dist.Exponential(rate)] * (stages == 1):
        curve = deterministic_curve(jaxsir.SIR(1_000, 0.6, period, initial=5, removed=100), TIMES)
        np.testing.assert_allclose(curve.susceptible, exact[0], atol=0.05)
        np.testing.assert_allclose(curve.infectious, exact[1:].sum(0), atol=0.05)


@pytest.mark.parametrize("r0", [0, 0.5, 2, 300])
def test_the_curve_of_a_fixed_period_ends_at_the_known_final_size(r0):
    curve = deterministic_curve(jaxsir.SIR(1_000, r0 / 2, dist.Delta(2.0), initial=10), TIMES)
    left = brentq(lambda s: s - 990 * np.exp(-r0 * (1 - s / 1_000)), 0, 1_000)
    assert curve.susceptible[-1] == pytest.approx(left, abs=0.05)
    np.testing.assert_allclose(curve.removed[:4], 0, atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    "period", [dist.Delta(4.1), dist.Weibull(3.0, 0.7), dist.LogNormal(1, 0.5)]
)
def test_large_outbreaks_follow_the_curve(period):
    model = jaxsir.SIR(200_000, 0.6, period, initial=4_000)
    runs = jaxsir.ensemble(KEY, model, 40, save=jaxsir.Save(times=TIMES)).grid.infectious
    curve = deterministic_curve(model, TIMES).infectious
    # The slack is 5 standard errors of a survival function from 200,000 draws, on the peak.
    for index in range(0, 41, 5):
        assert_mean(runs[:, index], curve[index], slack=0.0056 * curve.max())


def test_the_curve_of_any_period_follows_changes_and_imports():
    extras = {"initial": 10, "change_at": [2.0, 5.0], "changes": [0.3, 4.0], "imports": 3.0}
    # The changes fall on the method's own steps, so no corner is cut by interpolation.
    times = np.linspace(0, 20, 41)
    solved, renewed = (
        deterministic_curve(jaxsir.SIR(1000, 2.0, period, **extras), times)
        for period in (dist.Exponential(1.0), dist.Gamma(1.0, 1.0))
    )
    np.testing.assert_allclose(renewed, solved, rtol=1e-3, atol=0.05)
