import json
import math

import pytest

from tests.support import Z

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
        "--latent 2",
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
    ],
)
def test_bad_flags_are_named(command, flags, cause):
    status, out, err = command(f"{SIR} {flags}")
    assert (status, out, cause in err) == (2, "", True)
