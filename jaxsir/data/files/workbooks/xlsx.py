"""The sheets of an xlsx or xlsm file, in either Transitional or Strict Open XML."""

import functools
import io
import posixpath
import re
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from jaxsir.data.cells import as_cell
from jaxsir.data.files.workbooks.archive import Archive
from jaxsir.data.files.workbooks.cell_formats import (
    UNCALCULATED,
    Shows,
    Style,
    format_shows,
    iso_cell,
    number_cell,
)
from jaxsir.data.files.workbooks.grid import Block, Choice, Grid, check_workbook_size
from jaxsir.data.tables.table import Sheet

_TRUE, _FALSE = ("1", "true"), ("0", "false")
_DIGITS = "0123456789"
_ESCAPE = re.compile(r"_x(00[0-9A-Fa-f]{2})_")


def xlsx_sheets(archive: Archive, is_chosen: Choice) -> Iterator[tuple[str, Sheet]]:
    """Each chosen worksheet, with its name."""
    path = dict(_links(archive, "").values())["officeDocument"]
    book, links = fromstring(archive.read(path)), _links(archive, path)
    # The two kinds of Open XML differ in their namespace.
    space = book.tag.removesuffix("workbook")
    chosen = {}
    for sheet in book.iterfind(f"{space}sheets/{space}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        kind, part = links.get(link, ("", ""))
        name, is_visible = sheet.attrib["name"], sheet.get("state", "visible") == "visible"
        if kind not in ("chartsheet", "dialogsheet") and is_chosen(name, is_visible):
            chosen[name] = archive.read(part)
    # Counting the rows that end in a value is a hundred times quicker than parsing them.
    check_workbook_size(sum(xml.count(b"</c></row>") for xml in chosen.values()), 0)
    parts = dict(links.values())
    styles = _styles(archive.read(parts.get("styles", "")))
    strings = _strings(archive.read(parts.get("sharedStrings", "")), space)
    settings = {
        key: value
        for tag in ("workbookPr", "calcPr")
        for element in book.iterfind(space + tag)
        for key, value in element.items()
    }
    from_1904 = settings.get("date1904") in _TRUE
    is_manual = settings.get("calcMode") == "manual"
    never_calculated = settings.get("fullCalcOnLoad") in _TRUE or (
        is_manual and settings.get("calcOnSave") in _FALSE
    )

    @functools.lru_cache(2**16)
    def decode(value: str, kind: str, style: str) -> tuple[str, bool]:
        shows, is_struck = styles.get(style, Style())
        cell = strings[int(value)] if kind == "s" else _cell(value, kind, shows, from_1904)
        return cell, is_struck

    for name, xml in chosen.items():
        grid = Grid(name, never_calculated, is_manual)
        _fill(grid, xml, space, decode)
        yield name, grid.sheet()


def _links(archive: Archive, path: str) -> dict[str, tuple[str, str]]:
    """The kind and path of each part that a part refers to, by its id."""
    folder, name = posixpath.split(path)
    return {
        link.attrib["Id"]: (
            posixpath.basename(link.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    }


def _styles(xml: bytes) -> dict[str, Style]:
    root = fromstring(xml or b"<none/>")
    codes = {code.get("numFmtId"): code.get("formatCode") for code in root.findall("{*}numFmts/*")}
    struck = {
        str(index): any(mark.get("val") not in _FALSE for mark in font.findall("{*}strike"))
        for index, font in enumerate(root.findall("{*}fonts/*"))
    }
    styles = {}
    for index, style in enumerate(root.findall("{*}cellXfs/*")):
        number = style.get("numFmtId", "0")
        shows = format_shows(int(number), codes.get(number))
        styles[str(index)] = Style(shows, struck.get(style.get("fontId", "0"), False))
    return styles


def _strings(xml: bytes, space: str) -> list[str]:
    strings, item = [], f"{space}si"
    for _, element in iterparse(io.BytesIO(xml or b"<none/>")):
        if element.tag == item:
            strings.append(_cell(_text(element, space), "str"))
            element.clear()
    return strings


def _text(item: Element, space: str) -> str:
    """Plain or rich text, without its guide to pronunciation."""
    runs = [item, *item.findall(f"{space}r")]
    return "".join([run.findtext(f"{space}t", "") for run in runs])


def _cell(value: str, kind: str, shows: Shows = Shows.NUMBER, from_1904: bool = False) -> str:
    if kind == "n":
        return number_cell(float(value), shows, from_1904)
    if kind == "d":
        return iso_cell(value, shows)
    if kind == "b":
        return "TRUE" if value in _TRUE else "FALSE"
    return as_cell(_ESCAPE.sub(lambda code: chr(int(code[1], 16)), value))


def _fill(
    grid: Grid, xml: bytes, space: str, decode: Callable[[str, str, str], tuple[str, bool]]
) -> None:
    row_tag, merge_tag = f"{space}row", f"{space}mergeCell"
    value_tag, formula_tag, inline_tag = f"{space}v", f"{space}f", f"{space}is"
    number = 0
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag != row_tag:
            if element.tag == merge_tag:
                grid.merged.append(_block(element.attrib["ref"]))
            continue
        # Rows and cells need not give their places.
        number, column = int(element.get("r", number + 1)), -1
        if element.get("hidden") in _TRUE:
            grid.hidden.add(number)
        for source in element:
            place = source.get("r")
            column = _column(place.rstrip(_DIGITS)) if place else column + 1
            kind, value = source.get("t", "n"), source.findtext(value_tag)
            if kind == "inlineStr" and (inline := source.find(inline_tag)) is not None:
                value = _text(inline, space)
            cell, is_struck = decode(value, kind, source.get("s", "0")) if value else ("", False)
            if (formula := source.find(formula_tag)) is not None:
                is_saved = value or (value == "" and kind == "str")
                cell = grid.result(column, cell if is_saved else None, kind == "n" and value == "0")
                # Only the first cell of an array holds its formula.
                if cell is UNCALCULATED and formula.get("t") == "array":
                    grid.uncalculated.append(_block(formula.attrib["ref"]))
            if cell:
                grid.put(number, column, cell, is_struck)
        element.clear()


@functools.lru_cache(2**14)
def _column(letters: str) -> int:
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise ValueError(letters)
    return functools.reduce(lambda total, letter: total * 26 + ord(letter) - 64, letters, 0) - 1


def _block(reference: str) -> Block:
    corners = re.findall(r"([A-Z]+)\$?(\d+)", reference)
    (left, top), (right, bottom) = corners[0], corners[-1]
    return Block(range(int(top), int(bottom) + 1), range(_column(left), _column(right) + 1))
