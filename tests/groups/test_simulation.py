"""Simulating in groups, against exact laws and a simulator that shares no code with it."""

import csv
import itertools
import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.sparse.csgraph import dijkstra

import jaxsir
from jaxsir.data.groups.people import grouping_of_sizes, groupings_of_people
from jaxsir.likelihood import final_size_distribution, household_log_likelihood
from tests.report.reading import Page
from tests.support import ALPHA, KEY, Z, assert_equal_trees, assert_mean

pytestmark = pytest.mark.compile_bound
GROUPS = {"home": ["a", "a", "a", "b", "b", None, "c", ""], "class": [0, 1, 0, 1, 0, 1, -1, 0]}
BETAS = {"home": 0.9, "class": 0.2}
EVERYTHING = jaxsir.Save(people=True, sources=True, events=True, times=np.linspace(0, 6, 7))


def assert_law(values, chances):
    chances = np.asarray(chances, float)
    counts, is_possible = np.bincount(values, minlength=len(chances)), chances > 0
    assert not counts[~is_possible].any()
    expected = chances[is_possible] / chances.sum() * len(values)
    assert stats.chisquare(counts[is_possible], expected).pvalue > ALPHA


def assert_same_mean(first, second):
    first, second = (np.asarray(each, float) for each in (first, second))
    error = np.hypot(*(each.std() / len(each) ** 0.5 for each in (first, second)))
    assert abs(first.mean() - second.mean()) <= Z * error


def test_one_household_has_the_exact_law_of_the_final_size_at_any_rate():
    period, rates = dist.Gamma(2.0, 2.0), np.array([[0.3], [1e9]])
    homes = {"groups": {"home": np.arange(30) // 6}, "group_betas": {"home": rates}}
    sizes = jaxsir.ensemble(KEY, jaxsir.SIR(30, 0.0, period, **homes), 20_000).final_size
    assert_law(sizes[0], final_size_distribution(6, beta=6 * 0.3, period=period))
    assert np.all(sizes[1] == 6)


@pytest.mark.thorough
def test_imports_into_households_give_longini_and_koopman_s_law():
    """With so short a period, the outbreaks at home are all but surely over at the horizon."""
    homes = {"groups": {"home": np.arange(8) // 4}, "group_betas": {"home": 3e3}}
    model = jaxsir.SIR(8, 0.0, dist.Delta(1e-4), initial=0, imports=8 * 0.2, **homes)
    with jax.enable_x64(True):
        runs = jaxsir.ensemble(KEY, model, 20_000, until=1.0, save=jaxsir.Save(sources=True))
    chances = {"escape_outside": np.exp(-0.2), "escape_inside": np.exp(-0.3)}
    law = np.exp(household_log_likelihood(np.arange(5), 4, **chances))
    assert_law((runs.sources.route >= 0).reshape(-1, 4).sum(1), law)


@pytest.mark.thorough
def test_with_no_group_effect_it_is_the_plain_simulator():
    options = {"initial": 2, "removed": 3, "ages": [0.5, 2.0], "imports": 0.1}
    options |= {"change_at": [1.0, 2.0], "changes": [0.2, 3.0]}
    homes = {"groups": {"home": np.arange(40) // 4}, "group_betas": {"home": 0.0}}
    plain, grouped = (
        jaxsir.ensemble(KEY, jaxsir.SIR(40, 1.8, dist.Weibull(1.0, 1.5), **each), 20_000, until=4.0)
        for each in (options, options | homes)
    )
    for name in ("final_size", "peak", "peak_time", "duration"):
        assert stats.ks_2samp(getattr(plain, name), getattr(grouped, name)).pvalue > ALPHA, name


def by_shortest_paths(rng):
    """Everyone's time of infection, infector and route, from a first contact for every pair."""
    latent, period = rng.exponential(0.5, 8), rng.gamma(2, 0.5, 8)
    rates = [np.full((8, 8), 0.8 / 8)]
    for name, labels in GROUPS.items():
        same = [[a == b and a not in (None, "", -1) for a in labels] for b in labels]
        rates.append(BETAS[name] * np.array(same))
    with np.errstate(divide="ignore"):
        waits = rng.exponential(1, (3, 8, 8)) / rates
    first = rng.integers(8)
    latent[first] = 0
    delays = np.where(waits.min(0) < period[:, None], latent[:, None] + waits.min(0), 0)
    times, infectors = dijkstra(delays, indices=first, return_predecessors=True)
    routes = waits.argmin(0)[infectors.clip(0), np.arange(8)]
    return times, infectors.clip(-1), np.where(infectors < 0, -1, routes)


def seir(period=None, **options):
    periods = period or dist.Gamma(2.0, 2.0), dist.Exponential(2.0)
    return jaxsir.SEIR(8, 0.8, *periods, groups=GROUPS, group_betas=BETAS, **options)


@pytest.mark.thorough
def test_overlapping_groups_match_a_simulation_by_shortest_paths():
    rng = np.random.default_rng(0)
    times, infectors, routes = map(
        np.array, zip(*(by_shortest_paths(rng) for _ in range(6_000)), strict=True)
    )
    runs = jaxsir.ensemble(KEY, seir(), 20_000, save=EVERYTHING)
    found = runs.people.infection_time.clip(0)
    for person in range(8):
        assert_same_mean(np.exp(-found[:, person]), np.exp(-times[:, person]))
        assert_same_mean(np.sum(runs.sources.infector == person, 1), np.sum(infectors == person, 1))
        for route in range(3):
            assert_same_mean(runs.sources.route[:, person] == route, routes[:, person] == route)

    infected, onset, removed = runs.people
    run, person = np.nonzero(runs.sources.infector >= 0)
    source, time = runs.sources.infector[run, person], infected[run, person]
    assert np.all((onset[run, source] <= time) & (time <= removed[run, source]))
    is_infectious = (onset[..., None] <= EVERYTHING.times) & (removed[..., None] > EVERYTHING.times)
    np.testing.assert_array_equal(runs.grid.infectious, is_infectious.sum(1))
    np.testing.assert_array_equal(runs.final_size, np.sum(infected < np.inf, 1))
    np.testing.assert_array_equal(
        runs.duration, np.nanmax(np.where(removed < np.inf, removed, np.nan), 1)
    )
    np.testing.assert_array_equal(runs.event_count, np.sum(runs.events.type >= 0, 1))


@pytest.mark.thorough
def test_a_run_is_the_same_alone_in_lanes_and_in_lockstep(as_on_an_accelerator):
    """The periods are exponential, since a Gamma draw's last bit may differ in lockstep."""
    model = seir(dist.Exponential(1.0), imports=0.05)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(200))
    options = {"save": EVERYTHING, "until": 6.0}
    runs = jaxsir.ensemble(KEY, model, 200, **options)
    for number in (0, 77, 199):
        alone = jaxsir.simulate(keys[number], model, **options)
        assert_equal_trees(alone, jax.tree.map(lambda leaf, number=number: leaf[number], runs))
    as_on_an_accelerator()
    assert_equal_trees(jax.vmap(lambda key: jaxsir.simulate(key, model, **options))(keys), runs)


@pytest.mark.thorough
def test_the_first_cases_may_be_named_and_are_there_even_if_nothing_happens():
    start = {"removed": 1, "initial": 2, "exposed": 1, "ages": [0.5, 0.25], "exposed_ages": [2.0]}
    model = seir(first_cases=[6, 3, 0, 7], **start)
    people = jaxsir.simulate(KEY, model, save=jaxsir.Save(people=True), max_events=0).people
    inf = np.inf
    np.testing.assert_array_equal(people.infection_time, [-inf, inf, inf, -inf, inf, inf, -inf, -2])
    np.testing.assert_array_equal(people.onset_time, [-0.25, inf, inf, -0.5, inf, inf, -inf, inf])
    np.testing.assert_array_equal(people.removal_time, [*[inf] * 6, -inf, inf])


@pytest.mark.thorough
def test_many_first_cases_are_drawn_evenly_and_a_traced_fault_makes_a_run_invalid():
    model = jaxsir.SIR(150, 0.0, dist.Delta(1.0), initial=10, removed=120, groups={})
    people = jaxsir.ensemble(KEY, model, 2_000, save=jaxsir.Save(people=True), until=0.0).people
    assert np.all(np.sum(people.removal_time == -np.inf, 1) == 120)
    assert_mean(np.nonzero(people.infection_time == 0)[1], 74.5)

    def status(first):
        return jaxsir.simulate(KEY, seir(initial=2, first_cases=first)).status

    found = jax.vmap(status)(np.array([[1, 2], [1, 1], [1, 8]]))
    assert found.tolist() == [jaxsir.Status.FINISHED, *[jaxsir.Status.INVALID] * 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": {"home": [0, 1]}}, "each of the 3 people"),
        ({"groups": [0, 1, 1]}, "must be a dict"),
        ({"group_betas": {"house": 1}}, "a rate for each grouping"),
        ({"group_betas": {"home": -1}}, "The beta of home"),
        ({"groups": None}, "needs groups"),
        ({"first_cases": [3]}, "from 0 to 2"),
        ({"first_cases": [1], "initial": 2}, "names 1"),
        ({"first_cases": [1, 1], "initial": 2}, "only once"),
    ],
)
def test_impossible_groups_are_named(options, words):
    usual = {"groups": {"home": [0, 0, 1]}, "group_betas": {"home": 1}}
    with pytest.raises(ValueError, match=words):
        jaxsir.SIR(3, 1.0, dist.Exponential(1.0), **usual | options)


def test_what_knows_no_groups_refuses_them():
    model = jaxsir.SIR(8, 1.0, dist.Exponential(1.0), groups=GROUPS, group_betas=BETAS)
    with pytest.raises(ValueError, match="knows no groups"):
        jaxsir.simulate(KEY, model, method="ode", until=1.0)
    with pytest.raises(ValueError, match=r"groups=\{\}"):
        jaxsir.simulate(KEY, jaxsir.SIR(8, 1.0, dist.Delta(1.0)), save=jaxsir.Save(sources=True))


def test_labels_are_told_apart_as_they_are_given():
    labels = [1, "1", "01", np.nan, None, 1, -3, "A", "a"]
    model = jaxsir.SIR(9, 1.0, dist.Delta(1.0), groups={"g": labels}, group_betas={"g": 1})
    assert model.groups["g"].tolist() == [0, 1, 2, -1, -1, 0, -1, 3, 4]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("size\n2\n1\n2", [0, 0, 1, 2, 2]),
        ("class,size\n1A,1\n2B,2", [0, 1, 1]),
        ("Size,Groups\n2,2\n9,0\n1,1\nTotal,3", [0, 0, 1, 1, 2]),
    ],
)
def test_a_table_of_sizes_gives_everyone_a_group(text, expected, tmp_path):
    (tmp_path / "sizes.csv").write_text(text)
    assert grouping_of_sizes(tmp_path / "sizes.csv").codes.tolist() == expected


@pytest.mark.parametrize("heading", ["home", "2"])
def test_among_words_alone_no_person_is_taken_for_the_header(heading, tmp_path):
    (tmp_path / "t.csv").write_text("Our village\nworks at,home\nmill,Elm\nhome,Oak\n*farm,Elm")
    labels, codes, _ = groupings_of_people(tmp_path / "t.csv", [heading])["home"]
    assert (labels, codes.tolist()) == (["Elm", "Oak"], [0, 1, 0])


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("size,n\n2,5", "--sizes t.csv", '"households" or "groups"'),
        ("size\n2\n3", "--sizes t.csv", "--set beta_household="),
        ("size\n2\n3", "--sizes t.csv --population 4", "With 5 listed"),
        ("home\nA\n\nB", "--people t.csv --group home", "row 3: it is empty"),
        ("groups,size\n1,30\n2,28\n3,31", "--sizes t.csv", "runs 1, 2, 3"),
        ("name,home\nAnn,A\nBo,A\n,2", "--people t.csv --group home", "looks like a total"),
        ("home\nA\nB", "--people t.csv", "needs --group"),
        ("home\nA\nB", "--people t.csv --group ward", 'no column "ward"'),
        ("home\nA\nB", "--population 5 --cases c.csv", "who is who"),
    ],
)
def test_the_command_refuses_with_the_cure(text, flags, words, command, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    status, _, errors = command(f"simulate --r0 1 --gamma 1 {flags}")
    assert (status, words in errors) == (2, True), errors


@pytest.mark.thorough
def test_the_command_writes_cases_whose_labels_stay_text(command, tmp_path):
    homes, classes = ["=1+1", '<b>,"x"', "01", "1"], ["", "May1"]
    pairs = list(itertools.product(homes, classes))
    with (tmp_path / "people.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("Home", "School class"), *pairs])
    flags = "--people people.csv --group home,2 --set beta_home=2 --set beta_school_class=0.5"
    status, output, errors = command(
        f"simulate {flags} --population 10 --r0 1 --gamma 1 --runs 50 --json --cases cases.csv "
        "--report page.html"
    )
    assert (status, '"01" and "1"' in errors) == (0, True)
    with (tmp_path / "cases.csv").open() as file:
        rows = {(row["run"], row["person"]): row for row in csv.DictReader(file)}
    assert len(rows) == round(50 * json.loads(output)["final_size"]["mean"])
    assert {row["home"] for row in rows.values()} == {"'=1+1", '\'<b>,"x"', "'01", "1", ""}
    assert {row["route"] for row in rows.values()} == {"", "community", "home", "school_class"}
    for row in (row for row in rows.values() if row["route"] in ("home", "school_class")):
        assert rows[row["run"], row["infector"]][row["route"]] == row[row["route"]] != ""
    assert set(groupings_of_people(tmp_path / "cases.csv", ["home"])["home"].labels) == set(homes)
    assert "each other member of its school_class" in Page(tmp_path / "page.html").text
