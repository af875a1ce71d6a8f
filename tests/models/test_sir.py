import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsir import SIR

pytestmark = pytest.mark.compile_bound

PERIOD = dist.Exponential(1.0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"population": 0}, "population must be at least 1"),
        ({"population": 10.5}, "population must be a whole number"),
        ({"population": 2e9}, "population must be at most"),
        ({"beta": -0.1}, "beta must be finite and not negative, but is -0.1"),
        ({"beta": np.nan}, "beta must be finite"),
        ({"beta": [1, np.inf]}, "is inf at index 1"),
        ({"beta": "high"}, "beta must be a number"),
        ({"initial": 11}, "initial must be a whole number from 0 to the population of 10"),
        ({"initial": -1}, "initial must be"),
        ({"initial": 1.5}, "initial must be a whole number"),
        ({"initial": 6, "removed": 5}, "must not exceed the population"),
        ({"period": 3.0}, "must be a NumPyro distribution"),
        ({"period": dist.Normal(3, 1)}, "can be negative"),
        ({"period": dist.Delta(0.0)}, "length must be positive"),
        ({"period": dist.Exponential(np.inf, validate_args=False)}, "rate must be positive"),
        ({"period": dist.Gompertz(-1.0, validate_args=False)}, "concentration must satisfy"),
        ({"period": dist.Exponential(np.ones(3)), "beta": np.ones(2)}, "do not broadcast"),
        ({"initial": 3, "ages": [0.0, 1.0]}, "must not exceed the 2 entries of ages"),
        ({"ages": [-1.0]}, "ages must be finite and not negative"),
        ({"ages": [3.0], "period": dist.Delta(2.0)}, "within the fixed period"),
    ],
)
def test_an_impossible_model_is_refused_with_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        SIR(**{"population": 10, "beta": 1.0, "period": PERIOD} | change)


def test_r0_is_beta_times_the_mean_period():
    model = SIR(120, np.array([0.1, 0.2]), dist.Gamma(2.0, 0.2))
    assert model.batch_shape == model.period.batch_shape == (2,)
    np.testing.assert_allclose(model.r0, [1, 2], rtol=1e-6)


def mixture(rates):
    parts = dist.Gamma(np.array([2.0, 5.0]), rates[..., None])
    return dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), parts)


@pytest.mark.parametrize(
    "family",
    [lambda x: dist.Gamma(2.0, x), lambda x: dist.LogNormal(x, 0.5), dist.Delta, mixture],
)
def test_vmap_slices_a_model_with_any_period(family):
    values = np.array([0.5, 1.0, 2.0])
    means = jax.vmap(lambda model: model.mean_period)(SIR(10, 1.0, family(values)))
    np.testing.assert_allclose(means, family(values).mean, rtol=1e-6)
