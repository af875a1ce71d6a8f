import json
import math

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxsir
from tests.support import KEY, Z

SIR = "simulate --population 1000 --initial 2 --r0 2 --gamma 1"
FILE = """
infected = "foxes"
initial = { hares = 60, foxes = 30 }
[transitions]
"<b>birth</b>" = { change = { hares = 1 }, rate = "hares" }
predation = { change = { hares = -1, foxes = 1 }, rate = "0.02 * hares * foxes" }
death = { change = { foxes = -1 }, rate = "foxes" }
"""


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param("--latent 2", marks=pytest.mark.thorough),
        "--model sis --until 20",
        pytest.param("--model seir --latent-rate 2 --method tau-leap", marks=pytest.mark.long),
        pytest.param("--method sde", marks=pytest.mark.long),
    ],
)
def test_each_model_takes_off_as_its_branching_process_does(command, flags):
    status, out, _ = command(f"{SIR} {flags} --threshold 50 --extinct-by 3 --interval 2 --json")
    result = json.loads(out)
    assert (status, result["branching_probability"]) == (0, pytest.approx(0.75))
    for name in ("probability_major", "probability_above_threshold")[: 1 + ("sis" in flags)]:
        assert result[name]["value"] == pytest.approx(0.75, abs=Z * result[name]["error"])
    assert result["bands"]["infectious"]["median"][0] == 2
    assert result["peak_incidence"]["mean"] > 0


def test_the_ode_gives_the_deterministic_final_size(command):
    size = json.loads(command(f"{SIR} --method ode --json")[1])["final_size"]["mean"]
    assert 1000 - size == pytest.approx(998 * math.exp(-2 * size / 1000))
    assert f"{size:.4g}" in command(f"{SIR} --method ode")[1]


@pytest.mark.thorough
def test_a_file_is_simulated_and_reported_with_its_names_as_text(command, tmp_path):
    (tmp_path / "prey.toml").write_text(FILE)
    line = "simulate --model prey.toml --until 60 --max-events 9000 --runs 50"
    status, out, err = command(f"{line} --report prey.html --out runs.csv")
    assert (status, "hares" in out, "status max_events" in err) == (0, True, True)
    assert "max_events" in (tmp_path / "runs.csv").read_text()
    assert "&lt;b&gt;birth" in (tmp_path / "prey.html").read_text()
    for flags, cause in (("", "needs a horizon"), ("--until 1 --r0 2", "--r0 cannot apply")):
        status, _, err = command(f"simulate --model prey.toml {flags}")
        assert (status, cause in err) == (2, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model sis", "needs a horizon"),
        ("--model seir", "needs --latent"),
        ("--model sis --until 1 --latent 2", "--model seir, and no other"),
        ("--model sirs", "--model takes"),
        ("--latent -1", "--latent must be"),
        ("--latent 1 --latent-rate 1", "not both"),
        ("--latent 1 --method tau-leap", "needs exponential periods"),
        ("--method sde --step big", "--step takes"),
        ("--interval 0", "--interval must be positive"),
        ("--change-at 3", "--set change_1=0.4"),
        ("--set change_1=0.4", "--change-at"),
        ("--change-at 3 --set change_1=-1", "change_1"),
        ("--set beta", "NAME=VALUE"),
        ("--set beta=1 --set beta=2", "twice"),
        ("--set beta=1 --set R0=2", "--r0"),
        ("--model sis --imports 1 --until 3", "model file"),
        ("--paths p.csv", "--interval"),
        ("--paths p.csv --out p.csv --interval 1", "a file of its own"),
    ],
)
def test_bad_flags_are_named(command, flags, cause):
    status, out, err = command(f"{SIR} {flags}")
    assert (status, out, cause in err) == (2, "", True)


@pytest.mark.compile_bound
def test_changes_and_imports_reach_the_paths_and_the_text(command, tmp_path):
    flags = "--change-at 1,2 --set change_1=0.5 --set change_2=0 --imports 0 --set R0=3"
    status, out, _ = command(f"{SIR} {flags} --runs 30 --interval 0.5 --paths paths.csv")
    assert (status, "beta times 0.5 at time 1, making R 1.5" in out) == (0, True)
    paths = pd.read_csv(tmp_path / "paths.csv", index_col=["run", "time"])
    assert list(paths) == ["susceptible", "infectious", "removed", "cases_so_far"]
    model = jaxsir.SIR(
        1000, 3.0, dist.Exponential(1.0), initial=2, change_at=[1, 2], changes=[0.5, 0], imports=0
    )
    runs = jaxsir.ensemble(KEY, model, 30, save=jaxsir.Save(times=paths.loc[0].index.to_numpy()))
    np.testing.assert_array_equal(paths.infectious.unstack(), runs.grid.infectious)
    np.testing.assert_array_equal(paths.cases_so_far[:, 2.0], runs.final_size)


@pytest.mark.thorough
def test_a_files_parameter_is_set_and_times_not_reached_are_blank(command, tmp_path):
    text = """initial = { x = 0 }
        parameters = { k = 0 }
        transitions.birth = { change = { x = 1 }, rate = "k * (t > 1)" }"""
    (tmp_path / "m.toml").write_text(text)
    line = "simulate --model m.toml --until 2 --interval 1 --max-events 3 --runs 1 --paths p.csv"
    assert command(f"{line} --set k=1000")[0] == 0
    assert (tmp_path / "p.csv").read_text() == "run,time,x,cases_so_far\n0,0,0,0\n0,1,0,0\n0,2,,\n"
    assert 'no parameter "c". It has k.' in command(f"{line} --set c=1")[2]


@pytest.mark.thorough
@pytest.mark.parametrize("flags", ["--period fixed", "--latent 1", "--method binomial --step 0.1"])
def test_a_report_tells_of_the_change(command, tmp_path, flags):
    line = f"{SIR} {flags} --change-at 3 --set change_1=0.25 --imports 0.1 --until 20 --runs 50"
    assert command(f"{line} --report r.html")[0] == 0
    page = (tmp_path / "r.html").read_text()
    assert ("change_1^(t &gt;= change_time_1)" if "step" in flags else "then 0.5 from 3") in page
    assert "never changes" not in page
