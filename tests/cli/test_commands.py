import csv
import json
import os
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsir
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.cli.flags import ModelFlags
from tests.support import KEY, REFERENCE, Z, name_of, thorough

STATS = {"mean", "sd", "q2.5", "median", "q97.5"}
SIMULATE = "simulate --population 100 --initial 2 --r0 2 --mean-period 4"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.thorough
def test_fit_abakaliki_prints_the_right_posterior_repeats_and_reuses_its_programs(tmp_path):
    def run():
        line = [sys.executable, "-m", "jaxsir", "fit", "abakaliki", "--json"]
        environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
        environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_NUM_CPU_DEVICES": "3"}
        done = subprocess.run(line, capture_output=True, text=True, check=True, env=environment)
        return strict_json(done.stdout), done.stderr, sorted(tmp_path.rglob("*-cache"))

    (result, notes, programs), (again, _, programs_after) = run(), run()
    assert programs == programs_after != []
    assert result["parameters"] == again["parameters"]
    assert_is_the_abakaliki_posterior(result, notes)


def test_fit_abakaliki_prints_the_right_posterior(command):
    status, out, notes = command("fit abakaliki --json")
    assert status == 0
    assert_is_the_abakaliki_posterior(strict_json(out), notes)


def assert_is_the_abakaliki_posterior(result, notes):
    assert "Sampling" in notes
    assert (result["population"], result["cases"], result["resolution"], result["seed"]) == (
        120,
        30,
        1,
        0,
    )
    assert (result["warnings"], set(result["seconds"])) == ([], {"compile", "run"})
    (entry,) = (e for e in REFERENCE["posteriors"] if name_of(e) == "abakaliki-exponential-1")
    for name in ("beta", "gamma", "R0"):
        row = result["parameters"][name]
        assert set(row) == STATS | {"ess_bulk", "ess_tail", "r_hat"}
        assert row["mean"] == pytest.approx(
            entry[name]["mean"], abs=Z * row["sd"] / row["ess_tail"] ** 0.5
        )


@pytest.mark.thorough
def test_importing_changes_no_jax_setting_and_starts_no_backend():
    code = (
        "import jax, numpyro; before = dict(jax.config.values); import jaxsir; "
        "assert before == jax.config.values; jax.config.update('jax_num_cpu_devices', 3); "
        "print(jax.device_count('cpu'))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "3\n"


@pytest.mark.compile_bound
def test_a_file_is_fitted_and_warnings_go_to_standard_error(command, tmp_path):
    (tmp_path / "one.txt").write_text("time\n2.5\n")
    status, out, err = command("fit one.txt --population 40 --resolution 0 --sampler centred")
    assert status == 0
    assert "1 case among 40" in out
    assert "Warning: One case" in err
    assert "Warning" not in out


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_held_parameter_has_null_diagnostics_and_a_grid_has_a_fit_for_each_value(command):
    _, out, _ = command("fit abakaliki --mean-period 11 --latent 0,2 --draws 200 --json")
    result = strict_json(out)
    assert result["latents"] == [0, 2]
    row = result["fits"][1]["parameters"]["mean_period"]
    assert (row["mean"], row["sd"], row["r_hat"]) == (pytest.approx(11), 0, None)


@pytest.mark.parametrize(
    ("period", "shape", "unit_mean"),
    [
        ("exponential", None, 1),
        ("gamma", "3", 3),
        ("weibull", "2", np.pi**0.5 / 2),
        ("gamma", "estimate", 1),
    ],
)
def test_the_mean_period_flag_gives_the_prior_that_it_describes(period, shape, unit_mean):
    flags = ModelFlags(fitting=FitOptions(period=period, shape=shape), mean_period="11,4")
    model = flags.options().of_posterior
    concentration, rate = jaxsir.mcmc.Posterior([0, 1], 5, **model).priors.time_scale.gamma
    law = stats.invgamma(concentration, scale=rate * unit_mean)
    assert (law.mean(), law.std()) == pytest.approx((11, 4))


@pytest.mark.parametrize(
    ("flags", "period"),
    [
        ("", dist.Exponential(0.25)),
        thorough("--period fixed", dist.Delta(4.0)),
        thorough("--period gamma --shape 2.5", dist.Gamma(2.5, 2.5 / 4)),
        thorough("--period weibull --shape 2", dist.Weibull(8 / np.pi**0.5, 2.0)),
    ],
)
@pytest.mark.compile_bound
def test_simulate_reports_and_writes_the_runs_of_ensemble(command, tmp_path, flags, period):
    status, out, err = command(f"{SIMULATE} {flags} --runs 300 --until 15 --json --out runs.csv")
    runs = jaxsir.ensemble(KEY, jaxsir.SIR(100, 0.5, period, initial=2), 300, until=15)
    result = strict_json(out)
    assert (status, result["runs"], result["events"]) == (0, 300, runs.event_count.sum())
    assert "still going at time 15" in result["warnings"][0]
    assert result["warnings"][0] in err
    assert [path.name for path in tmp_path.iterdir()] == ["runs.csv"]
    header, *rows = csv.reader((tmp_path / "runs.csv").read_text().splitlines())
    assert header == ["run", "final_size", "duration", "peak", "peak_time", "status"]
    columns = dict(zip(header, np.array(rows).T, strict=True))
    assert list(columns["run"]) == list(map(str, range(300)))
    assert list(columns["status"]) == [jaxsir.Status(code).name.lower() for code in runs.status]
    for name in header[1:-1]:
        np.testing.assert_array_equal(columns[name].astype(np.float32), getattr(runs, name))
        assert set(result[name]) == STATS
        assert result[name]["mean"] == pytest.approx(getattr(runs, name).mean(), rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "size"),
    [
        ("--population 9 --initial 0 --beta 1", 0),
        ("--population 9 --beta 0", 1),
        ("--population 1 --beta 1", 1),
    ],
)
@pytest.mark.compile_bound
def test_the_simplest_outbreaks_are_valid(command, flags, size):
    status, out, _ = command(f"simulate {flags} --gamma 1 --runs 1 --json")
    row = strict_json(out)["final_size"]
    assert (status, row["mean"], row["sd"]) == (0, size, None)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit missing.csv", "missing.csv: no such file"),
        ("fit abakaliki --population 20", "more cases (30) than people"),
        ("fit abakaliki --resolution 7 --until 50", "--until 50"),
        ("fit abakaliki --out nowhere/fit.nc", "cannot be written"),
        ("fit abakaliki --out fit.xlsx", "must end in .nc or .csv"),
        ("fit abakaliki --latent 0,2 --out fit.nc", "can hold one fit"),
        ("fit missing.nc", "missing.nc: cannot be read"),
        ("forecast abakaliki --horizon 7", "--until T"),
        ("forecast abakaliki --until 50 --horizon 0", "horizon must be positive"),
        ("calibrate --population 50 --true-r0 2", "--true-mean-period and --true-gamma"),
        ("calibrate --population 50 --simulate-only", "--true-r0 and --true-beta"),
        ("calibrate --population 50 --prior-beta 0,0", "improper"),
        ("fit abakaliki --prior-beta 1,-2", "rate of beta's prior must be finite and not negative"),
        ("fit abakaliki --prior-beta one", "--prior-beta takes SHAPE,RATE"),
        ("fit abakaliki --prior-beta 1,1 --prior-r0 1,1", "not both"),
        ("fit abakaliki --mean-period 11,0", "--mean-period must be positive"),
        ("fit abakaliki --period gamma --mean-period 11,4", "needs a shape"),
        ("fit abakaliki --period fixed --sampler exact", "exact sampler needs"),
        ("fit abakaliki --seed 4294967296", "--seed must be at most"),
        ("fit abakaliki --chains many", "--chains"),
        ("simulate --population 9 --beta -1 --gamma 1", "--beta must be finite and not negative"),
        ("simulate --population 9 --r0 nan --gamma 1", "--r0 must be finite"),
        ("simulate --population 9 --beta 1 --gamma inf", "--gamma must be positive and finite"),
        ("simulate --population 9 --beta 1 --gamma 1e-60", "range of 32-bit numbers"),
        ("simulate --population 9 --beta 1e60 --gamma 1", "range of 32-bit numbers"),
        ("simulate --population 9 --beta 1", "Give --gamma or --mean-period"),
        ("simulate --population 9 --initial 10 --beta 1 --gamma 1", "population of 9"),
        (f"{SIMULATE} --period gamma --shape 0", "shape must be positive"),
        (f"{SIMULATE} --out nowhere/runs.csv", "cannot be written"),
        (f"{SIMULATE} --out runs.xlsx", "must end in .csv"),
    ],
)
def test_bad_input_gets_one_plain_message_and_status_2(command, line, cause):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert cause in err
    assert err.count("Error:") == 1


def test_a_failed_run_leaves_an_existing_file_alone(command, tmp_path):
    (tmp_path / "runs.csv").write_text("precious")
    assert command(f"{SIMULATE} --runs 0 --out runs.csv")[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
