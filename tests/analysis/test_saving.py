"""A saved fit opens whole."""

import csv
import dataclasses
from functools import cache
from pathlib import Path

import h5netcdf
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsir
from jaxsir.analysis.fit import posterior_of
from jaxsir.interop import netcdf
from tests.support import KEY, assert_equal_trees, cases_named

pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")

FORMAT_1 = Path(__file__).with_name("format_1.nc")
DATES = np.datetime64("1967-04-05") + cases_named("abakaliki").removal_times.astype(int)


@cache
def ongoing_fit():
    cases = jaxsir.Cases(DATES, 120, until="1967-05-25")
    model = {"period": "fixed", "priors": {"mean_period": 16.0}}
    return jaxsir.fit(jax.random.key(7), cases, draws=20, keep_infection_times=True, **model)


@pytest.fixture
def path(tmp_path):
    jaxsir.save_fit(ongoing_fit(), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_loaded_fit_is_the_same_and_forecasts_the_same(path):
    fit, loaded = ongoing_fit(), jaxsir.load_fit(path)
    assert (loaded.cases.to_dict(), repr(loaded)) == (fit.cases.to_dict(), repr(fit))
    for field in dataclasses.fields(fit):
        if field.name not in ("cases", "_run", "_posterior"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(fit, field.name))
    assert loaded.seed == 7
    assert_equal_trees(*(jaxsir.forecast(KEY, each, 7).draws for each in (fit, loaded)))
    with pytest.raises(ValueError, match="cannot be resumed"):
        loaded.resume(10)


def test_a_file_in_format_1_opens():
    fit = jaxsir.load_fit(FORMAT_1)
    assert (fit.cases.count, fit.cases.when(fit.cases.until), fit.seed) == (17, "1967-05-25", 7)
    assert fit._posterior.priors_in_words() == fit.priors
    assert fit.summary()["R0"]["mean"] == pytest.approx(fit.draws["R0"].mean())
    np.testing.assert_array_equal(np.isfinite(fit._ages).sum(-1), fit.draws["infectious_now"])


def with_model(**model):
    with jax.enable_x64(True):
        return dataclasses.replace(
            ongoing_fit(), _posterior=posterior_of(ongoing_fit().cases, **model)
        )


@pytest.mark.parametrize(
    "model",
    [
        {"period": "gamma", "shape": 2, "latent": 1.5, "priors": {"beta": 0.2}},
        {"period": "weibull", "shape": "estimate", "priors": {"gamma": dist.Exponential(3.0)}},
        {"latent": "estimate", "priors": {"latent": dist.Uniform(1.0, 3.0)}},
        {"period": dist.LogNormal(0.1, 0.3), "priors": {"R0": dist.TruncatedNormal(2.0, low=0.0)}},
    ],
)
def test_periods_and_priors_come_back(model, tmp_path):
    jaxsir.save_fit(fit := with_model(**model), tmp_path / "fit.nc")
    assert_equal_trees(jaxsir.load_fit(tmp_path / "fit.nc")._posterior, fit._posterior)


def test_code_is_not_saved_and_is_asked_for(tmp_path):
    def period(shape):
        return dist.Chi2(2 * shape)

    jaxsir.save_fit(with_model(period=period, shape=2.0), path := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="the same period again"):
        jaxsir.load_fit(path)
    assert jaxsir.load_fit(path, period=period)._posterior.family.builder is period
    with pytest.raises(ValueError, match="holds its own priors"):
        jaxsir.load_fit(path, period=period, priors={"R0": dist.Gamma(1.0, 1.0)})


def test_arviz_opens_the_file(path):
    """Run under each ArviZ that matters: see docs/development.md."""
    arviz = pytest.importorskip("arviz", reason="ArviZ itself is not needed to write the file")
    opened = arviz.from_netcdf(path)
    assert opened.posterior["R0"].dims == ("chain", "draw")
    np.testing.assert_array_equal(opened.posterior["R0"], ongoing_fit().draws["R0"])
    np.testing.assert_array_equal(
        opened.observed_data["removal_times"], ongoing_fit().cases.removal_times
    )


def test_a_csv_holds_every_draw_exactly(tmp_path):
    jaxsir.save_fit(fit := ongoing_fit(), tmp_path / "draws.CSV")
    header, *rows = csv.reader((tmp_path / "draws.CSV").read_text().splitlines())
    columns = dict(zip(header, np.array(rows, float).T.reshape(-1, 4, 20), strict=True))
    assert (columns["chain"][2, 5], columns["draw"][2, 5]) == (2, 5)
    assert_equal_trees({name: columns[name] for name in fit.draws}, fit.draws)
    np.testing.assert_array_equal(columns["infection_time_3"], fit.infection_times[..., 3])


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fails(draft, *_):
        draft.write_bytes(b"half")
        raise OSError("The disk is full")

    before = path.read_bytes()
    monkeypatch.setattr(netcdf, "write", fails)
    with pytest.raises(OSError, match="disk is full"):
        jaxsir.save_fit(ongoing_fit(), path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [before]


def test_foreign_later_and_damaged_files_are_refused(path):
    whole = path.read_bytes()
    place = whole.index(ongoing_fit().draws["R0"][0].tobytes())
    for damaged in (b"", b"time\n1\n", whole[:-999], whole[:place] + b"?" * 8 + whole[place + 8 :]):
        (other := path.with_name("damaged.nc")).write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jaxsir.load_fit(other)
    with h5netcdf.File(path, "a") as file:
        file.attrs["jaxsir_format"] = 2
    with pytest.raises(ValueError, match="Upgrade jaxsir"):
        jaxsir.load_fit(path)
    netcdf.write(path, {}, {"title": "Rainfall"})
    with pytest.raises(ValueError, match="not written by jaxsir"):
        jaxsir.load_fit(path)
