"""The Euler-multinomial step, against the binomial law."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsir import CompartmentModel, Transition, ensemble, ready_made, simulate
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.binomial import binomials
from tests.support import ALPHA, KEY, assert_mean, thorough

WAYS_OUT = CompartmentModel(
    {"x": 500, "a": 0, "b": 0, "c": 0, "born": 0},
    {
        **{
            name: Transition({"x": -1, name: 1}, f"{k} * x")
            for name, k in zip("abc", (0.2, 1.0, 0.01), strict=True)
        },
        "birth": Transition({"born": 1}, 7.0),
    },
)


def assert_follows(draws, law):
    jitter = np.random.default_rng(0).uniform(size=len(draws))
    places = law.cdf(draws - 1) + jitter * (law.cdf(draws) - law.cdf(draws - 1))
    assert stats.kstest(places, "uniform").pvalue > ALPHA
    assert_mean((draws - law.mean()) ** 2, law.var())


@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        (1, 0.3),
        (19, 0.5),
        (20, 0.5),
        (40, 0.93),
        (300, 0.2),
        (10**8, 3e-8),
        thorough(10**8, 0.375),
        (10**9, 1 - 2**-24),
    ],
)
def test_binomial_draws_follow_their_law_in_single_precision(trials, chance):
    given = (np.full(200_000, each) for each in (trials, chance, 1 - chance))
    draws = np.asarray(jax.jit(binomials)(streams.from_key(KEY), *given))
    assert_follows(draws, stats.binom(trials, chance))


def test_certain_draws_are_certain():
    chances = np.resize([0.0, -0.0, 1.0, 0.5], 200_000)
    trials = np.resize([9, 9, 9, 0], 200_000)
    draws = jax.jit(binomials)(streams.from_key(KEY), trials, chances, 1 - chances)
    np.testing.assert_array_equal(draws, np.resize([0, 0, 9, 0], 200_000))


@pytest.mark.thorough
def test_constant_hazards_are_exact_at_any_step():
    runs = ensemble(KEY, WAYS_OUT, 20_000, until=1.0, method="binomial", step=0.4)
    x, *taken, born = runs.final_state
    assert (runs.event_count == 3).all()
    assert (x + sum(taken) == 500).all()
    for count, rate in zip(taken, (0.2, 1.0, 0.01), strict=True):
        assert_follows(count, stats.binom(500, -np.expm1(-1.21) * rate / 1.21))
    assert_follows(born, stats.poisson(7))


@pytest.mark.thorough
def test_an_epidemic_follows_the_chain_binomial_recursion():
    runs = ensemble(
        KEY, ready_made.sir(60, 2.0, 1.0, initial=3), 20_000, method="binomial", step=0.5
    )
    generator, s, i = np.random.default_rng(0), np.full(20_000, 57), np.full(20_000, 3)
    while i.any():
        new = generator.binomial(s, -np.expm1(-0.5 * 2 * i / 60))
        s, i = s - new, i + new - generator.binomial(i, -np.expm1(-0.5))
    assert stats.ks_2samp(runs.final_size, 60 - s, method="asymp").pvalue > ALPHA


def test_what_the_method_cannot_do_is_refused():
    with pytest.raises(ValueError, match="needs a constant step"):
        simulate(KEY, WAYS_OUT, until=1, method="binomial")
    pairs = CompartmentModel({"x": 9}, {"join": Transition({"x": -2}, "x")})
    with pytest.raises(ValueError, match='"join" takes more than one person'):
        simulate(KEY, pairs, method="binomial", step=0.1)
