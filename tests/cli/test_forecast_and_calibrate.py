import json

import numpy as np
import pytest

from tests.support import cases_named, thorough

STATS = {"mean", "sd", "q2.5", "median", "q97.5"}


# The quick case shares its programs with the tests of saving.
@pytest.mark.parametrize(
    "model", ["--period fixed --mean-period 16 --draws 20", thorough("--mean-period 11,4")]
)
def test_a_dated_file_is_forecast_in_dates_and_its_saved_fit_gives_the_same(
    command, tmp_path, model
):
    dates = np.datetime64("1967-04-05") + cases_named("abakaliki").removal_times.astype("m8[D]")
    (tmp_path / "cases.csv").write_text(text := "\n".join(["onset", *map(str, dates)]))
    data = f"cases.csv --population 120 --until 1967-05-25 {model}"
    status, out, err = command(f"forecast {data} --horizon 14 --seed 3 --json --out fit.nc")
    result = json.loads(out)
    forecast = result["forecast"]
    assert (status, result["cases"], result["set_aside"]) == (0, 17, 13)
    assert "from 1967-04-05 to 1967-05-25, at resolution 1 day" in err
    assert set(forecast["infectious_now"]) == set(forecast["new_removals"]) == STATS
    assert [forecast["intervals"][i]["start"] for i in (0, -1)] == ["1967-05-26", "1967-06-08"]
    assert forecast["end_date"]["median"] > "1967-05-25"

    _, out, err = command("forecast fit.nc --until 1967-05-25 --horizon 14 --json")
    assert json.loads(out) | {"seconds": None} == result | {"seconds": None}
    assert "Sampling" not in err
    out = command("forecast fit.nc --horizon 14 --threshold 12 --scenario 1,0")[1]
    assert "Chance of more than 12" in out
    (row,) = (line for line in out.splitlines() if line.startswith("New infections in the next"))
    assert row.endswith("  0 (0 to 0)")
    for line, cause in [
        ("forecast fit.nc --until 1967-05-20 --horizon 14", "--until cannot apply"),
        ("fit fit.nc --mean-period 5", "--mean-period cannot apply"),
        (f"fit {data} --out cases.csv", "is the source"),
    ]:
        status, _, err = command(line)
        assert (status, cause in err) == (2, True)
    assert (tmp_path / "cases.csv").read_text() == text


def test_calibrate_gives_a_cell_for_each_combination(command):
    line = "calibrate --population 2 --true-r0 1,9 --true-gamma 1 --json"
    fitted = json.loads(command(f"{line} --rounds 20 --sampler centred --prior-gamma 1")[1])
    assert [cell["truth"]["R0"] for cell in fitted["accuracy"]] == [1, 9]
    assert fitted["accuracy"][0]["all"]["outbreaks"] == 20
    grid = json.loads(command(f"{line} --period fixed --rounds 4000 --simulate-only")[1])["grid"]
    for cell, r0 in zip(grid, (1, 9), strict=True):
        bound = 5 * cell["probability_major"]["error"]
        assert cell["probability_major"]["value"] == pytest.approx(1 - np.exp(-r0 / 2), abs=bound)
