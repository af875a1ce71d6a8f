import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsir.numerics.random import streams
from tests.support import ALPHA, KEY, assert_mean

STREAM = streams.from_key(KEY)


def test_the_hash_is_philox_as_jax_computes_it():
    key = jax.random.wrap_key_data(np.array([12345], np.uint32), impl="philox2x32")
    first, second = streams.words(np.array([12345, 0], np.uint32), jnp.arange(1000))
    np.testing.assert_array_equal(first ^ second, jax.random.bits(key, (1000,), jnp.uint32))


def test_uniforms_are_uniform_and_uncorrelated():
    first, second = map(np.asarray, streams.uniforms(STREAM, jnp.arange(500_000)))
    other, _ = streams.uniforms(streams.substream(STREAM, 0), jnp.arange(500_000))
    assert stats.kstest(np.concatenate([first, second]), "uniform").pvalue > ALPHA
    for partner in (second, np.roll(first, 1), np.asarray(other)):
        assert_mean((first - 0.5) * (partner - 0.5), 0)


def test_extreme_words_stay_inside_the_unit_interval():
    uniforms = streams._to_unit_interval(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < uniforms[0] < uniforms[1] < 1
    assert np.isfinite(streams.to_normal(uniforms)).all()


@pytest.mark.parametrize("shape", [0.2, 0.99, 1.0, 2.5, 40.0, 1e5])
def test_gamma_draws_follow_their_law(shape):
    draws = np.asarray(streams.gammas(STREAM, shape, 400_000), float)
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > ALPHA
    assert_mean((draws - shape) ** 2, shape)


@pytest.mark.parametrize("shape", [0.0, -1.0, np.nan, np.inf])
def test_an_impossible_shape_gives_nan_and_does_not_hang(shape):
    assert np.isnan(streams.gammas(STREAM, shape, 4)).all()


def test_exponentials_are_minus_the_log_to_within_a_few_ulps():
    bits = np.arange(*np.array([2.0**-32, 1], np.float32).view(np.int32), 61, dtype=np.int32)
    uniforms = np.append(bits.view(np.float32), np.nextafter(np.float32(1), np.float32(0)))
    exact = -np.log(uniforms.astype(float))
    np.testing.assert_allclose(jax.jit(streams.to_exponential)(uniforms), exact, rtol=4 * 2.0**-23)
    chances = uniforms[uniforms <= 0.5]
    exact = -np.log1p(-chances.astype(float))
    np.testing.assert_allclose(jax.jit(streams.to_hazard)(chances), exact, rtol=4 * 2.0**-23)


@pytest.mark.parametrize("axes", [(), ("devices",)])
def test_the_high_word_is_exact_for_sharded_arrays(axes):
    """`lax.mulhi` fails even on a mesh of one device."""
    words = np.array([0, 1, 2**31, 2**32 - 1, 0xD256D193, 12345] * jax.device_count(), np.uint32)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
    placed = jax.device_put(words, jax.sharding.NamedSharding(mesh, jax.P(*axes)))
    found = jax.jit(streams.high_word)(placed, words[::-1])
    assert found.tolist() == [
        int(a) * int(b) >> 32 for a, b in zip(words, words[::-1], strict=True)
    ]
