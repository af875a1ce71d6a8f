"""The final-size law, against Ball's system in exact arithmetic, the reference and simulation."""

import math
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsir
from jaxsir.likelihood import final_size_distribution, final_size_log_likelihood
from jaxsir.numerics.validation import InputError
from tests.support import ALPHA, KEY, REFERENCE

pytestmark = pytest.mark.compile_bound


def two_parts():
    return dist.Categorical(np.array([0.25, 0.75]))


# Each period, and its Laplace transform in decimal arithmetic.
PERIODS = {
    "exponential": (lambda: dist.Exponential(1.0), lambda s: 1 / (1 + s)),
    "fixed": (lambda: dist.Delta(1.0), lambda s: (-s).exp()),
    "gamma, shape 2": (lambda: dist.Gamma(2.0, 2.0), lambda s: (1 + s / 2) ** -2),
    "wide": (lambda: dist.Gamma(0.125, 0.125), lambda s: (1 + 8 * s) ** Decimal("-0.125")),
    "narrow": (lambda: dist.Gamma(4096.0, 64.0), lambda s: (1 + s / 64) ** -4096),
    "uniform": (lambda: dist.Uniform(1.0, 2.0), lambda s: ((-s).exp() - (-2 * s).exp()) / s),
    "poisson": (lambda: dist.Poisson(2.0), lambda s: (2 * ((-s).exp() - 1)).exp()),
    "heavy tail": (lambda: dist.Levy(0.0, 0.5), lambda s: (-s.sqrt()).exp()),
    "shifted": (
        lambda: dist.TransformedDistribution(
            dist.Exponential(1.0), dist.transforms.AffineTransform(1, 2, dist.constraints.positive)
        ),
        lambda s: (-s).exp() / (1 + 2 * s),
    ),
    "mixture": (
        lambda: dist.MixtureSameFamily(two_parts(), dist.Gamma(np.array([1.0, 500.0]), 100.0)),
        lambda s: (1 / (1 + s / 100) + 3 * (1 + s / 100) ** -500) / 4,
    ),
    "partly fixed": (
        lambda: dist.MixtureGeneral(
            two_parts(), [dist.Delta(2.0), dist.Exponential(1.0)], support=dist.constraints.positive
        ),
        lambda s: ((-2 * s).exp() + 3 / (1 + s)) / 4,
    ),
}
QUICK = ("exponential", "fixed", "gamma, shape 2")


def balls_log_chances(population, initial, beta, name, largest):
    """Ball's (1986) triangular system for sizes up to `largest`, with digits enough to cancel."""
    susceptible, chances = population - initial, []
    with localcontext(prec=100 + 8 * largest):
        for new in range(largest - initial + 1):
            rate = Decimal(beta) * (susceptible - new) / population
            escape = PERIODS[name][1](rate) if rate else Decimal(1)
            earlier = Decimal(0)
            for fewer, chance in enumerate(chances):
                earlier = (earlier + math.comb(susceptible - fewer, new - fewer) * chance) * escape
            chances.append(math.comb(susceptible, new) * escape ** (new + initial) - earlier)
    return np.array([-np.inf] * initial + [float(chance.ln()) for chance in chances])


def quick_or_long(names):
    return [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in names]


@pytest.mark.parametrize(
    "entry", REFERENCE["final_sizes"], ids=lambda e: f"{e['period']}-{e['R0']}"
)
def test_the_law_has_the_reference_figures(entry, x64):
    population, initial, period = entry["population"], entry["initial"], PERIODS[entry["period"]][0]
    law = np.asarray(
        final_size_distribution(population, beta=entry["R0"], period=period(), initial=initial)
    )
    sizes = np.arange(population + 1)
    figures = {
        "mean": law @ sizes,
        "sd": np.sqrt(law @ (sizes - law @ sizes) ** 2),
        "p_only_initial": law[initial],
        "p_everyone": law[-1],
        "p_at_most_100": law[:101].sum(),
    }
    assert law.min() >= 0
    assert law.sum() == pytest.approx(1, abs=1e-12)
    for name in figures.keys() & entry.keys():
        assert figures[name] == pytest.approx(entry[name], rel=5e-6), name


@pytest.mark.parametrize("name", quick_or_long(PERIODS))
def test_every_kind_of_period_agrees_with_balls_system(name, x64):
    beta = 0.03125 if name == "narrow" else 1.5
    law = final_size_distribution(21, beta=beta, period=PERIODS[name][0](), initial=2)
    np.testing.assert_allclose(law, np.exp(balls_log_chances(21, 2, beta, name, 21)), rtol=1e-8)


@given(
    name=st.sampled_from(["exponential", "gamma, shape 2", "fixed"]),
    escaped=st.sampled_from([0, 1, 10, 1000, 10**9]),
    size=st.integers(1, 24),
    initial=st.integers(1, 24),
    power=st.integers(-20, 8),
)
def test_the_likelihood_agrees_however_unlikely_the_size(name, escaped, size, initial, power):
    population, initial, beta = size + escaped, min(initial, size), 2.0**power
    expected = balls_log_chances(population, initial, beta, name, size)[-1]
    with jax.enable_x64(True):
        value = small_likelihood(size, population, beta, PERIODS[name][0](), initial)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-9)


def small_likelihood(size, population, beta, period, initial):
    """With one room for every size, so that it is compiled once."""
    model = {"beta": beta, "period": period, "initial": initial}
    return final_size_log_likelihood(size, population, **model, max_size=24)


@pytest.mark.long
@pytest.mark.parametrize("name", ["exponential", "fixed"])
@pytest.mark.parametrize(("population", "beta"), [(200, 2**-6), (200, 2), (1000, 16), (10**8, 1)])
def test_large_and_unlikely_sizes_keep_their_digits_in_both_precisions(name, population, beta):
    expected = balls_log_chances(population, 3, beta, name, 200)[-1]
    for is_double, tolerance in ((True, 1e-9), (False, 1e-4)):
        with jax.enable_x64(is_double):
            model = {"beta": beta, "period": PERIODS[name][0](), "initial": 3}
            value = final_size_log_likelihood(200, population, **model)
        assert float(value) == pytest.approx(expected, rel=tolerance)


@pytest.mark.long
def test_a_thousand_people_in_single_precision():
    def both():
        model = {"beta": 1.5, "period": dist.Gamma(2.0, 2.0), "initial": 10}
        logs = [final_size_log_likelihood(size, 1000, **model) for size in (30, 600, 1000)]
        return np.asarray(final_size_distribution(1000, **model), float), np.array(logs, float)

    law, logs = both()
    with jax.enable_x64(True):
        exact_law, exact_logs = both()
    assert np.abs(law - exact_law).sum() < 1e-4
    np.testing.assert_allclose(exact_logs, np.log(exact_law[[30, 600, 1000]]), rtol=1e-9)
    np.testing.assert_allclose(logs, exact_logs, atol=5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "period",
    [
        lambda: dist.Weibull(1.0, 0.7),
        lambda: dist.LogNormal(0.0, 1.0),
        lambda: dist.TruncatedNormal(1.0, 1.0, low=0.5),
    ],
)
def test_simulated_sizes_follow_the_law(period):
    model, runs = {"beta": 1.5, "period": period(), "initial": 2}, 100_000
    sizes = jaxsir.ensemble(KEY, jaxsir.SIR(40, **model), runs).final_size
    law = np.asarray(final_size_distribution(40, **model), float)[2:]
    assert stats.chisquare(np.bincount(sizes)[2:], runs * law / law.sum()).pvalue > ALPHA


@pytest.mark.parametrize(
    ("family", "is_double"),
    [
        (dist.Gamma, True),
        pytest.param(dist.Uniform, True, marks=pytest.mark.long),
        pytest.param(dist.Weibull, False, marks=pytest.mark.long),
    ],
)
def test_reverse_derivatives_match_differences_under_vmap(family, is_double):
    def log_likelihood(point, size):
        period = family(point[1], point[2], validate_args=False)
        return final_size_log_likelihood(size, 8, beta=point[0], period=period, initial=2)

    step, tolerance = (1e-5, 1e-7) if is_double else (1e-2, 5e-3)
    with jax.enable_x64(is_double):
        point, sizes = np.array([1.5, 0.4, 0.5]), np.array([2, 5, 8])
        both = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
        changes = [both(point + s, sizes)[0] - both(point - s, sizes)[0] for s in step * np.eye(3)]
        np.testing.assert_allclose(
            both(point, sizes)[1],
            np.transpose(changes) / (2 * step),
            atol=tolerance,
            rtol=tolerance,
        )


def test_edges_have_their_obvious_values(x64):
    def value(size, beta=1.0, initial=2):
        return small_likelihood(size, 20, beta, dist.Exponential(1.0), initial)

    assert value(1) == value(21) == value(3, beta=0.0) == value(3, initial=0) == -np.inf
    for certain in value(2, beta=0.0), value(0, initial=0), value(20, initial=20):
        assert certain == pytest.approx(0, abs=1e-12)


@pytest.mark.long
def test_what_cannot_be_seen_to_be_wrong_gives_nan():
    @jax.jit
    def value(size, beta):
        return final_size_log_likelihood(size, 50, beta=beta, period=dist.Delta(1.0), max_size=8)

    assert np.isfinite(value(8, 1.0))
    assert np.isnan([value(9, 1.0), value(8, -1.0), value(8, jnp.nan)]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"final_size": 2.5}, "must be whole"),
        ({"final_size": 6000, "population": 9000}, "reaches 5,000"),
        ({"max_size": 2}, "max_size must be at least 3"),
        ({"population": 9.5}, "population must be a whole number"),
        ({"beta": -1.0}, "beta must be finite"),
        ({"beta": [1.0, 2.0]}, "one number"),
        ({"initial": 11}, "initial must be"),
        ({"period": dist.Normal(1.0, 1.0)}, "can be negative"),
        ({"period": dist.Exponential(np.ones(2))}, "use vmap"),
        ({"period": dist.Poisson(5000.0)}, "cannot be averaged over"),
    ],
)
def test_bad_input_is_refused(changes, message):
    given = {"final_size": 3, "population": 10, "beta": 1.0, "period": dist.Delta(1.0)}
    with pytest.raises(InputError, match=message):
        final_size_log_likelihood(**given | changes)
