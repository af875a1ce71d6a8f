"""Bounds on a rate over a window of time, against its values on a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsir import CompartmentModel, Transition
from jaxsir.models.compartments import intervals
from jaxsir.models.compartments.intervals import Interval
from jaxsir.models.compartments.windows import steady_until

pytestmark = pytest.mark.compile_bound

RATES = [
    "k * (1 + 0.5 * sin(2 * pi * t / 7)) - cos(t^2)",
    "exp(-((t - 5) / 0.1)^2) + 1 / (1 + exp(-k * (t - 3)))",
    "(t - 4)^3 * (t - 2)^-2 + k^t + t^t + 0.5^(t - 3)",
    "abs(t - 3) * min(t, 4) - max(2 - t, -t / 2) + sqrt(t) * log(1 + t)",
    "(2 < t <= 6) + (round(t) == 4) - 3 * (round(t / 2) != 1) + (k >= t) / (t - 20)",
    "1 - exp(-t) + 1 - (1 - t / 30)^k + 1 / (t - 5)",
    lambda t, k: jnp.where((t % 2 < 1) & ~(t > 7), k, jnp.tanh(t - 5)) + t.astype(int),
    lambda t: jnp.sum(jnp.array([3.0, 1.0, 2.0]) * (jnp.floor(t / 4) == jnp.arange(3))),
    lambda t: jnp.clip(jnp.square(t - 2), 1, 5) + jax.nn.sigmoid(-t) * jnp.cosh(t - 4),
    "(-1)^round(t) + (t - 20)^round(t / 3)",
    lambda t: 1.0 * (t.astype(int) * 2**29 > 5) + (12 * t).astype(int).astype("int8"),
]


def model_of(rate):
    return CompartmentModel({"x": 0}, {"birth": Transition({"x": 1}, rate)}, {"k": 2.5})


@pytest.mark.parametrize("rate", RATES, ids=range(len(RATES)))
def test_the_bounds_hold_all_through_a_window_and_close_in_as_it_shrinks(rate, x64):
    generator, model = np.random.default_rng(0), model_of(rate)
    starts, widths = generator.uniform(0, 10, 400), np.geomspace(1e-9, 10, 400)
    times = (starts + widths * np.linspace(0, 1, 201)[:, None]).ravel()

    @jax.jit
    def figures(window, times):
        bounds = (
            model._each_rate(side, [jnp.zeros(400)], window)[0]
            for side in (intervals.lowest, intervals.highest)
        )
        return *bounds, model._formulas([0 * times], times)[0].reshape(201, 400)

    low, high, values = map(np.asarray, figures(Interval(starts, starts + widths), times))
    slack = 1e-12 * (1 + abs(values))
    assert np.all((low <= values + slack) & (values - slack <= high))
    np.testing.assert_allclose(low[:30], high[:30], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("t >= 3", 3),
        ("t > 3", np.nextafter(np.float32(3), 9)),
        ("round(t / 7 + 1.25)", 1.75),
        ("sin(t)", 9),
    ],
)
def test_a_step_is_found_to_the_last_bit(rate, expected):
    window = Interval(jnp.float32(1), jnp.float32(9))
    found = jax.jit(steady_until)(model_of(rate), (jnp.int32(0),) * 2, window)
    assert found == pytest.approx(expected, abs=1e-6 * ("round" in rate))


@pytest.mark.parametrize(
    ("rate", "start", "end", "reached"),
    [
        ("min(100, 1 / ((t - 7) * (t - 7)))", 5, 7, 100),
        ("min(100, (-(t - 7))^-1)", 5, 7, 100),
        (lambda t: 3.0 * (jnp.floor(t).astype(int) + 1 > 5), 0, np.inf, 3),
    ],
)
def test_a_pole_or_an_infinity_at_the_end_of_a_window_is_not_lost(rate, start, end, reached):
    highest = jax.jit(model_of(rate)._highest)
    assert highest((jnp.int32(0),) * 2, jnp.float32(start), jnp.float32(end))[0] == reached
