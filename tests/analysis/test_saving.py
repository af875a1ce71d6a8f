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
from numpyro.distributions import transforms
from scipy import stats

import jaxsir
from jaxsir.analysis.saving import netcdf
from jaxsir.analysis.sir.posterior import posterior_of
from jaxsir.models import distribution_json
from tests.models.test_laws import KNOWN, mixture
from tests.support import KEY, assert_equal_trees, cases_named, first_quick

pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")

FORMAT_1 = Path(__file__).with_name("format_1.nc")
DATES = np.datetime64("1967-04-05") + cases_named("abakaliki").removal_times.astype("m8[D]")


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
        if field.name not in ("cases", "_run", "_model"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(fit, field.name))
    assert loaded._model.stride == fit._model.stride
    np.testing.assert_array_equal(loaded._model.ages, fit._model.ages)
    assert loaded.seed == 7
    assert_equal_trees(*(jaxsir.forecast(KEY, each, 14).draws for each in (fit, loaded)))
    with pytest.raises(ValueError, match="cannot be resumed"):
        loaded.resume(10)


def test_a_file_in_format_1_opens():
    fit = jaxsir.load_fit(FORMAT_1)
    assert (fit.cases.count, fit.cases.when(fit.cases.until), fit.seed) == (17, "1967-05-25", 7)
    assert fit._model.posterior.priors_in_words() == fit.priors
    assert fit.summary()["R0"]["mean"] == pytest.approx(fit.draws["R0"].mean())
    np.testing.assert_array_equal(np.isfinite(fit._model.ages).sum(-1), fit.draws["infectious_now"])


def with_model(**model):
    with jax.enable_x64(True):
        fit = ongoing_fit()
        changed = dataclasses.replace(fit._model, posterior=posterior_of(fit.cases, **model))
        return dataclasses.replace(fit, _model=changed)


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
    assert_equal_trees(jaxsir.load_fit(tmp_path / "fit.nc")._model.posterior, fit._model.posterior)


def test_code_is_not_saved_and_is_asked_for(tmp_path):
    def period(shape):
        return dist.Chi2(2 * shape)

    jaxsir.save_fit(with_model(period=period, shape=2.0), path := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="the same period again"):
        jaxsir.load_fit(path)
    assert jaxsir.load_fit(path, period=period)._model.posterior.family.builder is period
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
        file.attrs["jaxsir_format"] = 3
    with pytest.raises(ValueError, match="Upgrade jaxsir"):
        jaxsir.load_fit(path)
    netcdf.write(path, {}, {"title": "Rainfall"})
    with pytest.raises(ValueError, match="not written by jaxsir"):
        jaxsir.load_fit(path)


def test_a_transformed_prior_that_was_saved_without_its_domain_opens():
    """Version 0.1.0 wrote this file, with 0.5 + 4 Beta(2, 3) on R0, and could not read it."""
    prior = jaxsir.load_fit(
        FORMAT_1.with_name("format_1_transformed.nc")
    )._model.posterior.priors.each[0]
    points = np.array([0.4, 0.6, 3.0, 4.6], np.float32)
    expected = stats.beta(2, 3, 0.5, 4).logpdf(points) + np.log(points)
    np.testing.assert_allclose(jax.jit(prior.log_density)(points), expected, rtol=1e-5)


def moved(law, *steps):
    return dist.TransformedDistribution(law, list(steps))


LAWS = {name: build for name, (build, _) in KNOWN.items()} | {
    "beta proportion": lambda: dist.BetaProportion(0.3, 5.0),
    "chi2": lambda: dist.Chi2(3.0),
    "dagum": lambda: dist.Dagum(2.0, 3.0, 1.5),
    "gompertz": lambda: dist.Gompertz(0.5, 2.0),
    "half normal": lambda: dist.HalfNormal(2.0),
    "inverse gamma": lambda: dist.InverseGamma(3.0, 2.0),
    "kumaraswamy": lambda: dist.Kumaraswamy(2.0, 3.0),
    "log uniform": lambda: dist.LogUniform(0.5, 4.0),
    "pareto": lambda: dist.Pareto(1.5, 3.0),
    "weibull": lambda: dist.Weibull(1.5, 3.0),
    "power law": lambda: dist.DoublyTruncatedPowerLaw(-2.0, 1.0, 5.0),
    "lower power law": lambda: dist.LowerTruncatedPowerLaw(-3.0, 1.0),
    "truncated gamma": lambda: dist.TruncatedGamma(2.0, 1.0, low=0.5, high=4.0),
    "truncated logistic": lambda: dist.TruncatedDistribution(dist.Logistic(1.0), low=0.0),
    "flat": lambda: dist.ImproperUniform(dist.constraints.interval(1.0, 3.0), (), ()),
    "mixture": lambda: mixture(np.array([0.2, 0.8])),
    "unlike parts": lambda: dist.MixtureGeneral(
        dist.Categorical(logits=np.zeros(2)),
        [dist.Gamma(2.0, 1.0), dist.Uniform(1.0, 2.0)],
        support=dist.constraints.positive,
    ),
    "softplus": lambda: moved(dist.Normal(), transforms.SoftplusTransform()),
    "inverted": lambda: moved(dist.Pareto(1.0, 2.0), transforms.ExpTransform().inv),
    "composed": lambda: moved(dist.Normal(), dist.biject_to(dist.constraints.interval(1.0, 3.0))),
}


@pytest.mark.parametrize("name", first_quick(["scaled beta", *sorted(set(LAWS) - {"scaled beta"})]))
def test_any_of_numpyros_positive_laws_comes_back(name, tmp_path):
    jaxsir.save_fit(fit := with_model(priors={"R0": LAWS[name]()}), tmp_path / "fit.nc")
    loaded = jaxsir.load_fit(tmp_path / "fit.nc")
    assert "R0" in loaded._model.posterior.priors_in_words()
    with jax.enable_x64(True):
        points = np.geomspace(0.05, 20, 30)
        priors = (each._model.posterior.priors.transmission for each in (loaded, fit))
        found, given = (jax.jit(prior.log_density)(points) for prior in priors)
    assert np.isfinite(given).any()
    np.testing.assert_allclose(found, given, atol=1e-5, rtol=1e-6, equal_nan=False)


def test_a_recipe_that_does_not_read_back_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(
        distribution_json, "to_json", lambda _: {"class": "Normal", "arguments": {}}
    )
    fit = with_model(priors=(priors := {"R0": dist.LogNormal()}))
    with pytest.warns(jaxsir.FitWarning, match="Give them to load_fit"):
        jaxsir.save_fit(fit, tmp_path / "fit.nc")
    assert_equal_trees(jaxsir.load_fit(tmp_path / "fit.nc", priors=priors).draws, fit.draws)


def test_a_file_that_does_not_read_back_replaces_nothing_and_the_draws_are_kept(path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(netcdf, "write", lambda draft, *_: draft.write_bytes(before[:-999]))
    with pytest.raises(ValueError, match="nothing was replaced") as refusal:
        jaxsir.save_fit(ongoing_fit(), path)
    (rescue,) = set(path.parent.iterdir()) - {path}
    assert (path.read_bytes(), rescue.name in str(refusal.value)) == (before, True)
    saved = np.genfromtxt(rescue, delimiter=",", names=True)["R0"]
    np.testing.assert_array_equal(saved, ongoing_fit().draws["R0"].ravel())
