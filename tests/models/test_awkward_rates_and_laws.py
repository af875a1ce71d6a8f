"""Rates that are more than arithmetic, and laws that are made of others, against plain formulas."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro.distributions import transforms
from scipy import stats

from jaxsir import SIR, CompartmentModel
from jaxsir.models.periods import support
from tests.support import first_quick

KNOTS, VALUES = np.array([0.0, 100, 1000]), np.array([1.0, 0.5, 0.1])
SHARES = dist.Categorical(np.array([0.3, 0.7]))


def rate_at(rate, x):
    model = CompartmentModel({"x": 10**8}, {"a": ({"x": -1}, rate)}, {"k": 7000})._guarded()
    return float(jax.jit(CompartmentModel._formulas)(model, [np.int32(x)])[0])


def hill_in_a_branch(x, k):
    return lax.cond(x > 0, lambda: k**10 / (k**10 + x**10), lambda: 0 * x)


@pytest.mark.parametrize(
    ("rate", "x", "expected"),
    [
        (lambda x: jnp.interp(x, KNOTS, VALUES), 100, 0.5),
        (lambda x: jnp.interp(x, KNOTS, VALUES) * jnp.nan_to_num(x / (x + 1e-100)), 100, 0.5),
        (hill_in_a_branch, 7000, 0.5),
        (lambda x: jnp.minimum(jnp.log1p(jnp.exp(x)), 5), 1000, 5),
        (lambda x: -jnp.expm1(-jnp.exp(x)), 100, 1),
        ("1e8 * (1 - exp(-0.5 * x / 1e8))", 1, 0.5),
        ("1e7 * (1 - (1 - 2e-8)^x)", 3, 0.6),
        ("1 - (1 - 1)^x", 3, 1),
    ],
)
def test_a_rate_has_its_value(rate, x, expected):
    assert rate_at(rate, x) == pytest.approx(expected, rel=1e-5)


def test_a_sum_that_overflows_is_undefined_and_not_zero():
    assert math.isnan(rate_at(lambda x, k: k**10 / jnp.sum(jnp.array([k, x]) ** 10), 7000))


def squared_normal():
    return dist.TransformedDistribution(dist.Normal(1.0, 1.0), transforms.PowerTransform(2.0))


def with_a_constant():
    parts = [dist.Delta(2.0), dist.Gamma(3.0, 1.0)]
    return dist.MixtureGeneral(SHARES, parts, support=dist.constraints.positive)


def folded_and_scaled():
    scaled = dist.TransformedDistribution(dist.Normal(), transforms.AffineTransform(0.0, 2.0))
    return dist.FoldedDistribution(scaled)


@pytest.mark.parametrize(
    ("period", "mean"),
    first_quick(
        [
            (with_a_constant, 2.7),
            (squared_normal, 2.0),
            (folded_and_scaled, 2 * math.sqrt(2 / math.pi)),
            (lambda: dist.FoldedDistribution(dist.Uniform(-2.0, 2.0)), 1.0),
            (lambda: dist.FoldedDistribution(dist.StudentT(1.2)), math.nan),
            (lambda: dist.FoldedDistribution(dist.StudentT(1.0)), math.inf),
        ]
    ),
)
def test_a_mean_is_right_or_unknown(period, mean):
    assert SIR(9, 1.0, period()).mean_period == pytest.approx(mean, rel=1e-4, nan_ok=True)


def test_a_square_takes_density_from_both_roots():
    values = np.array([0.2, 1.0, 4.0], np.float32)
    found = jax.jit(lambda: support.log_density(squared_normal(), values))()
    np.testing.assert_allclose(found, stats.ncx2(1, 1).logpdf(values), rtol=1e-5)


def test_a_search_can_reach_every_value_of_a_transformed_mixture():
    logs = dist.MixtureGeneral(SHARES, [dist.Normal(-1.0, 0.2), dist.Normal(0.5, 0.1)])
    onto = support.onto_support(dist.TransformedDistribution(logs, transforms.ExpTransform()))
    assert onto(-3.0) < 0.1 < 10 < onto(3.0)
