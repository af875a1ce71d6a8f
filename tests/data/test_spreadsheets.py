import datetime
import re

import pytest

from jaxsir import read_cases
from jaxsir.data.files import workbook as spreadsheet
from jaxsir.numerics.checks import InputError
from tests.data.support import edited, times, workbook

FIRST, SECOND = datetime.date(2021, 4, 3), datetime.date(2021, 4, 4)
ROWS = [["date", "cases"], [FIRST, 2], [SECOND, 1.0]]
DAYS = ["2021-04-03", "2021-04-03", "2021-04-04"]
BOOK = workbook(cases=ROWS)


@pytest.mark.parametrize(
    "book",
    [
        workbook(cases=[["Ward 4"], ["Date", SECOND], [], *([None, *row] for row in ROWS)]),
        workbook(cases=[*ROWS, ["Total", 3]]),
        workbook(cases=[*ROWS[:2], ["2021-04-04", "1", None, "checked"]]),
        workbook(notes=[["Collected by the county"]], empty=[], cases=ROWS, hidden=ROWS[:2]),
        edited(BOOK, lambda xml: re.sub(rb'ref="A1:B3"', b'ref="A1:B2"', xml)),
        edited(BOOK, lambda xml: xml.replace(b"<v>2</v>", b"<f>1+1</f><v>2</v>")),
    ],
    ids=["title", "total", "text", "other sheets", "wrong stated size", "formula"],
)
def test_workbooks_as_people_keep_them(read, book):
    assert times(read(book)) == DAYS
    assert read(book).count_column == "cases"


def test_date_cells_need_no_format_and_ignore_one(read):
    assert times(read(BOOK, date_format="%d/%m/%Y")) == DAYS


def test_a_sheet_is_chosen_by_its_name_or_its_column(tmp_path):
    path = tmp_path / "book.xlsx"
    path.write_bytes(workbook(north=[["onset"], [SECOND]], south=ROWS))
    with pytest.raises(InputError, match=r'sheets "north", "south".*#north'):
        read_cases(path, population=9)
    with pytest.raises(InputError, match="no such sheet"):
        read_cases(f"{path}#east", population=9)
    assert read_cases(f"{path}#South", population=9).count == 3
    assert read_cases(path, population=9, column="onset").count == 1


@pytest.mark.parametrize(
    ("book", "options", "cause"),
    [
        (workbook(a=[["onset"], [FIRST], ["#N/A"]]), {}, "row 3: the removal time is missing"),
        (workbook(a=[["onset"], [FIRST], ["=A2+1"]]), {}, "row 3: .*formula with no saved value"),
        (workbook(a=[["onset"], [FIRST], [SECOND], ["13/03/2021"]]), {}, "row 4: .* mixed"),
        (
            workbook(a=[["onset"], [FIRST], ["13/03/2021"]]),
            {"date_format": "%d/%m/%Y"},
            "row 2: .* swaps",
        ),
        (workbook(a=[]), {}, "no cases"),
        (BOOK[:-30], {}, "damaged"),
        (edited(BOOK, lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml), {}, "damaged"),
    ],
    ids=["error", "formula", "mixed", "half converted", "empty", "cut short", "entity"],
)
def test_a_workbook_that_cannot_be_trusted_is_refused(read, book, options, cause):
    with pytest.raises(InputError, match=cause):
        read(book, **options)


def test_a_small_file_cannot_expand_past_the_limits(read, monkeypatch):
    monkeypatch.setattr("jaxsir.data.tables.table.MOST_ROWS", 1_000)
    with pytest.raises(InputError, match="limit of 1,000 rows"):
        read(edited(BOOK, lambda xml: xml.replace(b'<row r="3"', b'<row r="999999999999"')))
    monkeypatch.setattr(spreadsheet, "MOST_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="once unpacked"):
        read(edited(BOOK, lambda xml: xml + b" " * 10**6))
