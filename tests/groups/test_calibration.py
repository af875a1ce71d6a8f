"""Calibrating fits of households' final sizes, and fits with known infection times."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxsir
from jaxsir.analysis.calibration.result import _on_mixing
from jaxsir.analysis.fitted_model import RefitSummary
from jaxsir.analysis.groups.calibration_rounds import _known_infections
from jaxsir.analysis.households import calibration_rounds
from jaxsir.likelihood import household_log_likelihood
from jaxsir.likelihood.households import ASCERTAINMENTS
from tests.support import ALPHA, KEY

HOUSEHOLDS = {2: 20, 4: 20}


def least_p_value(calibration):
    return min(test["p_value"] for test in calibration.uniformity.values())


@pytest.mark.thorough
@pytest.mark.compile_bound
@pytest.mark.parametrize("ascertainment", ASCERTAINMENTS)
@pytest.mark.parametrize("outside", [0.5, 0.999])
def test_chains_of_binomials_have_the_law_of_the_likelihood(ascertainment, outside, x64):
    sizes = np.full(200_000, 4)
    drawn = calibration_rounds.final_sizes(
        np.random.default_rng(0), sizes, outside, 0.7, ascertainment
    )
    chances = {"escape_outside": outside, "escape_inside": 0.7, "ascertainment": ascertainment}
    law = np.exp(household_log_likelihood(np.arange(5), 4, **chances))
    counts = np.bincount(drawn, minlength=5)
    assert not counts[law == 0].any()
    assert stats.chisquare(counts[law > 0], len(sizes) * law[law > 0]).pvalue > ALPHA


@pytest.mark.long
@pytest.mark.parametrize("ascertainment", ["all", "each-case"])
def test_final_sizes_are_calibrated(ascertainment):
    study = {"households": HOUSEHOLDS, "ascertainment": ascertainment, "rounds": 200}
    assert least_p_value(jaxsir.calibrate(KEY, None, **study)) > ALPHA


@pytest.mark.long
def test_households_that_were_found_in_another_way_fail(monkeypatch):
    right = calibration_rounds.final_sizes
    monkeypatch.setattr(calibration_rounds, "final_sizes", lambda *a: right(*a[:-1], "any-case"))
    found = jaxsir.calibrate(KEY, None, households=HOUSEHOLDS, rounds=100)
    assert least_p_value(found) < ALPHA


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_the_command_gives_the_error_of_a_study_at_true_values(command):
    status, out, _ = command(
        "calibrate --households 1:400 --prior escape_inside=0.5 --true escape_outside=0.2,0.5 "
        "--rounds 30 --json"
    )
    assert status == 0
    for cell, chance in zip(json.loads(out)["accuracy"], (0.2, 0.5), strict=True):
        # Among people who live alone, the estimate is a binomial share.
        ratio = cell["all"]["parameters"]["escape_outside"]["rmse"] ** 2 / (chance * (1 - chance))
        assert ALPHA < stats.chi2.cdf(30 * 400 * ratio, 30) < 1 - ALPHA


@pytest.mark.long
def test_known_infection_times_are_calibrated():
    record = {"resolution": 0.5, "known_infections": 0.5, "period": "gamma", "shape": 2}
    found = jaxsir.calibrate(KEY, 12, rounds=300, draws=49, warmup=100, thin=4, **record)
    assert found.sampler == "groups"
    assert least_p_value(found) > ALPHA


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_studies_with_no_case_count_among_all():
    truth = {"escape_outside": 0.99, "escape_inside": 0.8}
    found = jaxsir.calibrate(KEY, None, households={1: 3}, truth=truth, rounds=10)
    assert (found.cases == 0).any()
    assert found.accuracy[0]["all"]["outbreaks"] == 10
    assert "10 studies" in str(found)
    assert "outbreak" not in str(found)


def test_a_chain_that_is_stuck_is_told_from_a_quantity_that_is_known():
    plan, draws = RefitSummary(9, "groups", {}, ["sum"], 30, 1), {"sum": np.full((1, 4, 30), 0.1)}
    assert _on_mixing(draws, {"sum": np.full((1, 4), 0.1)}, plan) == []
    assert "much alike" in _on_mixing(draws, {"sum": np.full((1, 4), 0.2)}, plan)[0]


@pytest.mark.parametrize(("share", "count"), [(0, 0), (0.1, 1), (0.5, 6), (1, 12)])
def test_so_many_infection_times_are_known(share, count):
    assert _known_infections(12, share).sum() == count


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--households 2:5,2:3", "each size once"),
        ("--households 2", "such as 2:50,3:40"),
        ("--households 200:5", "household's size"),
        ("--households 2:5 --population 9", "--population cannot be used with --households"),
        ("--households 2:5 --period gamma", "--period cannot be used with --households"),
        ("--households 2:5 --until 0", "--until cannot be used with --households"),
        ("--households 2:5 --true escape_inside=0.5", "escape_outside and escape_inside"),
        ("--households 2:5 --ascertainment some", "ascertainment is one of"),
        ("--households 2:5 --warmup 9", "--warmup cannot be used with --households"),
        ("--population 10 --known-infections 0.05", "a share of the 10 people"),
        ("--model m.toml --known-infections 1", "--known-infections cannot be used with --model"),
        ("--population 9 --intervals 3 --simulate-only", "Leave out --intervals"),
        ("--population 9 --ascertainment all", "is for --households"),
        ("--population 9 --known-infections 3", "a share of the 9 people"),
        ("--population 9 --known-infections 0.01", "a share of the 9 people"),
        ("--population 9 --known-infections 1 --noise 3", "used with --known-infections"),
        ("--population 9 --intervals 31,28 --until 9", "--until cannot be used with --intervals"),
        ("--population 9 --intervals 31,0", "days in an interval"),
        ("--population 9 --intervals 31,2.5", "days in an interval"),
    ],
)
def test_a_record_that_cannot_be_made_is_refused(flags, cause, command):
    status, _, error = command(f"calibrate {flags}")
    assert status != 0
    assert cause in " ".join(error.split())
