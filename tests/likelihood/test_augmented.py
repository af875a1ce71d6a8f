import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsir import likelihood
from jaxsir.likelihood import augmented
from jaxsir.numerics.native import is_supported
from tests.support import thorough

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compile_bound]


def by_definition(infection, removal, population, latent):
    """log P and A, term by term."""
    infected = [*(infection - latent), *[np.inf] * (population - len(removal))]
    exposure = sum(
        min(r, e) - min(i, e) for i, r in zip(infection, removal, strict=True) for e in infected
    )
    sources = [np.sum((infection < e) & (e <= removal)) for e in np.sort(infection - latent)[1:]]
    return (np.sum(np.log(sources)) if all(sources) else -np.inf), exposure


@pytest.mark.parametrize(
    "slots", [12, thorough(101), 150], ids=["by pairs", "by blocks", "by sorting"]
)
@given(
    data=st.data(),
    seed=st.integers(0, 2**31),
    latent=st.sampled_from([0.0, 0.25]),
    tied=st.booleans(),
    origin=st.sampled_from([0.0, -50.0, 1e6]),
)
def test_the_three_parts_match_their_definitions(slots, data, seed, latent, tied, origin):
    rng, count = np.random.default_rng(seed), data.draw(st.integers(1, slots))
    infection, periods = rng.uniform(0, 3, count), rng.exponential(2, count)
    if tied:
        infection, periods = np.round(infection * 4) / 4, np.ceil(periods * 4) / 4
    infection[0] -= 0.5
    infection += origin
    removal, population = infection + periods, count + data.draw(st.integers(0, 5))
    order = rng.permutation(slots)
    padded = [
        np.pad(t, (0, slots - count), constant_values=np.inf)[order] for t in (infection, removal)
    ]

    log_product, exposure = by_definition(infection, removal, population, latent)
    assert likelihood.log_product(*padded, latent=latent) == pytest.approx(log_product)
    assert likelihood.exposure(*padded, population, latent=latent) == pytest.approx(
        exposure, abs=1e-7
    )
    times = origin + np.arange(0, 5, 0.25)
    infectious = [np.sum((infection < t) & (t <= removal)) for t in times]
    np.testing.assert_array_equal(likelihood.infectious_before(times, *padded), infectious)

    expected = (count - 1) * np.log(1.3 / population) + log_product - 1.3 * exposure / population
    expected += stats.gamma(2, scale=2).logpdf(removal - infection).sum()
    value = likelihood.augmented_log_likelihood(
        *padded, population, beta=1.3, period=dist.Gamma(2.0, 0.5), latent=latent
    )
    assert value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("infection", "removal", "population", "beta"),
    [
        ([0, 2], [1, 3], 5, 1),
        ([0, 0.5], [1, 0.4], 5, 1),
        ([0, 0.5], [1, 2], 1, 1),
        ([0, 0.5], [1, 2], 5, -1),
    ],
    ids=["no source", "removed before infected", "more cases than people", "negative beta"],
)
def test_an_impossible_outbreak_has_no_likelihood(infection, removal, population, beta):
    period = dist.Exponential(1.0)
    assert (
        likelihood.augmented_log_likelihood(
            infection, removal, population, beta=beta, period=period
        )
        == -np.inf
    )


@pytest.mark.parametrize("padding", [thorough(81), 200])
def test_the_exposure_has_the_same_gradient_by_pairs_and_by_sorting(padding):
    rng = np.random.default_rng(0)
    infection = rng.uniform(0, 3, 20)
    removal = infection + rng.exponential(2, 20)
    padded = [np.pad(t, (0, padding), constant_values=np.inf) for t in (infection, removal)]
    gradient = jax.grad(likelihood.exposure)
    np.testing.assert_allclose(
        gradient(*padded, 30)[:20], gradient(infection, removal, 30), atol=1e-9
    )


@pytest.mark.parametrize("slots", [63, 64, 91, augmented.PAIRWISE_LIMIT])
def test_comparing_pairs_compiles_into_one_function(slots):
    times = np.arange(1.0, slots + 1)
    assert is_supported(jax.make_jaxpr(augmented.exposure_and_sources)(times, times, 200, 0).jaxpr)
