"""Model files, laws, priors and tables of observations."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsir
from jaxsir.analysis.extended.fitted import fitted_model
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.observed.problem import problem_of
from jaxsir.models.observed import laws
from tests.particles.references import DATA, TEXT, small_model
from tests.support import ALPHA, KEY

LAWS = {
    "Poisson(a)": lambda a, b: stats.poisson(a),
    "Binomial(round(a), b)": lambda a, b: stats.binom(round(a), b),
    "NegativeBinomial(a, 7 * b)": lambda a, b: stats.nbinom(7 * b, 7 * b / (7 * b + a)),
}


@jax.jit(static_argnums=0)
def log_density(text, a, b, seen):
    return laws.log_density(laws.Law.read(text, "")(a=a, b=b), seen)


@pytest.mark.compile_bound
@pytest.mark.parametrize("text", LAWS)
@given(size=st.floats(-2, 6.5), b=st.floats(0.015625, 1, width=32), level=st.floats(1e-6, 1 - 1e-6))
def test_a_count_s_density_is_right_at_any_size_in_single_precision(text, size, b, level):
    a = float(np.float32(10**size))
    law = LAWS[text](a, b)
    seen = min(law.ppf(level), 2**24)
    found = log_density(text, a, b, np.float32(seen))
    assert float(found) == pytest.approx(law.logpmf(seen), abs=2e-3, rel=1e-4)


@pytest.mark.compile_bound
@pytest.mark.parametrize("text", LAWS)
def test_a_mean_of_0_gives_only_0_and_a_negative_one_is_a_failure(text):
    seen = [
        float(log_density(text, a, 0.5, np.float32(y))) for a, y in ((0.0, 0), (0.0, 1), (-1.0, 0))
    ]
    np.testing.assert_array_equal(seen, [0, -np.inf, np.nan])


@pytest.mark.thorough
@pytest.mark.parametrize("text", LAWS)
def test_draws_follow_the_law(text):
    law = laws.Law.read(text, "")(a=jnp.float32(30), b=jnp.float32(0.4))
    drawn = np.asarray(
        jax.jit(jax.vmap(lambda key: laws.draw(key, law)))(jax.random.split(KEY, 20_000))
    )
    exact = LAWS[text](30, 0.4)
    places = exact.cdf(drawn - 1) + np.random.default_rng(0).random(len(drawn)) * exact.pmf(drawn)
    assert stats.kstest(places, "uniform").pvalue > ALPHA


@pytest.mark.compile_bound
def test_a_file_gives_its_model_to_fit_and_at_any_values_to_simulate(tmp_path):
    (path := tmp_path / "m.toml").write_text(TEXT)
    model = jaxsir.ObservedModel.from_file(path, {"gamma": 0.5, "N": "Uniform(10, 20)"})
    assert (model.compartments, model.columns) == (("S", "I", "R"), ("beds", "notified"))
    assert {name: type(law) for name, law in model.priors.items()} == {
        "N": dist.Uniform,
        "beta": dist.Gamma,
    }
    simulated = model.at({"beta": [1.0, 2.0], "N": 20})
    assert (simulated.initial["S"].tolist(), simulated.parameters["R0"].tolist()) == (
        [18, 18],
        [2, 4],
    )
    with pytest.raises(ValueError, match=r"m\.toml: beta has a prior, but no value"):
        jaxsir.read_model(path)


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('beta = "Gamma(8, 5)", ', "", "uses 'beta', which has neither a value nor a prior"),
        ("I + 0.1", "I + leak", "uses 'leak', which has neither"),
        ("beds =", "wards =", 'observes "wards", and the data have only beds'),
        ("Gamma(8, 5)", "Normal(8, 0.1)", 'prior on beta.*below.*rate of "infection" is negative'),
        ('"gamma * I"', '"(1 - gamma) * I"', 'prior on gamma.*above.*rate of "removal"'),
        ('"gamma * I"', '"-gamma * I"', 'At the start, the rate of "removal" is negative'),
        (
            "removal, 0.7",
            "removal, gamma",
            'prior on gamma.*the p in the law of "notified" is above 1',
        ),
        ("removal, 0.7", "removal, 70", 'the p in the law of "notified" is above 1'),
        ("removal, 0.7", "0.6 * removal, 0.7", r'n in the law of "notified" is not whole'),
        ("I = 2", 'I = "beta"', r'I must start at a whole number.*Write "round\(beta\)"'),
        ("N - 2", "round(N - 6 * beta)", "S must start at a whole number from 0.*when beta ="),
        ("Gamma(8, 5)", "Gamma(8)", r"must be one of Gamma\(shape, rate\)"),
        ("Gamma(8, 5)", "Gamma(8, 0)", "with its shape, rate above 0"),
        ("Gamma(8, 5)", "Uniform(2, 1)", "its low below its high"),
        ("Gamma(8, 5)", "Gamma(N, 5)", "only numbers"),
        ("Poisson(I + 0.1)", "Poisson(I) + Poisson(R)", r"must be one of Exact\(x\)"),
        ("Poisson(I + 0.1)", "Poisson(__import__('os'))", 'The law of "beds".*cannot be read'),
        ("R0 =", "beta =", '"beta" is derived'),
        ("priors = { ", 'priors = { rho = "Beta(2, 2)", ', "rho has a prior, but nothing uses it"),
        ("R0 =", 'twice = "2 * R0", R0 =', "uses R0, which must come before it"),
        ("R0 =", "draw =", "another name"),
        ("N = 12", "N = 12, removal = 1", "both a transition and"),
    ],
)
def test_a_mistake_in_a_model_is_refused_before_any_filter(old, new, cause, tmp_path):
    (path := tmp_path / "m.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        jaxsir.fit(KEY, DATA, model=path)


@pytest.mark.compile_bound
def test_a_count_far_below_its_mean_has_a_density_and_a_fraction_of_a_trial_has_none():
    found = log_density("Poisson(a)", 3e8, 0.5, np.float32(5))
    assert float(found) == pytest.approx(stats.poisson.logpmf(5, 3e8), rel=1e-6)
    assert np.isnan(log_density("Binomial(a, b)", 2.6, 0.5, np.float32(1)))


@pytest.mark.compile_bound
def test_a_mixture_of_either_sign_is_refused_and_not_cut_at_zero():
    parts = [dist.Normal(-2.0, 1.0), dist.Normal(2.0, 1.0)]
    prior = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts)
    with pytest.raises(ValueError, match="only positive values"):
        small_model(priors={"beta": prior, "gamma": 1})


def read(text, columns=("ill",), **options):
    return jaxsir.read_observations(io.StringIO(text), columns, **options)


@pytest.mark.parametrize(
    ("text", "options", "times", "values", "start"),
    [
        ("day,ill\n3,5\n1,\n2,NA\n7,0", {}, [1, 2, 3, 7], [np.nan, np.nan, 5, 0], 0),
        ("day,ill\n1,\n2,4", {"blanks": "zero", "start": "-2"}, [1, 2], [0, 4], -2),
        ("Date;ILL;note\n30.01.2021;1,5;x\n06.02.2021;2,125;", {}, [0, 7], [1.5, 2.125], -7),
        ('day,ill\n1,900\n2,"1,250"', {}, [1, 2], [900, 1250], 0),
        ("day,ill\n1,3\n2,0.25\n3,1.125", {"until": 2.5}, [1, 2], [3, 0.25], 0),
        ("month,ill\n2021-01,3\n2021-02,4\n2021-03,5", {"until": "2021-02"}, [0, 28], [3, 4], -31),
        ("day,ward,ill\n1,A,1\n1,B,2\n2,A,3\n2,B,4", {"where": "ward=B"}, [1, 2], [2, 4], 0),
        ("day,ill\n1,3\n2,4\nTotal,7", {}, [1, 2], [3, 4], 0),
    ],
)
def test_a_table_is_read(text, options, times, values, start):
    data = read(text, **options)
    np.testing.assert_array_equal(data.times, times)
    np.testing.assert_array_equal(data.values["ill"], values)
    assert data.start == start
    assert jaxsir.Observations.from_dict(data.to_dict()).to_dict() == data.to_dict()


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("day,sick\n1,2\n2,3", {}, 'observes "ill".*columns are "day", "sick"'),
        ("day,ill\n1,2\n1,3", {}, "row 3: the time 1 is also in row 2"),
        ("day,ill\n1,2\n,3\n3,4", {}, "row 3: the time is missing"),
        ("day,ill\n1,2\n2,<5\n3,4", {}, 'row 3: "<5" is not a number'),
        ("day,ill\n1,2", {}, "--start T"),
        ("S,ill\n99,1\n96,3\n90,7", {}, "No column is headed like times"),
        ("day,ill\n1,900\n2,1.250", {}, "decimals or thousands"),
        ("day,ill\n1,2\n2,3", {"start": 1.5}, "--start is after the first row"),
        ("day,ill\n1,2\n2,3", {"start": "soon"}, '--start is "soon"'),
        ("day,ill\n1,2\n2,3", {"until": 0}, "--until is before the first row"),
        ("day,ill\n1,2\n2,3", {"population": 9}, "--population cannot apply"),
    ],
)
def test_a_bad_table_is_refused(text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("t,ill\n1,3\n2,1.125", 'row 3: "1.125" is read with decimals'),
        ("date,ill\n2024-03-01,1\n2024-03-02,4\n2023-03-03,9\n2024-03-04,5", "row 4: 2023-03-03"),
    ],
)
def test_a_doubtful_table_is_read_with_a_warning(text, doubt):
    assert [warning[: len(doubt)] for warning in read(text).warnings] == [doubt]
    frame = jaxsir.read_observations(pd.DataFrame({"day": [1, 2], "ill": [1.125, 3]}), ["ill"])
    assert (frame.values["ill"].tolist(), frame.warnings) == ([1.125, 3], ())


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("week_starting,ill\n2024-03-04,1\n2024-03-11,2", "a period early"),
        ("date,ill\n2024-01-01,1\n2024-02-01,2", "a period early"),
        ("day,ill\n1,1\n2,1\n4,1\n5,0", "before row 4 is longer than most"),
    ],
)
def test_counts_that_may_cover_other_times_than_they_seem_to_are_warned_of(text, doubt):
    model = small_model({"ill": "Poisson(removal)"})
    fitted = fitted_model(problem_of(read(text), FitOptions(model=model)), None)
    assert [doubt in each for each in fitted.doubts_of_data()] == [True]
    with pytest.raises(ValueError, match="Give an earlier --start"):
        jaxsir.fit(KEY, read(text, start=read(text).times[0]), model=model)


@given(st.lists(st.none() | st.integers(0, 999), min_size=1, max_size=12), st.randoms())
def test_rows_in_any_order_and_any_form_give_the_same_data(values, random):
    rows = list(enumerate([7, *values], 1))
    random.shuffle(rows)
    days, ill = zip(*rows, strict=True)
    text = "day,ill\n" + "".join(f"{day},{'' if n is None else n}\n" for day, n in rows)
    frame = pd.DataFrame({"day": days, "ill": pd.array(ill, "Int64")})
    for data in (
        read(text),
        jaxsir.read_observations(frame, ["ill"]),
        jaxsir.Observations(days, {"ill": ill}),
    ):
        np.testing.assert_array_equal(data.values["ill"], np.array([7, *values], float))
