"""Each study runs at a small size, and the NumPy yardstick is a right sampler."""

import pytest

from experiments.benchmarks import textbook
from experiments.studies import NAMES
from experiments.studies.__main__ import run
from tests.support import REFERENCE, Z, cases_named, monte_carlo_error, name_of

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("name", NAMES)
def test_a_study_gives_a_figure_and_a_finding_with_its_error(name, tmp_path, capsys):
    run(name, tmp_path, small=True)
    finding = capsys.readouterr().out
    assert " ± " in finding
    assert "nan" not in finding.split()
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_the_textbook_sampler_matches_the_reference():
    (entry,) = (e for e in REFERENCE["posteriors"] if name_of(e) == "abakaliki-gamma-0")
    draws = textbook.sample(cases_named("abakaliki").removal_times, 120, 2, 6_000)[500:]
    for name, values in zip(("beta", "gamma"), draws.T, strict=True):
        bound = Z * monte_carlo_error(values[None])
        assert values.mean() == pytest.approx(entry[name]["mean"], abs=bound)
