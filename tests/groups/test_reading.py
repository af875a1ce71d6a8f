"""Groups and known infection times, as they are read beside the removals."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsir
from jaxsir.analysis.checking.groups import shared_pairs

EVERYONE = """id,House,infected,onset
a,1,,2026-03-09
b,01,2026-03-01,2026-03-04
c,1,,Inf
d,,2026-03-05,2026-03-06
e,01,,Inf
"""
CASES = "house,size,onset\nA,3,4\nB,2,2\nA,3,7\n"


def read(tmp_path, text, **options):
    (tmp_path / "people.csv").write_text(text)
    return jaxsir.read_cases(tmp_path / "people.csv", **{"column": "onset"} | options)


def test_cases_keep_their_names_groups_and_infections_when_sorted(tmp_path):
    cases = read(tmp_path, EVERYONE, group="house", infection_column="infected")
    labels, codes, sizes = cases.roster.groupings["house"]
    assert (cases.population, cases.roster.names) == (5, list("bdace"))
    assert [labels[code] if code >= 0 else None for code in codes] == ["01", None, "1", "1", "01"]
    assert sizes.tolist() == [2, 2]
    np.testing.assert_array_equal(cases.roster.infection_times, [-3, 1, np.nan])
    assert any('"01"' in warning for warning in cases.warnings)
    assert jaxsir.Cases.from_dict(cases.to_dict()).to_dict() == cases.to_dict()


def test_cases_that_are_set_aside_stay_in_their_groups(tmp_path):
    cases = read(tmp_path, EVERYONE, group="house", until="2026-03-07")
    assert (cases.count, cases.roster.groupings["house"].sizes.tolist()) == (2, [2, 2])


def test_those_who_are_not_listed_fill_the_groups(tmp_path):
    cases = read(tmp_path, CASES, group="house", group_size="size", population=40)
    codes = cases.roster.everyone(40)["house"]
    sizes = np.bincount(codes)
    assert sizes[codes[:3]].tolist() == [2, 3, 3]
    assert (sizes.sum(), sizes.max()) == (40, 3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CASES, {"population": 9}, "sizes of the groups are not known"),
        (CASES, {"population": 4, "group_size": "size"}, "need 5 people"),
        (CASES.replace("A,3", "A,1"), {"population": 9, "group_size": "size"}, "row 2, 4"),
        (CASES.replace("3,7", "4,7"), {"population": 9, "group_size": "size"}, "row 2, 4"),
        (EVERYONE.replace("b,01", "b,#REF!"), {}, "has the error #REF!"),
        (CASES, {"group": "onset"}, "named twice"),
        (CASES.replace("house", "community"), {"group": "community"}, "is taken"),
        (EVERYONE.replace("03-05", "03-07"), {"infection_column": "infected"}, "5: the infection"),
        (
            EVERYONE.replace("1,,Inf", "1,2026-03-02,Inf"),
            {"infection_column": "infected"},
            "no rem",
        ),
    ],
)
def test_what_cannot_be_true_is_refused(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **{"group": "house"} | options)


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(-1, 3)), min_size=1, max_size=20))
def test_the_clustering_statistic_counts_every_close_pair(rows):
    times, codes = np.array(sorted(rows)).T
    close = [(a, b) for b in range(len(times)) for a in range(b) if times[b] - times[a] <= 2]
    expected = sum(codes[a] == codes[b] >= 0 for a, b in close) / max(len(close), 1)
    assert shared_pairs(codes, 2, times, np.arange(len(times))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "options", "times", "sizes", "doubt"),
    [
        (
            "house,year,month,day|A,2026,3,28|A,2026,4,6|B,Inf,Inf,Inf|B,,,Inf",
            {"column": "day"},
            [0, 9],
            [2, 2],
            None,
        ),
        ("house,onset|A,2 March|A,5 March|B,Inf", {"year": 2026}, [0, 3], [2, 1], None),
        ("name,house,onset|Al,A,1|Bo,A,4|Cy,B,Inf|Total ill,,2", {}, [1, 4], [2, 1], None),
        ("house,ill,onset|A,yes,1|A,yes,2|B,no,Inf", {}, [1, 2], [2, 1], None),
        ("house,person,onset|1,1,3|1,2,4|2,1,5|2,2,Inf", {}, [3, 4, 5], [2, 2], None),
        (
            "house,n,onset|A,3,1|A,,2|B,2,4",
            {"group_size": "n", "population": 5},
            [1, 2, 4],
            [3, 2],
            None,
        ),
        ("house,onset|A,1|A,|B,4|B,Inf", {"missing": "drop"}, [1, 4], [2, 2], "as never ill"),
        ("house,onset|A,1|unk,2|unk,4|A,Inf", {}, [1, 2, 4], [2, 2], "to share a group"),
        ("name,house,onset|Al,A,1|Bo,A,4|Al,A,1|Cy,B,Inf", {}, [1, 1, 4], [3, 1], "repeats"),
    ],
)
def test_ordinary_lists_are_read_rightly(tmp_path, rows, options, times, sizes, doubt):
    cases = read(tmp_path, rows.replace("|", "\n"), group="house", **options)
    assert cases.removal_times.tolist() == times
    assert cases.roster.groupings["house"].sizes.tolist() == sizes
    assert [doubt in warning for warning in cases.warnings] == [True] * bool(doubt)


def test_a_number_that_is_merged_over_rows_labels_each(tmp_path):
    book = openpyxl.Workbook()
    for row in (["cabin", "onset"], [101, 1], [None, 2], [102, 4], [None, "Inf"]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(tmp_path / "a.xlsx")
    found = jaxsir.read_cases(tmp_path / "a.xlsx", group="cabin").roster.groupings["cabin"]
    assert (found.labels, found.codes.tolist()) == (["101", "102"], [0, 0, 1, 1])


@pytest.mark.parametrize(("last", "may_be_only_cases"), [("", False), ("7", True)])
def test_rows_are_suspected_of_being_only_the_cases_if_all_are_ill(last, may_be_only_cases):
    table = {"class": list("AABB"), "day": ["1", "2", "4", last]}
    cases = jaxsir.read_cases(table, group="class", missing="drop")
    assert cases.population == 4
    assert any("only the cases" in each for each in cases.warnings) == may_be_only_cases
