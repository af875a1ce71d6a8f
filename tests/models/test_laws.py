"""Periods and priors that NumPyro makes from other distributions, held to SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.distributions import transforms as t
from scipy import stats

import jaxsir
from jaxsir import SEIR, SIR
from jaxsir.interop import FinalSize
from jaxsir.mcmc import Posterior
from jaxsir.models.periods import distributions
from jaxsir.models.periods.support import bounds, log_density
from jaxsir.numerics.packing import pack
from tests.support import KEY, Z, assert_mean, first_quick, monte_carlo_error

pytestmark = pytest.mark.compile_bound

Transformed = dist.TransformedDistribution


def weights(*rows):
    return dist.Categorical(np.array(rows))


def mixture(shares):
    return dist.MixtureSameFamily(dist.Categorical(shares), dist.Gamma(np.array([2.0, 20.0]), 1.0))


def shifted(law, by, scale=1.0, domain=constraints.positive):
    return Transformed(law, t.AffineTransform(by, scale, domain=domain))


def pair(share):
    return np.stack([share, 1 - share], -1)


# Each is a function of a number from 0 to 1, with its mean.
NESTED = {
    "weights": (lambda a: mixture(pair(a)), lambda a: 20 - 18 * a),
    "shifted mixture": (lambda a: shifted(mixture(pair(a)), a), lambda a: 20 - 17 * a),
    "mixture, shifted": (lambda a: shifted(mixture(np.array([0.5, 0.5])), a), lambda a: 11 + a),
    "expanded parts": (
        lambda a: dist.MixtureSameFamily(
            weights(0.3, 0.7), dist.Exponential(a[..., None]).expand((*a.shape, 2))
        ),
        lambda a: 1 / a,
    ),
    "mixtures of mixtures": (
        lambda a: dist.MixtureSameFamily(dist.Categorical(pair(a)), mixture(np.eye(2) * 0.8 + 0.1)),
        lambda a: 3.8 * a + 18.2 * (1 - a),
    ),
    "general": (
        lambda a: dist.MixtureGeneral(
            dist.Categorical(pair(a)), [mixture(np.array([0.5, 0.5])), dist.Exponential(a)]
        ),
        lambda a: 11 * a + (1 - a) / a,
    ),
    "folded": (
        lambda a: dist.FoldedDistribution(dist.Normal(a, 1.0)),
        lambda a: stats.foldnorm(a).mean(),
    ),
    "truncated": (
        lambda a: dist.TruncatedDistribution(dist.Normal(0.0, 1.0), low=a),
        lambda a: stats.truncnorm(a, np.inf).mean(),
    ),
    "scaled": (lambda a: shifted(dist.Beta(2.0, 3.0), 1.0, a), lambda a: 1 + 0.4 * a),
}


@pytest.mark.parametrize("name", first_quick(NESTED))
@pytest.mark.thorough
def test_each_of_a_batch_of_nested_periods_has_its_own_mean(name):
    build, mean = NESTED[name]
    values = np.array([0.1, 0.9])
    model = SIR(1, np.zeros((2, 1)), build(values[:, None]))
    for found in (SIR(1, 0.0, build(values)).mean_period, model.mean_period[:, 0]):
        np.testing.assert_allclose(found, mean(values), rtol=1e-4)
    for durations, expected in zip(
        jaxsir.ensemble(KEY, model, 2_000).duration, mean(values), strict=True
    ):
        assert_mean(durations, expected)


@pytest.mark.long
@pytest.mark.parametrize("name", NESTED)
def test_a_batch_of_nested_periods_is_its_members_elsewhere_too(name):
    build, mean = NESTED[name]
    values = np.array([0.1, 0.9])
    staged = SEIR(1, np.zeros((2_000, 1)), dist.Delta(1.0), build(values), initial=0, exposed=1)
    for durations, expected in zip(
        jaxsir.ensemble(KEY, staged).duration.T, mean(values), strict=True
    ):
        assert_mean(durations, 1 + expected)
    alone = [FinalSize(5, 0.2, build(np.asarray(value))).log_prob(3) for value in values]
    np.testing.assert_allclose(FinalSize(5, 0.2, build(values)).log_prob(3), alone, rtol=1e-4)


KNOWN = {
    "folded normal": (
        lambda: dist.FoldedDistribution(dist.Normal(1.0, 2.0)),
        stats.foldnorm(0.5, 0, 2),
    ),
    "shifted gamma": (lambda: shifted(dist.Gamma(2.0, 1.0), 1.0), stats.gamma(2, 1)),
    "scaled beta": (
        lambda: shifted(dist.Beta(2.0, 3.0), 0.5, 4.0, constraints.real),
        stats.beta(2, 3, 0.5, 4),
    ),
    "mirrored beta": (lambda: shifted(dist.Beta(2.0, 3.0), 5.0, -4.0), stats.beta(3, 2, 1, 4)),
    "exp of uniform": (
        lambda: Transformed(dist.Uniform(0.0, 1.0), t.ExpTransform()),
        stats.loguniform(1, np.e),
    ),
    "inverse": (
        lambda: Transformed(dist.Gamma(3.0, 1.0), t.PowerTransform(-1.0)),
        stats.invgamma(3),
    ),
    "folded uniform": (
        lambda: dist.FoldedDistribution(dist.Uniform(-3.0, -1.0)),
        stats.uniform(1, 2),
    ),
    "abs": (lambda: Transformed(dist.Normal(), t.AbsTransform()), stats.halfnorm()),
    "shifted fold": (
        lambda: shifted(dist.FoldedDistribution(dist.Normal()), 1.0),
        stats.halfnorm(1),
    ),
    "folded shift": (
        lambda: dist.FoldedDistribution(shifted(dist.Gamma(2.0, 1.0), -1.0, -1.0)),
        stats.gamma(2, 1),
    ),
    "two uniforms": (
        lambda: dist.MixtureGeneral(
            weights(0.5, 0.5), [dist.Uniform(1.0, 2.0), dist.Uniform(2.0, 3.0)]
        ),
        stats.uniform(1, 2),
    ),
    "levy": (lambda: dist.Levy(1.0, 2.0), stats.levy(1, 2)),
    "half cauchy": (lambda: dist.FoldedDistribution(dist.Cauchy()), stats.halfcauchy()),
    "cut cauchy": (lambda: dist.TruncatedCauchy(low=0.0), stats.halfcauchy()),
    "heavy": (lambda: Transformed(dist.Pareto(1.0, 1.6), t.PowerTransform(2.0)), stats.pareto(0.8)),
}


@pytest.mark.parametrize("name", first_quick(KNOWN))
def test_the_support_density_and_mean_are_those_of_scipy(name, x64):
    build, known = KNOWN[name]
    law, points = pack(build()).unpack(), np.array([0.2, 0.7, 1.3, 2.4, 4.2, 9.0])
    np.testing.assert_allclose(bounds(law), known.support())
    np.testing.assert_allclose(jax.jit(log_density)(law, points), known.logpdf(points))
    if np.isfinite(known.mean()):
        assert SIR(5, 2.0, law).r0 == pytest.approx(2 * known.mean(), rel=1e-4)
        assert Posterior([0.0], 5, period=law).family.mean(1.0) == distributions.mean(law)
    else:
        with pytest.raises(ValueError, match="no finite mean"):
            Posterior([0.0], 5, period=law)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.Uniform(-5.0, -1.0),
        lambda: dist.Uniform(np.array([1.0, -5.0]), np.array([2.0, -1.0])),
        lambda: dist.TruncatedNormal(high=-1.0),
        lambda: dist.DiscreteUniform(-3, -1),
        lambda: shifted(dist.Normal(), 1.0),
        lambda: shifted(dist.Exponential(1.0), -1.0, -1.0),
        lambda: dist.MixtureGeneral(weights(0.5, 0.5), [dist.Uniform(), dist.Uniform(-2.0, -1.0)]),
    ],
)
def test_a_law_with_values_below_zero_is_refused(build):
    with pytest.raises(ValueError, match="can be negative"):
        SIR(5, 1.0, build())
    with pytest.raises(ValueError, match=r"positive|one number"):
        Posterior([0.0], 5, priors={"R0": build()})


def flat(support):
    return dist.ImproperUniform(support, (), ())


def test_an_improper_uniform_is_a_flat_prior_and_no_period():
    def prior(support):
        return str(Posterior([0.0], 5, priors={"R0": flat(support)}).priors.transmission)

    assert prior(constraints.positive) == "Gamma(1, 0)"
    assert prior(constraints.interval(1.0, 3.0)) == "Uniform(low=1, high=3)"
    with pytest.raises(ValueError, match=r"use dist\.Uniform"):
        prior(constraints.greater_than(1.0))
    with pytest.raises(ValueError, match="cannot be improper"):
        SIR(5, 1.0, flat(constraints.positive))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.parametrize(
    ("period", "prior"),
    [
        ("shifted gamma", "levy"),
        ("scaled beta", "mirrored beta"),
        ("folded normal", "two uniforms"),
    ],
)
def test_a_fit_to_one_case_has_the_posterior_that_quadrature_gives(period, prior):
    """With gamma held at 1, the chance of no other case is the mean of exp(-beta X (N - 1) / N)."""
    (build, lengths), (build_prior, known) = KNOWN[period], KNOWN[prior]
    levels = (np.arange(2_000) + 0.5) / 2_000
    r0 = known.ppf(levels)
    chances = np.exp(-0.8 * np.outer(r0 / lengths.mean(), lengths.ppf(levels))).mean(1)
    priors = {"R0": build_prior(), "gamma": 1.0}
    fit = jaxsir.fit(KEY, jaxsir.Cases([0.0], 5), period=build(), priors=priors)
    logs = np.log(fit.draws["R0"])
    expected = np.average(np.log(r0), weights=chances)
    assert logs.mean() == pytest.approx(expected, abs=Z * monte_carlo_error(logs))
