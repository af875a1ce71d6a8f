"""Each plot draws the numbers that it says it does."""

import io
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import jaxsir
from jaxsir import report
from jaxsir.analysis.sir.prior_draws import prior_draws
from jaxsir.numerics import wording
from jaxsir.report import words
from jaxsir.report.plots import axes
from tests.analysis.checking import stand_in
from tests.support import ALPHA, KEY

CASES = jaxsir.Cases(["2021-04-05", "2021-04-05", "2021-04-26"], 30, resolution=7)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_epidemic_curve_counts_each_interval_and_shows_dates(ax):
    assert report.plot_cases(CASES, ax) is ax
    bars = [(bar.get_center()[0], bar.get_height()) for bar in ax.patches]
    np.testing.assert_allclose(bars, [(3.5, 2), (24.5, 1)])
    labels = {label.get_position()[0]: label.get_text() for label in ax.get_xticklabels()}
    assert (labels[0], labels[28], ax.get_ylabel()) == (
        "5 Apr\n2021",
        "3 May\n2021",
        "Cases per 7 days",
    )


def test_a_prior_is_drawn_on_the_scale_of_its_posterior(ax):
    law = stats.gamma(4, scale=0.5)
    fit = stand_in(
        CASES,
        beta=law.ppf((np.arange(20_000) + 0.5) / 20_000) / 6,
        gamma=0.5,
        period="gamma",
        shape=3,
        priors={"beta": dist.Gamma(4.0, 12.0), "gamma": 0.5},
    )
    report.plot_posterior(fit, "R0", ax)
    heights, edges, _ = ax.patches[0].get_data()
    expected = np.diff(law.cdf(edges))
    np.testing.assert_allclose(heights, expected, atol=1e-4)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=5 * (0.08 / 400_000) ** 0.5)


def test_priors_are_carried_to_the_quantities_that_they_imply():
    priors = {"R0": dist.Gamma(3.0, 2.0), "gamma": dist.Gamma(5.0, 4.0)}
    fit = stand_in(
        CASES,
        beta=1.0,
        gamma=1.0,
        more={"shape": 2},
        period="gamma",
        shape="estimate",
        priors=priors,
    )
    draws = {name: values[:5_000] for name, values in prior_draws(fit._model.posterior).items()}
    for values, law in (
        (draws["mean_period"], stats.invgamma(5, scale=4)),
        (draws["beta"] * draws["mean_period"], stats.gamma(3, scale=0.5)),
        (draws["gamma"] * draws["mean_period"], stats.gamma(2, scale=2)),
    ):
        assert stats.kstest(values, law.cdf).pvalue > ALPHA


def test_an_improper_prior_is_left_out(ax):
    priors = {"beta": dist.Gamma(0.0, 0.0, validate_args=False)}
    report.plot_posterior(stand_in(CASES, beta=[1.0, 2.0], gamma=1.0, priors=priors), "R0", ax)
    assert not ax.lines


def test_the_name_of_a_statistic_is_not_read_as_mathematics(ax):
    name, fit = r"$\nonsense{$", stand_in(CASES, beta=0.2, gamma=0.1)
    result = jaxsir.check(KEY, fit, statistics={name: np.mean}, replicates=200)
    report.plot_check(result, name, ax).figure.savefig(io.BytesIO(), format="png")
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[0]) == (name, 7)
    with pytest.raises(ValueError, match="no curves to plot"):
        report.plot_curves(replace(result, curves=None), ax)


def test_the_calibration_plots_show_ranks_and_coverage(ax):
    def group(coverage):
        return {"parameters": {"R0": {"coverage": coverage, "coverage_error": 0.01}}}

    cell = {"truth": {"R0": 2}, "all": group(0.9), "major": group(0.8), "minor": {"parameters": {}}}
    figures = {"draws": 14, "accuracy": [cell], "uniformity": {"R0": {"histogram": [*range(10)]}}}
    calibration = jaxsir.Calibration(**dict.fromkeys(jaxsir.Calibration.__annotations__) | figures)
    *bars, band = report.plot_ranks(calibration, "R0", ax).patches
    assert [bar.get_height() for bar in bars] == [*range(10)]
    # Fifteen ranks fall into ten bins as 2, 1, 2, 1 and so on.
    assert list(band.get_data().values[:2]) == list(stats.binom.ppf(0.995, 45, [2 / 15, 1 / 15]))
    lines = report.plot_coverage(calibration, "R0", Figure().subplots()).lines
    assert [line.get_xdata()[0] for line in lines[:2]] == [90, 80]
    with pytest.raises(ValueError, match="fixed true values"):
        report.plot_ranks(replace(calibration, uniformity={}), "R0", ax)


def test_bad_input_is_refused(ax):
    fit = stand_in(CASES, beta=1.0, gamma=1.0)
    for call, message in (
        (lambda: report.plot_cases(fit, ax), "takes a jaxsir.Cases"),
        (lambda: report.plot_cases(CASES, None), "must be Matplotlib axes"),
        (lambda: report.plot_trace(fit, "shape", ax), 'no "shape" to plot here. Choose from beta'),
        (lambda: report.plot_runs(KEY, jaxsir.SIR(9, [1, 2], dist.Delta(1.0)), ax), "no arrays"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@given(st.integers(0, 10**9), st.integers(0, 10**6), st.sampled_from([0.1, 1, 7]))
def test_bins_on_a_grid_hold_every_value_and_equal_numbers_of_points(least, spread, step):
    values = step * np.array([least, least + spread])
    edges = axes.edges_for(values, *values, step)
    assert axes.shares(values, edges).sum() == 1
    np.testing.assert_allclose(
        np.diff(edges) / step, round((edges[1] - edges[0]) / step), rtol=1e-5
    )


@given(st.floats(1e-20, 1e20), st.sampled_from([-1, 1]), st.integers(2, 5))
def test_a_written_number_is_right_to_its_digits(size, sign, digits):
    for write in (wording.number, words.estimate):
        read = float(write(sign * size, digits).replace(",", ""))
        assert read == pytest.approx(sign * size, rel=0.51 * 10.0 ** (1 - digits), abs=0)
