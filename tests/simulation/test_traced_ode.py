"""The ODE under `jit`, `vmap` and `grad`, against closed forms and the untraced solver."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsir import SIR, CompartmentModel, Save, Status, Transition, ready_made, simulate
from tests.support import KEY

pytestmark = [pytest.mark.thorough, pytest.mark.compile_bound]


def test_it_is_mapped_in_single_precision_with_a_status_for_each_model():
    times, betas = np.array([0.0, 2.0, 7.0, 8.0]), jnp.array([2.0, 3.0, -1.0])

    def run(beta):
        model = ready_made.sis(1000, beta, 1.0, initial=10)
        return simulate(KEY, model, save=Save(times=times), until=7, method="ode")

    runs = jax.jit(jax.vmap(run))(betas)
    np.testing.assert_array_equal(runs.status, [Status.HORIZON, Status.HORIZON, Status.INVALID])
    for beta, infectious in zip(betas[:2], runs.grid.infectious, strict=False):
        level = 1000 * (1 - 1 / beta)
        logistic = level / (1 + (level / 10 - 1) * np.exp((1 - beta) * times))
        np.testing.assert_allclose(infectious, [*logistic[:3], -1], rtol=2e-5)


def test_a_stiff_model_keeps_its_accuracy(x64):
    """Robertson's reactions, whose rates span nine powers of ten. The figures are Hairer's."""
    transitions = {
        "slow": Transition({"a": -1, "b": 1}, "k * a"),
        "fast": Transition({"b": -1, "c": 1}, "3e7 * b^2 / 1e6"),
        "back": Transition({"b": -1, "a": 1}, "1e4 * b * c / 1e6"),
    }

    def end(k):
        model = CompartmentModel({"a": 10**6, "b": 0, "c": 0}, transitions, {"k": k})
        return simulate(KEY, model, until=40, method="ode").final_state

    for way in (end, jax.jit(end)):
        np.testing.assert_allclose(way(0.04), [715827.0687, 9.185534764, 284163.7457], rtol=1e-8)


def test_every_figure_and_its_gradient_match_the_untraced_solver(x64):
    """By beta, a change's time and size, and a time of the grid. One peak is at the change."""

    def figures(values):
        beta, when, change, time = values
        model = SIR(1000, beta, dist.Exponential(1.0), initial=10, change_at=when, changes=change)
        run = simulate(KEY, model, save=Save(times=time[None]), method="ode")
        times = run.duration, run.peak_time, run.extinction_time
        return jnp.array([run.final_size, run.peak, *times, run.grid.infectious[0]])

    both = jax.jit(jax.jacrev(lambda values: (figures(values),) * 2, has_aux=True))
    for change in (0.3, 0.9):
        values = np.array([2.0, 2.0, change, 3.0])
        gradient, traced = both(values)
        np.testing.assert_allclose(traced, figures(values), rtol=1e-6)
        differences = [figures(values + h) - figures(values - h) for h in 1e-3 * np.eye(4)]
        np.testing.assert_allclose(gradient.T, np.array(differences) / 2e-3, rtol=1e-3, atol=2e-3)
