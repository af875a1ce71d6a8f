"""The simulators draw from the right laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

from jaxsir import SIR, Save, Status, ensemble, simulate
from jaxsir.numerics.random import streams
from jaxsir.simulation.methods import Method
from jaxsir.simulation.request import Request
from jaxsir.simulation.simulate import run
from tests.simulation import references
from tests.simulation.references import PERIODS
from tests.support import ALPHA, KEY, REFERENCE, assert_mean, first_quick, thorough

UNIT_MEAN = {
    "exponential": dist.Exponential(1.0),
    "fixed": dist.Delta(1.0),
    "gamma, shape 2": dist.Gamma(2.0, 2.0),
}


@pytest.mark.parametrize(
    "entry",
    [e if e["period"] == "exponential" else thorough(e) for e in REFERENCE["final_sizes"]],
    ids=lambda e: f"{e['period']}-{e['R0']}",
)
def test_final_sizes_match_the_reference(entry):
    population, initial = entry["population"], entry["initial"]
    model = SIR(population, entry["R0"], UNIT_MEAN[entry["period"]], initial=initial)
    sizes = ensemble(KEY, model, 200_000).final_size
    assert_mean(sizes, entry["mean"])
    if "sd" in entry:
        assert_mean((sizes - entry["mean"]) ** 2, entry["sd"] ** 2)
    events = {
        "p_only_initial": sizes == initial,
        "p_everyone": sizes == population,
        "p_at_most_100": sizes <= 100,
    }
    for name in events.keys() & entry.keys():
        assert stats.binomtest(events[name].sum(), sizes.size, entry[name]).pvalue > ALPHA


@pytest.mark.parametrize(
    "name",
    [name if name in ("exponential", "fixed", "gamma") else thorough(name) for name in PERIODS],
)
def test_the_whole_final_size_law_is_balls(name):
    period, law = PERIODS[name]
    sizes = ensemble(KEY, SIR(10, 0.8, period, initial=2), 100_000).final_size
    expected = references.final_size_law(10, 2, 0.8, law)
    counts = np.bincount(sizes - 2, minlength=9)
    assert stats.chisquare(counts, expected / expected.sum() * sizes.size).pvalue > ALPHA


@pytest.mark.parametrize("period", [dist.Exponential(0.5), thorough(dist.Gamma(1.0, 0.5))])
def test_markov_durations_have_the_exact_moments(period):
    durations = ensemble(KEY, SIR(40, 0.9, period, initial=3), 200_000).duration.astype(float)
    first, second = references.markov_duration_moments(40, 3, 0.9, 0.5)
    assert_mean(durations, first)
    assert_mean(durations**2, second)


@pytest.mark.parametrize(
    "name",
    [
        "fixed",
        "gamma",
        thorough("weibull"),
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in PERIODS
            if name not in ("fixed", "gamma", "weibull")
        ),
    ],
)
@pytest.mark.thorough
def test_summaries_match_a_simulation_by_contacts(name):
    (period, law), rng = PERIODS[name], np.random.default_rng(0)
    drawn = law.rvs(size=(10_000, 20), random_state=rng)
    expected = np.array([references.by_contacts(rng, 20, 2, 0.9, periods) for periods in drawn])
    runs = ensemble(KEY, SIR(20, 0.9, period, initial=2), 100_000)
    for ours, theirs in zip(
        (runs.final_size, runs.duration, runs.peak, runs.peak_time), expected.T, strict=True
    ):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > ALPHA


@pytest.mark.compile_bound
def test_the_fixed_period_rule_follows_the_worked_trace(monkeypatch):
    """The first slot schedules the initial case. Then come waits of 0.7831, 0.6110 and forever."""
    exponentials = np.full((64, 1), 1e9)
    exponentials[1:3, 0] = 0.7831 * 1.5 * 9 * 1 / 10, 0.6110 * 1.5 * 8 * 2 / 10
    monkeypatch.setattr(streams, "exponential_rows", lambda *_: exponentials)
    model, request = SIR(10, 1.5, dist.Delta(1.0)), Request(Save(events=True), None, 20, Method())
    # A program of its own, so that no other test meets these draws.
    outbreak = jax.jit(lambda: run(jnp.zeros(2, jnp.uint32), model, request))()
    np.testing.assert_allclose(outbreak.events.time[:4], [0.7831, 1, 1.7831, np.inf], rtol=1e-6)
    np.testing.assert_array_equal(outbreak.events.type[:4], [0, 1, 1, -1])


@pytest.mark.parametrize("name", ["exponential", thorough("gamma"), thorough("weibull")])
def test_each_persons_period_has_the_stated_law(name):
    period, law = PERIODS[name]
    people = ensemble(KEY, SIR(8, 3.0, period, initial=2), 30_000, save=Save(people=True)).people
    for person in (0, 1, 2, 5):
        infected = np.isfinite(people.infection_time[:, person])
        lengths = people.removal_time[infected, person] - people.infection_time[infected, person]
        assert stats.kstest(lengths, law.cdf).pvalue > ALPHA


@pytest.mark.parametrize(
    ("name", "age"),
    [
        ("exponential", 9.0),
        thorough("gamma", 30.0),
        thorough("gamma below 1", 1.0),
        thorough("weibull", 9.0),
        thorough("lognormal", 4.0),
    ],
)
def test_a_case_of_some_age_has_the_conditional_period(name, age):
    period, law = PERIODS[name]
    model = SIR(5, 0.0, period, initial=2, removed=1, ages=[age, 0.0, np.nan])
    people = ensemble(KEY, model, 20_000, save=Save(people=True)).people
    np.testing.assert_array_equal(people.infection_time[0], [-np.inf, -age, 0, np.inf, np.inf])
    remaining = people.removal_time.astype(float)
    assert stats.kstest(law.sf(age + remaining[:, 1]) / law.sf(age), "uniform").pvalue > ALPHA
    assert stats.kstest(remaining[:, 2], law.cdf).pvalue > ALPHA


@pytest.mark.parametrize(
    "name", ["fixed", thorough("gamma"), pytest.param("exponential", marks=pytest.mark.long)]
)
@pytest.mark.thorough
def test_stopping_and_starting_again_gives_the_law_of_one_run(name):
    period, runs, pause = PERIODS[name][0], 40_000, 3.0
    model = SIR(15, 1.0, period, initial=2)
    first = ensemble(KEY, model, runs, save=Save(people=True), until=pause)
    infected, removed = first.people
    ongoing = np.isfinite(infected) & np.isinf(removed)
    ages = -np.sort(np.where(ongoing, infected - pause, np.inf))
    middle = SIR(
        15, 1.0, period, initial=ongoing.sum(1), removed=np.isfinite(removed).sum(1), ages=ages
    )
    second = ensemble(jax.random.key(1), middle)
    whole = ensemble(jax.random.key(2), model, runs)
    assert stats.ks_2samp(second.final_size, whole.final_size, method="asymp").pvalue > ALPHA
    total = first.duration + second.duration
    assert stats.ks_2samp(total.round(4), whole.duration.round(4), method="asymp").pvalue > ALPHA


@pytest.mark.parametrize("period", first_quick([dist.Exponential(1.0), dist.Delta(1.0)]))
@pytest.mark.thorough
def test_counts_and_clock_stay_right_among_a_hundred_million(period):
    population, initial, r0 = 10**8, 10**4, 1.5
    model = SIR(population, r0, period, initial=initial)
    single = simulate(KEY, model)
    assert single.status == Status.FINISHED
    assert single.event_count == 2 * int(single.final_size) - initial
    share = optimize.brentq(lambda z: 1 - z - (1 - initial / population) * np.exp(-r0 * z), 0.1, 1)
    # The central limit theorem for the final size (Scalia-Tomba 1985).
    variance = share * (1 - share) * (1 + float(period.variance) * r0**2 * (1 - share))
    sd = np.sqrt(population * variance) / (1 - r0 * (1 - share))
    assert abs(single.final_size - share * population) < 5 * sd
    # The same key gives the same early course in double precision. A clock that lost the tiny
    # waits of the peak would then fall far behind.
    halfway = Save(times=[float(single.peak_time) + 2])
    with jax.enable_x64(True):
        double = jax.device_get(simulate(KEY, model, save=halfway, until=halfway.times[0]))
    removed = simulate(KEY, model, save=halfway, until=halfway.times[0]).grid.removed
    assert int(removed[0]) == pytest.approx(int(double.grid.removed[0]), rel=0.01)
