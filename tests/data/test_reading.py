import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir import Cases, read_cases
from tests.support import cases_named


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "cases.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cases(path, **options)

    return write_and_read


def test_abakaliki_is_the_classic_series():
    cases = read_cases("abakaliki")
    assert (cases.count, cases.population, cases.resolution) == (30, 120, 1)
    assert list(cases.removal_times[[0, 1, 2, -1]]) == [0, 13, 20, 76]


@pytest.mark.parametrize(
    ("name", "count"),
    [("teaching.txt", 18), ("teaching_one_case.txt", 1), ("teaching_all_infected.txt", 51)],
)
def test_the_teaching_tables_are_read(name, count):
    cases = cases_named(name)
    assert (cases.count, cases.population) == (count, 51)


@given(
    times=st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    spared=st.integers(0, 3),
    is_table=st.booleans(),
    header=st.sampled_from([None, ("label", "removal"), ("Person", "Día de baja")]),
    delimiter=st.sampled_from("\t,; |"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    never=st.sampled_from(["Inf", "inf", "INF"]),
)
def test_any_supported_form_reads_back(
    read, times, spared, is_table, header, delimiter, quoting, encoding, newline, never
):
    cells = [*map(repr, times), *[never] * (spared * is_table)]
    rows = [*([header] if header else []), *enumerate(cells, 1)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    writer.writerows(row if is_table else row[1:] for row in rows)
    cases = read(
        text.getvalue().encode(encoding), population=None if is_table else len(times) + spared
    )
    assert (list(cases.removal_times), cases.population) == (sorted(times), len(times) + spared)


@pytest.mark.parametrize(
    "content",
    [
        "label;removal\n1;2,5\n2;0,25\n3;Inf\n",
        "School outbreak, spring term\n\nlabel,removal,\nAnn,2.5,\n,,\nBo,0.25,\nCy,Inf,\n",
        "# from the ward\n  label   removal\n  a       2.5\n  b       .25\n  c       +Inf\n",
        "removal time\n2.5\n25e-2\nInf\n",
        '"label" "removal"\n"1" 1 2.5\n"2" 2 0.25\n"3" 3 Inf\n',
        '"","label","removal"\n"1",1,2.5\n"2",2,0.25\n"3",3,Inf\n',
    ],
)
def test_files_as_people_save_them(read, content):
    cases = read(content)
    assert (list(cases.removal_times), cases.population) == ([0.25, 2.5], 3)


@pytest.mark.parametrize(
    ("content", "population", "cause"),
    [
        ("", 5, "no cases"),
        ("label,removal\n1,Inf\n2,Inf\n", None, "no cases"),
        ("1\n2\n3\n", 2, r"more cases \(3\) than people"),
        ("1\n2\n3\n", None, "--population"),
        ("1,2\n2,Inf\n", 9, "data list 2 people"),
        ("1,NA\n2,3\n", None, "row 1: the removal time is missing"),
        ("P1,\nP2,3\nP3,4\n", None, "row 1: the removal time is missing"),
        ("Ann,\nBo,3\nCy,4\n", None, "row 1: the removal time is missing"),
        ("Ann,soon\nBo,3\nCy,4\n", None, "row 1: .* not a removal time"),
        ("time\n1\nnan\n", 5, "row 3: the removal time is missing"),
        ("label,removal\nAnn Lee,\n2,3\n", None, "row 2: the removal time is missing"),
        ("time\nsoon\n1\n", 5, "row 2: .* not a removal time"),
        ("removal\n2,5\n0,25\n", 5, "decimal commas"),
        ('day\n1\n""\n3\n', 5, "row 3: the removal time is missing"),
        ("label,removal,note\nAnn,1,mild\n", 5, "3 columns"),
        ("1..2\n4\n", 5, "row 1: .* not a removal time"),
        ("1\n-Inf\n", 5, "row 2: .* not a removal time"),
        ("1\n1e999\n", 5, "row 2: .* not a removal time"),
        ("1\n1_0\n", 5, "row 2: .* not a removal time"),
        ("onset\n2021-04-03\n", 5, "row 2: .* date"),
        ("day,cases\n1,4\n2,7\n", 50, "does not read counts"),
        ("2.5,1\n0.5,2\n", 50, "not a person's label"),
        ("a,1\nb,2\na,3\n", None, "row 3: .* also in row 1"),
        ("a,1\nb,2\nTotal,3\n", None, "row 3"),
        ("a;1,250\nb;2,500\n", None, "decimals or thousands"),
        ("1,2,3\n4,5,6\n", None, "3 columns"),
        (b"PK\x03\x04\x00\x00abcdefghij", None, "not a text file"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_with_its_row(read, content, population, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, population=population)


@given(st.binary(max_size=60) | st.text('0123456789.,;\t\n\r "eInfa-#', max_size=40))
def test_arbitrary_bytes_give_cases_or_a_message_that_names_the_file(read, content):
    try:
        outcome = read(content, population=100).population
    except ValueError as error:
        outcome = "cases.txt" in str(error)
    assert outcome in (100, True)


def test_a_missing_file_a_folder_and_a_clash_of_names_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"nothing\.csv: no such file.*abakaliki"):
        read_cases("nothing.csv")
    with pytest.raises(ValueError, match="cannot be read"):
        read_cases(tmp_path)
    (tmp_path / "abakaliki").write_text("1\n")
    with pytest.raises(ValueError, match="both a file"):
        read_cases("abakaliki")
    assert read_cases("./abakaliki", population=3).count == 1


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        ([1, np.nan], {"population": 5}, "is nan at index 1"),
        ([[1, 2]], {"population": 5}, "one axis"),
        (["a"], {"population": 5}, "not a removal time"),
    ],
)
def test_bad_arrays_are_refused(times, options, cause):
    with pytest.raises(ValueError, match=cause):
        Cases(times, **options)
