"""The tuned engines, against the plain simulators."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxsir import SIR, ensemble, textbook
from tests.support import ALPHA, KEY, thorough


@pytest.mark.parametrize(
    ("plain", "values", "period"),
    [
        (textbook.exponential_periods, [0.5], dist.Exponential(0.5)),
        (textbook.fixed_periods, [2.0], dist.Delta(2.0)),
        (textbook.gamma_periods, [2.5, 1.25], dist.Gamma(2.5, 1.25)),
        thorough(textbook.gamma_periods, [0.5, 0.25], dist.Gamma(0.5, 0.25)),
    ],
)
def test_the_tuned_engines_have_the_textbooks_law(plain, values, period):
    keys = jax.random.split(jax.random.fold_in(KEY, 1), 10_000)
    expected = jax.jit(jax.vmap(lambda key: plain(key, 20, 0.9, *values, initial=2)))(keys)
    runs = ensemble(KEY, SIR(20, 0.9, period, initial=2), 100_000)
    for name in textbook.Outcome._fields:
        ours, theirs = getattr(runs, name), np.asarray(getattr(expected, name))
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > ALPHA
    # As if the rate of infection were divided by N - 2.
    wrong = ensemble(KEY, SIR(20, 1.0, period, initial=2), 100_000).final_size
    assert stats.ks_2samp(wrong, expected.final_size, method="asymp").pvalue < ALPHA


@pytest.mark.compile_bound
def test_an_impossible_argument_is_refused_or_marked():
    with pytest.raises(ValueError, match="beta"):
        textbook.fixed_periods(KEY, 20, -1.0, 2.0)
    outcome = jax.jit(lambda beta: textbook.exponential_periods(KEY, 20, beta, 1.0))(-1.0)
    np.testing.assert_array_equal(outcome, [-1, np.nan, -1])
