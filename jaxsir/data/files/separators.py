"""Finding what separates the cells of a text file."""

import re

from jaxsir.data.cells import tidy
from jaxsir.data.tables.table import VALUES, Kind, kind_of, spread
from jaxsir.data.tables.vocabulary import Meaning, meaning

NONE = "\x00"
SPACE = " "
_MARKS = ("\t", ";", "|", ",", SPACE)
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
_PHRASE = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+(?: \S+)*')
_GAP = re.compile(r"\S(?! \S)\s+\S")
_DECIMAL_LIST_ROW = re.compile(r"[+-]?\d+(,\d+(e[+-]?\d+)?)?|inf|na", re.IGNORECASE)
_MOST_WORDS_IN_A_DATE = 7
_LONGEST_JUDGED = 2_000


def find_separator(lines: list[str], date_format: str | None) -> str:
    """The separator that uncovers numbers or dates in the most rows, or `NONE` for a list."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:_LONGEST_JUDGED] for line in spread(filled)]
    lone = [line for line in sample if _is_one_value(line, date_format)]
    others = [line for line in sample if line not in lone]
    scores = {
        mark: sum(_uncovers_value(line, mark, date_format) for line in others) for mark in _MARKS
    }
    best = max(scores.values())
    if not best:
        common = (m for m in _MARKS[:-1] if sum(m in line for line in others) > len(sample) / 2)
        return next(common, NONE)
    mark = next(mark for mark in _MARKS if scores[mark] >= best / 2)
    if len(lone) >= best and (mark == SPACE or any(mark in line for line in lone)):
        return NONE
    if mark == "," and _is_list_with_decimal_commas(filled):
        return NONE
    return SPACE if mark == "," and _is_spaced_with_decimal_commas(filled) else mark


def split_at_spaces(lines: list[str], date_format: str | None) -> list[list[str]]:
    """Cells set apart by white space. In aligned columns, a single space may lie inside a cell."""
    sample = spread([line for line in lines if line.strip()])
    by_phrase = [_PHRASE.findall(line) for line in sample]
    width = len(by_phrase[-1])
    # A quoted cell ends a phrase too, so only a wider gap shows that the columns are aligned.
    has_gaps = any(_GAP.search(_QUOTED.sub("x", line)) for line in sample)
    is_aligned = has_gaps and width > 1
    is_aligned &= sum(len(cells) == width for cells in by_phrase) > len(sample) / 2
    hides_numbers = any(
        re.fullmatch(r"[\d.,+-]+( ([\d.,+-]+|inf))+", cell, re.IGNORECASE)
        for cells in by_phrase
        for cell in cells
    )
    if is_aligned and not hides_numbers:
        # A header that is wider than its numbers may have single spaces between its cells.
        split = [_PHRASE.findall(line) for line in lines]
        split = [
            words if len(cells) != width and len(words := _WORD.findall(line)) == width else cells
            for line, cells in zip(lines, split, strict=True)
        ]
    else:
        split = [_WORD.findall(line) if '"' in line else line.split() for line in lines]
        if any(_with_dates_joined(words, date_format) != words for words in spread(split)):
            split = [_with_dates_joined(words, date_format) for words in split]
    quoted = ('"' in line for line in lines)
    return [
        list(map(_unquoted, cells)) if q else cells for cells, q in zip(split, quoted, strict=True)
    ]


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _with_dates_joined(words: list[str], date_format: str | None) -> list[str]:
    """Make one cell of "3 April 2021" or "2021-04-03 14:30". Three bare numbers stay apart."""
    cells, start = [], 0
    while start < len(words):
        ends = range(min(len(words), start + _MOST_WORDS_IN_A_DATE), start + 1, -1)
        phrases = ((end, " ".join(words[start:end])) for end in ends)
        end, cell = next(
            (
                (end, phrase)
                for end, phrase in phrases
                if re.search(r"[^\d ]", phrase) and _is_whole_date(phrase, date_format)
            ),
            (start + 1, words[start]),
        )
        cells.append(cell)
        start = end
    return cells


def _is_whole_date(text: str, date_format: str | None) -> bool:
    """Whether text is one date. "3 April 12" could as well be a day and its count."""
    has_year = date_format is not None or re.search(r"\d{4}", text)
    return bool(has_year) and kind_of(text, date_format) is Kind.DATE


def _is_one_value(line: str, date_format: str | None) -> bool:
    if re.search(r"[\t;|]", line) or re.fullmatch(r"[\d\s]+\s\d+", line.strip()):
        return False
    cell = tidy(_unquoted(line.strip()))
    kind = kind_of(cell, date_format)
    if kind is Kind.DATE:
        return not re.search(r",\S|,$", cell) and (
            "," not in cell or _is_whole_date(cell, date_format)
        )
    has_marks = re.search(r"[, ]", _QUOTED.sub("", line.strip()))
    return kind in VALUES and not (has_marks and (kind is Kind.NUMBER or "," in cell))


def _uncovers_value(line: str, mark: str, date_format: str | None) -> bool:
    if mark == SPACE:
        cells = _WORD.findall(line)
    else:
        cells = _QUOTED.sub(lambda quote: quote[0].replace(mark, " "), line).split(mark)
    kinds = (kind_of(tidy(_unquoted(cell.strip())), date_format) for cell in cells)
    return len(cells) > 1 and any(kind in VALUES for kind in kinds)


def _is_list_with_decimal_commas(lines: list[str]) -> bool:
    """Whether rows such as 2,5 lie under one heading, and cannot be a label and a time."""
    start = next((i for i, line in enumerate(lines[:100]) if _DECIMAL_LIST_ROW.fullmatch(line)), 0)
    rows, heading = lines[start:], lines[start - 1]
    if not start or "," in heading or not all(map(_DECIMAL_LIST_ROW.fullmatch, rows)):
        return False
    whole_parts = [row.partition(",")[0] for row in rows]
    is_table = all("," in row for row in rows) and len(set(whole_parts)) == len(rows)
    is_heading = meaning(heading) in (Meaning.TIME, Meaning.EVENT) and len(heading.split()) <= 3
    return is_heading and not is_table


def _is_spaced_with_decimal_commas(lines: list[str]) -> bool:
    """Whether rows such as "Ann 2,5" have the width of a row that has no comma."""
    with_comma = spread([line for line in spread(lines, 20_000) if "," in line])
    widths = {len(line.split()) for line in with_comma}
    return (
        len(widths) == 1
        and min(widths) > 1
        and not any(re.search(r"(?<!\d),|,(?!\d+(\s|$))", line) for line in with_comma)
        and any("," not in line and len(line.split()) in widths for line in lines)
    )
