"""Any table in any supported form reads back the same, and no input gives a traceback."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsir import Cases, read_cases
from jaxsir.numerics.validation import InputError
from tests.data.support import edited, without_source, workbook

MANY = settings(max_examples=150)
POPULATION = 10**6
CLEAR_FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %B %Y", "%b %d, %Y", "%d-%b-%Y", "%F 00:00"]
OPEN_FORMATS = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"]


@st.composite
def tables(draw):
    """A header, rows, the columns to name if the header is left out, and the cases they hold."""
    form = draw(st.sampled_from(["everyone", "list", "line list", "counts"]))
    if form == "everyone":
        times = draw(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=8))
        times += [np.inf] * draw(st.integers(1, 3))
        return ["label", "removal"], list(enumerate(times, 1)), {}, Cases(times)
    start = draw(st.just(0) | st.dates(datetime.date(1901, 1, 1), datetime.date(2090, 1, 1)))
    step = draw(st.sampled_from([1, 7])) * (datetime.timedelta(1) if start else 1)
    # Counts a ragged week apart are refused, and no gap here is near seven steps.
    steps = st.lists(
        st.sampled_from([0, 1, 2, 3, 5, 20, 21, 22, 24, 40]),
        min_size=1,
        max_size=8,
        unique=form == "counts",
    )
    times = [start + step * number for number in draw(steps)]
    heading = "onset date" if start else "day"
    if form == "list":
        return [heading], [[time] for time in times], {}, Cases(times, POPULATION)
    numbers = [draw(st.integers(index == 0, 1500)) for index in range(len(times))]
    if form == "counts":
        rows, cases = (
            list(zip(times, numbers, strict=True)),
            Cases(times, POPULATION, counts=numbers),
        )
        return [heading, "new cases"], rows, {"count_column": 2}, cases
    names = st.sampled_from(["Ann", "Zoë O'Neill", "Li, Bo", 'Cy "Doc" May', "a;b"])
    rows = [[draw(names), time, age] for time, age in zip(times, numbers, strict=True)]
    columns = {"column": 2, "count_column": "none"}
    return ["name", heading, "age"], rows, columns, Cases(times, POPULATION)


@st.composite
def sheets(draw):
    """A table among a title, empty rows and a total, with the options that it needs."""
    header, rows, columns, cases = draw(tables())
    rows = list(draw(st.permutations(rows)))
    rows.insert(draw(st.integers(0, len(rows))), [])
    if "new cases" in header and draw(st.booleans()):
        rows.append(["Total", cases.count])
    if draw(st.booleans()):
        return rows, columns, cases
    title = draw(st.sampled_from([[], [["Measles in the school"]], [["Outbreak of 2021"], []]]))
    letter_case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    return [*title, list(map(letter_case, header)), *rows], {}, cases


@st.composite
def text_files(draw):
    rows, options, cases = draw(sheets())
    separator = draw(st.sampled_from(",;\t| "))
    date_format = draw(st.sampled_from(CLEAR_FORMATS + OPEN_FORMATS)).replace("%F", "%Y-%m-%d")
    if cases.origin is not None and date_format in OPEN_FORMATS:
        options = options | {"date_format": date_format}
    point = draw(st.sampled_from(".,")) if separator in ";\t" else "."

    def spelled(value):
        if isinstance(value, datetime.date):
            return value.strftime(date_format)
        # Three decimals after a comma could be thousands.
        return f"{value:.17e}".replace(".", point) if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=separator,
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    ).writerows(map(spelled, row) for row in rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))
    return text.getvalue().encode(encoding), options, cases


def assert_reads_back(source, options, cases):
    read = read_cases(source, population=cases.population, **options)
    assert without_source(read) == without_source(cases)


def assert_result_or_message(data, **options):
    try:
        outcome = read_cases(io.BytesIO(data), population=POPULATION, **options)
    except InputError as error:
        outcome = error
    assert "\n" not in str(outcome)
    assert isinstance(outcome, Cases) or str(outcome).startswith("the open file")


@MANY
@given(text_files())
def test_any_text_file_reads_back(file):
    data, options, cases = file
    assert_reads_back(io.BytesIO(data), options, cases)


def test_quoted_names_do_not_make_single_spaces_look_like_aligned_columns():
    text = 'name "onset date" age\n"Li, Bo" 2000/01/01 1\n"Ann Lee" 2000/01/03 0\n'
    cases = Cases(np.array(["2000-01-01", "2000-01-03"], "M8[D]"), POPULATION)
    assert_reads_back(io.BytesIO(text.encode()), {}, cases)


@settings(max_examples=30)
@given(sheets())
def test_any_workbook_reads_back(sheet):
    rows, options, cases = sheet
    # A spreadsheet has no infinity, and openpyxl writes only 16 digits.
    rows = [[repr(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    assert_reads_back(io.BytesIO(workbook(cases=rows)), options, cases)


@given(tables(), st.sampled_from([dict, pd.DataFrame, pl.DataFrame]))
def test_any_frame_reads_back(table, frame):
    header, rows, _, cases = table
    columns = dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))
    assert_reads_back(frame(columns), {}, cases)


PIECES = st.sampled_from(
    [
        *'0179.,;|\t\n\n\r "-#/:e²٣',
        *["Inf", "NA", "1e308", "2021-04-03", "13/04/2021", "9999-12-31T23:59-12:00", "0001"],
        *["April", "-W53", "date", "cases", "label", "Total", "year", "week", "9" * 400],
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "column": st.sampled_from([1, 2, "date", ""]),
        "count_column": st.sampled_from([1, 2, "none"]),
        "date_format": st.sampled_from(["excel", "%d/%m/%Y", "%Y%j%"]),
        "resolution": st.sampled_from([0, 1e-300, 0.5, 7, 1e300]),
        "until": st.sampled_from([0, "1e300", "2021-04-03", "soon"]),
    },
)


def mutated(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        piece = draw(PIECES.map(str.encode) | st.binary(max_size=2))
        data = data[:start] + piece + data[start + draw(st.integers(0, 6)) :]
    return data


@MANY
@given(st.binary(max_size=60) | st.lists(PIECES, max_size=25).map("".join).map(str.encode), OPTIONS)
def test_arbitrary_bytes_give_cases_or_a_message(data, options):
    assert_result_or_message(data, **options)


@MANY
@given(text_files(), OPTIONS, st.data())
def test_a_damaged_table_gives_cases_or_a_message(file, options, data):
    assert_result_or_message(mutated(data.draw, file[0]), **options | file[1])


BOOK = workbook(cases=[["date", "cases"], [datetime.date(2021, 4, 3), 2], ["Total", "=B2"]])


@given(st.sampled_from([None, "xl/worksheets/sheet1.xml", "xl/workbook.xml"]), st.data())
def test_a_damaged_workbook_gives_cases_or_a_message(part, data):
    def damage(content):
        return mutated(data.draw, content)

    assert_result_or_message(damage(BOOK) if part is None else edited(BOOK, damage, part))
