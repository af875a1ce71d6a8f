"""Rates with parts that leave the range of floats, and rates that fail."""

import math
from decimal import Decimal as D  # noqa: N817

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsir
from jaxsir import CompartmentModel, Status, ready_made
from tests.support import KEY, assert_equal_trees, assert_mean, first_quick

pytestmark = pytest.mark.compile_bound

HILL = "0.5 * S * I / 1e6 * (7000^10 / (7000^10 + I^10))"
METHODS = ["exact", "ode", "tau-leap", "sde"]
COUNTS = [0, 1, 50, 6_000, 7_000, 8_000, 10**6]


def epidemic(rate):
    transitions = {"removal": ({"I": -1}, "I / 4"), "infection": ({"S": -1, "I": 1}, rate)}
    return CompartmentModel({"S": 999_900, "I": 100}, transitions, infected="I")


def hill(x, power=10):
    return D(7000) ** power / (D(7000) ** power + x**power)


@pytest.mark.parametrize("method", first_quick(METHODS))
@pytest.mark.thorough
def test_a_hill_function_levels_an_outbreak_off_where_its_equations_do(method):
    def slopes(_, state):
        new = 0.5 * state[0] * state[1] / 1e6 / (1 + (state[1] / 7000) ** 10)
        return -new, new - state[1] / 4

    exact = solve_ivp(slopes, (0, 40), (999_900, 100), rtol=1e-9, atol=1e-6).y[1, -1]
    runs = jaxsir.ensemble(KEY, epidemic(HILL), 20, until=40, method=method)
    # Chance delays the outbreak and bends the mean, by a few people.
    assert_mean(runs.final_state.I, exact, slack=5)


RATES = [
    ("k^10 / (k^10 + x^10)", hill),
    (lambda x: 7000.0**12 / (7000.0**12 + x**12), lambda x: hill(x, 12)),
    ("7000^200 / (7000^200 + x^200)", lambda x: hill(x, 200)),
    ("x^10.5 / (k^10.5 + x^10.5)", lambda x: (x / 7000) ** D("10.5") * hill(x, D("10.5"))),
    ("1 / (1 + (k / x)^100)", lambda x: (x / 7000) ** 100 * hill(x, 100)),
    ("1e36 / (1 + x * x * x * x * x * x * x)", lambda x: D("1e36") / (1 + x**7)),
    ("1e-30 * 1e-30 * x * 1e30 * 1e30", lambda x: x),
    ("1e50 * x / 1e49", lambda x: 10 * x),
    ("exp(x / 10) / (1 + exp(x / 10))", lambda x: 1 / (1 + (-x / 10).exp())),
    ("exp(-x / 50) / (exp(-x / 50) + exp(-140))", lambda x: 1 / (1 + (x / 50 - 140).exp())),
    ("log(1 + x^20)", lambda x: (1 + x**20).ln()),
    ("sqrt(x^20) / max(x^10, k^10)", lambda x: min(1, (x / 7000) ** 10)),
    ("abs(min((-x)^11, -k^11)) / k^11", lambda x: max(1, (x / 7000) ** 11)),
    (lambda x, k: jnp.where(x**11 > k**11, 2.0, jnp.tanh(k**11)), lambda x: 1 + (x > 7000)),
]


@pytest.mark.parametrize(
    ("rate", "exact", "is_double"),
    [(*case, False) for case in RATES[:2]]
    + [pytest.param(*case, False, marks=pytest.mark.long) for case in RATES[2:]]
    + [pytest.param(*case, True, marks=pytest.mark.long) for case in RATES],
)
def test_a_rate_has_the_value_that_decimal_arithmetic_gives(rate, exact, is_double):
    with jax.enable_x64(is_double):
        model = CompartmentModel({"x": 10**6}, {"a": ({"x": -1}, rate)}, {"k": 7000})._guarded()
        (found,) = jax.jit(CompartmentModel._formulas)(model, [np.array(COUNTS)])
    expected = [float(exact(D(count))) for count in COUNTS]
    np.testing.assert_allclose(found, expected, rtol=1e-11 if is_double else 1e-4, atol=1e-37)


def test_ordinary_rates_are_not_watched_even_when_traced():
    def assert_plain(model):
        assert not any(rate.is_watched for rate in model._guarded()._structure.rates)

    for model in (ready_made.seir(10**9, 0.5, 0.2, 1), epidemic("S * I / (S + I) / (1 + I^2)")):
        assert_plain(model)
        jax.eval_shape(assert_plain, model)


@pytest.mark.long
def test_a_watched_rate_gives_one_run_alone_in_lanes_and_in_lockstep(as_on_an_accelerator):
    model = epidemic(HILL)
    lone = jaxsir.simulate(jax.random.fold_in(KEY, 3), model, until=4)
    for prepare in (lambda: None, as_on_an_accelerator):
        prepare()
        runs = jaxsir.ensemble(KEY, model, 300, until=4)
        assert_equal_trees(jax.tree.map(lambda leaf: leaf[3], runs), lone)


@pytest.mark.parametrize(
    ("method", "rate"),
    first_quick(
        [
            (method, rate)
            for rate in ("I * (1 + sqrt(2 - I / 5000))", "I * 10^50")
            for method in ("ode", "exact", "tau-leap", "sde")
            if (method, rate) != ("ode", "I * 10^50")
        ]
    ),
)
def test_a_rate_that_fails_is_named(method, rate):
    with pytest.warns(RuntimeWarning, match='that of "infection"'):
        runs = jaxsir.ensemble(KEY, model := epidemic(rate), 2, until=99, method=method)
    assert (runs.status == Status.INVALID).all()
    with pytest.raises(ValueError, match='that of "infection"'):
        jaxsir.answers(model, runs)


def test_the_command_names_a_rate_that_fails(command, tmp_path):
    text = 'initial = {x = 5}\ntransitions.loss = {change = {x = -1}, rate = "log(-x)"}'
    (tmp_path / "m.toml").write_text(text)
    status, _, errors = command("simulate --model m.toml --method ode")
    assert (status, errors.count('that of "loss"')) == (2, 1)


@pytest.mark.parametrize("rate", [lambda S: S / 7000**10, lambda S: S / 7000.0**100])  # noqa: N803
def test_a_constant_that_python_cannot_pass_on_is_named(rate):
    with pytest.raises(ValueError, match=r'"infection" has a constant.*as text'):
        jaxsir.simulate(KEY, epidemic(rate))


@pytest.mark.parametrize(
    ("text", "value"),
    [("-" * 499 + "self", -2), ("self" + "^1" * 249, 2), ("(" * 150 + "self" + ")" * 150, 2)],
    ids=["signs", "powers", "brackets"],
)
def test_deep_nesting_and_the_name_self(text, value):
    model = CompartmentModel({"x": 1}, {"a": ({"x": -1}, text)}, {"self": 2})._guarded()
    assert model._formulas(model._start()) == [value]
    hash(model._structure)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("(" * 249 + "S" + ")" * 249, "150 deep"),
        ("1e999 * S", "power of 10"),
        ("1e-999 * S", "power of 10"),
        (10**400, "must be finite"),
        (math.inf, "must be finite"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_is_refused(rate, cause):
    with pytest.raises(ValueError, match=cause):
        epidemic(rate)
