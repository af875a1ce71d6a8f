import datetime
import io
import re
import zipfile

import pytest

from jaxsir import read_cases
from jaxsir.data.files.workbooks import archive, grid
from jaxsir.data.files.workbooks.formats import workbook_sheets
from jaxsir.numerics.validation import InputError
from tests.data.support import Cell, edited, ods, ods_of, times, workbook, xls, xlsx, zipped

FIRST, SECOND = datetime.date(2021, 4, 3), datetime.date(2021, 4, 4)
ROWS = [["date", "cases"], [FIRST, 2], [SECOND, 1.0]]
DAYS = ["2021-04-03", "2021-04-03", "2021-04-04"]
BOOK = workbook(cases=ROWS)
UNCALCULATED = "formula with no saved value"
COMPOUND_FILE = xls(ROWS)

in_every_format = pytest.mark.parametrize("write", [xlsx, xls, ods])


def cells(book):
    return [row.cells for row in workbook_sheets(book, None)["cases"].rows]


def warnings(book):
    return " ".join(workbook_sheets(book, None)["cases"].warnings)


def daily(*counts):
    days = (FIRST + datetime.timedelta(days) for days in range(len(counts)))
    return [["date", "cases"], *map(list, zip(days, counts, strict=True))]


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


@in_every_format
def test_every_format_is_read_and_its_sheets_are_named(tmp_path, write):
    path = tmp_path / f"book.{write.__name__}"
    path.write_bytes(write(ROWS))
    assert list(workbook_sheets(write(ROWS), None)) == ["cases"]
    for source in (path, f"{path}#Cases"):
        cases = read_cases(source, population=9)
        assert times(cases) == DAYS
        assert not cases.warnings
    with pytest.raises(InputError, match=r'no such sheet.*"cases"'):
        read_cases(f"{path}#east", population=9)


def test_strict_open_xml(read):
    def strict(xml):
        for old, new in {
            b"spreadsheetml/2006/main": b"spreadsheetml/main",
            b"officeDocument/2006/relationships": b"officeDocument/relationships",
        }.items():
            xml = xml.replace(b"schemas.openxmlformats.org/" + old, b"purl.oclc.org/ooxml/" + new)
        return xml.replace(b"><v>44289<", b' t="d"><v>2021-04-03<')

    with zipfile.ZipFile(io.BytesIO(xlsx(ROWS))) as book:
        parts = {name: strict(book.read(name)) for name in book.namelist()}
    assert b't="d"' in parts["xl/worksheets/sheet1.xml"]
    assert times(read(zipped(parts))) == DAYS


@in_every_format
def test_a_cell_is_what_its_format_makes_of_it(write):
    meanings = [
        (2.5, "2.5"),
        (True, "TRUE"),
        (Cell(1, "0%"), "100%"),
        (Cell(0.07, "0.0%"), "7%"),
        (Cell(0.5, "h:mm"), "12:00:00"),
        (Cell(1.5, "h:mm"), "1.5"),
        (Cell(0.25, "[h]:mm"), "0.25"),
        (Cell(44289.75, "yyyy-mm-dd h:mm"), "2021-04-03T18:00:00"),
        (datetime.date(1861, 10, 30), "1861-10-30"),
        (Cell(0, "yyyy-mm-dd"), "number 0 formatted as a date"),
        (Cell(datetime.date(2021, 4, 1), "mmm yyyy"), "2021-04"),
        *((error, error) for error in ("#N/A", "#REF!", "#DIV/0!")),
    ]
    assert cells(write([[value] for value, _ in meanings])) == [[cell] for _, cell in meanings]


@pytest.mark.parametrize(
    ("code", "cell"),
    [
        ('0 "days"', "44289"),
        (r"0\ \d", "44289"),
        ("[Red]0.00E+00", "44289"),
        ('0"%"', "44289"),
        ("[$-409]d-mmm;@", "2021-04-03"),
        ("DD/MM/YYYY hh:mm:ss.000", "2021-04-03"),
        ("h:mm AM/PM", "2021-04-03"),
        ("mmm-yy", "2021-04"),
        ("yyyy", "2021"),
        (14, "2021-04-03"),
        (17, "2021-04"),
    ],
)
def test_excel_formats(code, cell):
    assert cells(xlsx([[Cell(44289, code)]])) == [[cell]]


@pytest.mark.parametrize("write", [xlsx, xls])
def test_the_1904_system(read, write):
    assert times(read(write(ROWS, from_1904=True))) == DAYS


@in_every_format
def test_days_that_a_format_hides_are_read_if_they_differ(read, write):
    book = write([["onset"], *([Cell(day, "mmm yyyy")] for day in (FIRST, FIRST, SECOND))])
    assert times(read(book)) == DAYS
    assert "column A are read with their days" in warnings(book)


@in_every_format
def test_durations(read, write):
    stays = [Cell(days, "[h]:mm") for days in (0.25, 1.5, 2.75)]
    cases = read(write([["removal"], *([stay] for stay in stays)]))
    assert times(cases) == [0.25, 1.5, 2.75]
    assert "read as days" in " ".join(cases.warnings)
    rows = [["onset", "stay"], *zip((FIRST, FIRST, SECOND), stays, strict=True)]
    assert times(read(write(rows))) == DAYS
    rows = [["date", "cases", "stay"], [FIRST, 2, stays[1]], [SECOND, 1, Cell(2, "[h]:mm")]]
    assert (times(read(write(rows))), read(write(rows)).warnings) == (DAYS, ())


@in_every_format
@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!"])
def test_an_error_is_refused_with_its_row(read, write, error):
    with pytest.raises(InputError, match="row 3"):
        read(write(daily(1, error, 2)))


@in_every_format
def test_formulas_that_were_never_calculated(read, write):
    book = write(daily(1, 2, "=3+4", 5, "=2+1", 1))
    with pytest.raises(InputError, match=f"row 4: .*{UNCALCULATED}"):
        read(book)
    assert "column B were never calculated" in warnings(book)
    assert times(read(write([[*ROWS[0], "note"], [*ROWS[1], "=1+1"], ROWS[2]]))) == DAYS


def test_formulas_with_saved_values(read):
    rows = daily(1, 2, ("=3+4", 7), 5, ("=2+1", 3), 1)
    assert read(xlsx(rows)).count == 19
    assert "may be out of date" in warnings(xlsx(rows))
    assert "manually" in warnings(xlsx(rows, calculation="manual"))
    assert cells(xlsx([["=3+4"]], calculation="manual")) == [[UNCALCULATED]]


def test_every_cell_of_an_uncalculated_array_is_marked():
    array = b'<f t="array" ref="A1:B2">'
    book = edited(xlsx([["=C1:D2", 0], [0, 0]]), lambda xml: xml.replace(b"<f>", array))
    assert cells(book) == [[UNCALCULATED] * 2] * 2


def test_a_calculated_zero_is_a_zero_but_a_column_of_them_is_doubted(read):
    def saved(*counts):
        flag = b'fullCalcOnLoad="1"'
        return edited(xlsx(daily(*counts)), lambda xml: xml.replace(flag, b""), "xl/workbook.xml")

    assert read(saved(1, "=1-1", ("=1+1", 2))).count == 3
    assert not warnings(saved(1, "=1-1", ("=1+1", 2)))
    assert "column B gives 0" in warnings(saved(1, "=3+4", "=2+1"))


@in_every_format
def test_hidden_and_struck_rows_are_read_with_a_warning(read, write):
    cases = read(write(daily(3, 2, Cell(4, struck=True), 1), hidden=[2, 3, 9]))
    assert cases.count == 10
    assert "2 rows (the first is row 2) are hidden" in " ".join(cases.warnings)
    assert "1 row (row 4) is struck" in " ".join(cases.warnings)


@in_every_format
def test_merged_dates_and_labels_apply_to_each_row_but_headings_do_not(write):
    rows = [
        [Cell("Ward 4", span=(2, 3))],
        [],
        [Cell("district", span=(2, 1)), Cell("case", span=(1, 2))],
        [None, "onset", "name"],
        [Cell("North", span=(3, 1)), Cell(FIRST, span=(2, 1)), "Ann"],
        [None, None, "Bo"],
        [None, SECOND, "Cy"],
    ]
    assert cells(write(rows)) == [
        ["Ward 4"],
        ["district", "case"],
        ["", "onset", "name"],
        *(["North", day, name] for day, name in zip(DAYS, ["Ann", "Bo", "Cy"], strict=True)),
    ]
    assert "2 rows (the first is row 6) are under a merged cell" in warnings(write(rows))


@in_every_format
def test_a_merged_count_is_never_counted_twice(read, write):
    for count in (5, "5"):
        with pytest.raises(InputError, match=r"row 3: .*merged"):
            read(write(daily(Cell(count, span=(2, 1)), None, 1, 2)))
    tall = [ROWS[0], [Cell(value, span=(2, 1)) for value in ROWS[1]], [], ROWS[2]]
    assert times(read(write(tall))) == DAYS


@pytest.mark.parametrize("write", [xlsx, ods])
def test_a_value_that_a_merged_cell_covers_is_not_read(write):
    assert cells(write([[Cell(5, span=(2, 2)), 5], [5, 5]])) == [["5"]]


def test_ods_repeats_comments_and_styles_of_columns():
    book = ods_of("""
        <table:table-column/><table:table-column table:default-cell-style-name="mmm yyyy"/>
        <table:table-row table:number-rows-repeated="2">
            <table:table-cell table:number-columns-repeated="2"
                office:value-type="date" office:date-value="2021-04-01"/>
            <table:table-cell office:value-type="string">
                <office:annotation><text:p>Ask</text:p></office:annotation>
                <text:p>Ward<text:s/><text:span>4</text:span></text:p></table:table-cell>
            <table:table-cell table:formula="of:=1/0" office:value-type="float" office:value="0">
                <text:p>#DIV/0!</text:p></table:table-cell>
            <table:table-cell table:formula='of:=""'><text:p/></table:table-cell>
        </table:table-row>
        <table:table-row table:number-rows-repeated="1048574" table:visibility="collapse">
            <table:table-cell table:number-columns-repeated="16384" table:style-name="struck"/>
        </table:table-row>""")
    assert [row[2:] for row in cells(book)] == [["Ward 4", "#DIV/0!"]] * 2
    assert [row[:2] for row in cells(book)] == [["2021-04-01", "2021-04"]] * 2
    assert not warnings(book)


def test_cells_far_away(read):
    def with_corner(content):
        row = b'<row r="1048576"><c r="%s</c></row></sheetData>' % content
        return edited(BOOK, lambda xml: xml.replace(b"</sheetData>", row))

    assert times(read(with_corner(b'XFD1048576" s="1">'))) == DAYS
    assert cells(with_corner(b'A1048576"><v>1</v>'))[3:] == [["1"]]
    with pytest.raises(InputError, match=r"cell XFD1048576 .* Delete"):
        read(with_corner(b'XFD1048576"><v>1</v>'))


@pytest.mark.parametrize(
    ("book", "cause"),
    [
        (COMPOUND_FILE + "EncryptedPackage".encode("utf-16-le"), "password"),
        (COMPOUND_FILE.replace(b"\xe1\0\2\0", b"\x2f\0\2\0", 1), "password"),
        (zipped({"META-INF/manifest.xml": "<manifest:encryption-data/>"}), "password"),
        (zipped({"cases.csv": "1"}), "zip archive, but not"),
        (zipped({"[Content_Types].xml": "ms-excel.sheet.binary.macroEnabled.main"}), "xlsb"),
        (COMPOUND_FILE.replace(b"W\0o\0r\0k\0", b"W\0o\0r\0d\0"), "not a workbook"),
        (COMPOUND_FILE[:1000], "damaged"),
    ],
    ids=["locked xlsx", "locked xls", "locked ods", "zip", "xlsb", "document", "cut short"],
)
def test_other_files_get_their_true_reason(read, book, cause):
    with pytest.raises(InputError, match=cause):
        read(book)


@in_every_format
def test_too_many_rows_are_refused(read, monkeypatch, write):
    monkeypatch.setattr(grid, "MOST_WORKBOOK_ROWS", 2)
    with pytest.raises(InputError, match=r"limit of 2 rows.*CSV"):
        read(write(ROWS))


def test_a_small_file_cannot_expand_past_the_limits(read, monkeypatch):
    monkeypatch.setattr(grid, "MOST_CELLS", 1_000)
    repeated = """<table:table-row table:number-rows-repeated="999999999999">
        <table:table-cell><text:p>1</text:p></table:table-cell></table:table-row>"""
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        read(ods_of(repeated))
    monkeypatch.setattr(archive, "MOST_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="once unpacked"):
        read(edited(BOOK, lambda xml: xml + b" " * 10**6))
    monkeypatch.setattr("jaxsir.data.files.workbooks.xls.MOST_XLS_BYTES", 1_000)
    with pytest.raises(InputError, match="in the xls format"):
        read(COMPOUND_FILE)
