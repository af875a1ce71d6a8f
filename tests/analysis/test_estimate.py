"""Point estimates, against the reference, a second optimiser and simulation."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxsir
from jaxsir import Cases, FitWarning, estimate, mcmc
from jaxsir.analysis.estimation import large_beta_limit
from jaxsir.likelihood import marginal_log_likelihood
from jaxsir.likelihood.removals import removals_of
from jaxsir.numerics.validation import InputError
from tests.support import KEY, REFERENCE, Z, assert_mean, cases_named, major_outbreak

pytestmark = pytest.mark.compile_bound


def log_likelihood_of(cases):
    """Of log beta and log gamma, with nothing truncated."""

    def log_likelihood(logs):
        record = {"resolution": cases.resolution, "until": cases.until}
        beta, gamma = jax.numpy.exp(logs)
        return marginal_log_likelihood(
            cases.removal_times, cases.population, beta=beta, gamma=gamma, **record
        )

    return log_likelihood


def covariance_by_differences(height, logs, step=1e-3):
    def bend(a, b):
        return (
            height(logs + a + b)
            - height(logs + a - b)
            - height(logs - a + b)
            + height(logs - a - b)
        )

    steps = step * np.eye(2)
    return np.linalg.inv([[-bend(a, b) / (4 * step**2) for a in steps] for b in steps])


def logs_of(found):
    return np.log([found.values["beta"], found.values["gamma"]])


def test_the_abakaliki_maximum_is_the_reference_with_the_curvature_there():
    (best,), cases = REFERENCE["maximum_likelihood"], cases_named("abakaliki")
    found = estimate(cases)
    assert found.log_likelihood == pytest.approx(best["log_likelihood"], abs=1e-8)
    for name in ("beta", "gamma"):
        assert found.values[name] == pytest.approx(best[name], abs=5e-7)
    with jax.enable_x64(True):
        covariance = covariance_by_differences(log_likelihood_of(cases), logs_of(found))
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-4)
    spread = np.sqrt([1, -1] @ covariance @ [1, -1])
    assert found.standard_errors["R0"] == pytest.approx(found.values["R0"] * spread, rel=1e-4)
    assert found.summary()["R0"]["upper"] == pytest.approx(
        found.values["R0"] * np.exp(1.96 * spread), rel=1e-4
    )
    assert (found.priors, found.warnings) == ({}, ())


@pytest.mark.parametrize(("unit", "offset"), [(1e-4, 0.0), (86_400.0, 1.7e9)])
def test_the_clock_changes_only_the_unit(unit, offset):
    cases = cases_named("abakaliki")
    moved = Cases(offset + unit * cases.removal_times, 120, resolution=0)
    np.testing.assert_allclose(
        logs_of(estimate(moved)) + np.log(unit), logs_of(estimate(cases)), atol=1e-6
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.parametrize(
    ("resolution", "until", "priors", "log_prior"),
    [
        (7, None, None, lambda beta, gamma: 0),
        (1, 50, None, lambda beta, gamma: 0),
        (
            0,
            50.5,
            {"R0": dist.Gamma(2.0, 0.5), "mean_period": dist.LogNormal(2.0, 0.25)},
            lambda beta, gamma: (
                stats.gamma(2, scale=2).logpdf(beta / gamma)
                + stats.lognorm(0.25, scale=np.exp(2)).logpdf(1 / gamma)
            ),
        ),
        (
            0,
            None,
            {"beta": dist.Beta(2.0, 30.0)},
            lambda beta, gamma: stats.beta(2, 30).logpdf(beta),
        ),
    ],
)
def test_a_second_optimiser_agrees(resolution, until, priors, log_prior, x64):
    cases = cases_named("abakaliki", resolution, until=until)
    found, log_likelihood = estimate(cases, priors=priors), log_likelihood_of(cases)

    def height(logs):
        return float(log_likelihood(logs)) + log_prior(*np.exp(logs))

    options = {"xatol": 1e-6, "fatol": 1e-10}
    other = optimize.minimize(
        lambda x: -height(x), [-2.3, -2.5], method="Nelder-Mead", options=options
    )
    np.testing.assert_allclose(logs_of(found), other.x, atol=1e-4)
    np.testing.assert_allclose(
        found.covariance, covariance_by_differences(height, other.x), rtol=2e-3
    )
    assert found.log_likelihood == pytest.approx(float(log_likelihood(other.x)), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("is_ongoing", [False, True])
def test_a_band_and_a_limit_on_the_infected_change_nothing(is_ongoing, x64):
    times = major_outbreak(1300).removal_times
    cases = Cases(times, 1300, until=times[100] if is_ongoing else None)
    found = estimate(cases, priors={"mean_period": 1.0})
    logs, log_likelihood = logs_of(found), log_likelihood_of(cases)
    assert found.standard_errors["gamma"] == logs[1] == 0
    assert found.log_likelihood == pytest.approx(float(log_likelihood(logs)), abs=1e-5)
    assert jax.grad(log_likelihood)(logs)[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.long
def test_standard_errors_match_the_scatter_of_simulated_estimates(x64):
    model = jaxsir.SIR(200, 2.0, dist.Exponential(1.0))
    runs = jaxsir.ensemble(KEY, model, 300, save=jaxsir.Save(people=True))
    scores = []
    for times in runs.people.removal_time[runs.final_size > 100]:
        found = estimate(Cases(times, 200))
        scores.append(
            np.log(found.values["R0"] / 2) * found.values["R0"] / found.standard_errors["R0"]
        )
    # The normal approximation is itself off by about one part in the root of the cases.
    assert_mean(scores, 0, slack=160**-0.5)
    assert_mean(np.square(scores), 1, slack=160**-0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("resolution", "until", "population"), [(0, 4.0, 9), (0, None, 6), (2, 4, 9), (2, None, 6)]
)
def test_the_saturation_is_the_limit_of_the_likelihood(resolution, until, population, x64):
    times, record = (
        np.array([0, 0.5, 1.5, 2.5, 3.0, 3.5]),
        {"resolution": resolution, "until": until},
    )
    limit = large_beta_limit.log_likelihood(
        removals_of(times, **record), population, np.array([0.4])
    )
    value = marginal_log_likelihood(times, population, beta=1e5, gamma=0.4, **record)
    assert limit[0] == pytest.approx(float(value), abs=1e-3)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("cases", "priors", "message"),
    [
        (Cases([1.5], 10), None, "with one case"),
        (Cases([1.5, 2], 10), {"shape": 2}, 'no parameter "shape"'),
        (Cases([1.5, 2], 10), {"beta": 1, "R0": 1}, "not on both"),
        ([1.5, 2], None, "must come from"),
        slow(Cases([1.5], 10), {"R0": dist.Gamma(2.0, 1.0)}, "level or still rising as gamma"),
        slow(Cases([1.5, 1.5], 10), None, "as gamma grows"),
        slow(Cases([1, 1, 1], 10), None, "as gamma grows"),
        slow(Cases([0, 0.1, 0.2, 0.4, 1.0, 3.0], 6), None, "everyone was infected"),
        slow(Cases([0, 0.1, 0.2, 0.4, 1.0, 3.0], 6), {"gamma": 1}, "everyone was infected"),
        slow(Cases([0, 0.1, 0.3, 0.6, 1.0], 7, until=1.1), None, "may be infected already"),
        slow(Cases([0.5, 1.5, 2.0], 40), {"R0": dist.Uniform(4.0, 5.0)}, "as R0 falls to 4"),
        slow(Cases(np.log(np.arange(1, 40)), 10**6, until=3.67), None, "No maximum was found"),
    ],
)
def test_what_has_no_maximum_is_refused_with_the_cause(cases, priors, message):
    with pytest.raises(InputError, match=message):
        estimate(cases, priors=priors)


@pytest.mark.long
def test_weak_data_give_warnings():
    with pytest.warns(FitWarning, match="do not bound beta or R0"):
        found = estimate(Cases(np.arange(8) + 0.5, 8))
    assert len(found.warnings) == 1
    with pytest.warns(FitWarning, match="poor guide"):
        estimate(Cases([0.5, 1.5, 2.0], 40))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0.1, 0.1], "must come from jaxsir.estimate"),
        ({"r0": 2}, 'no parameter "r0"'),
        ({"beta": 1, "R0": 2}, "not for both"),
        ({"shape": 2}, "not estimated"),
        ({"gamma": -1}, "must be positive"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        jaxsir.fit(KEY, cases_named("abakaliki"), start=start)


@pytest.mark.long
def test_a_state_starts_at_the_values_given(x64):
    times = cases_named("abakaliki").removal_times
    posterior = mcmc.Posterior(times, 120, period="gamma", shape="estimate")
    state = mcmc.initial_state(KEY, posterior, {"R0": 1.5, "mean_period": 10, "shape": 3})
    np.testing.assert_allclose([state.beta, state.gamma, state.shape], [0.15, 0.3, 3])
    assert np.isfinite(posterior.log_density(state))


@pytest.mark.long
def test_fit_starts_from_an_estimate():
    cases = cases_named("abakaliki")
    found = estimate(cases)

    def standing_still(posterior):
        return lambda key, state: (state, mcmc.Info(jax.numpy.ones(())))

    with warnings.catch_warnings(action="ignore", category=FitWarning):
        options = {"period": "gamma", "shape": 2, "sampler": standing_still, "draws": 4}
        draws = jaxsir.fit(KEY, cases, start=found, **options).draws
        for name in ("R0", "mean_period"):
            np.testing.assert_allclose(draws[name], found.values[name])
        held = jaxsir.fit(KEY, cases, start=found, priors={"mean_period": 5}, **options).draws
        np.testing.assert_allclose(held["R0"], found.values["R0"])

    entry = next(e for e in REFERENCE["posteriors"] if e["data"] == "abakaliki")
    summary = jaxsir.fit(KEY, cases, start=found).summary()["R0"]
    assert (
        abs(summary["mean"] - entry["R0"]["mean"]) < Z * summary["sd"] / summary["ess_bulk"] ** 0.5
    )
    with pytest.raises(InputError, match="or another start"):
        jaxsir.fit(KEY, cases, start=found, priors={"R0": dist.Uniform(2.0, 3.0)})


@pytest.mark.thorough
def test_a_mean_period_with_its_sd_is_a_prior_on_gamma():
    cases = jaxsir.read_cases("abakaliki", resolution=0)
    stated = jaxsir.estimate(cases, priors={"mean_period": {"mean": 4, "sd": 1}})
    # An inverse Gamma(18, 68) has a mean of 68 / 17 and an sd of 4 / sqrt(16).
    direct = jaxsir.estimate(cases, priors={"gamma": dist.Gamma(18.0, 68.0)})
    assert stated.priors == {"gamma": "Gamma(18, 68)"}
    assert stated.values == pytest.approx(direct.values)
    with pytest.raises(ValueError, match='"sd": 4'):
        jaxsir.estimate(cases, priors={"mean_period": {"mean": 4}})
