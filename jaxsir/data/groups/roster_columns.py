"""Reading a roster from the columns of a line list, beside its removal times."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsir.data.cells import MISSING, NEVER, listed, quoted
from jaxsir.data.columns import selection
from jaxsir.data.columns.date_parts import parts_of, times_in
from jaxsir.data.columns.extraction import record_of
from jaxsir.data.columns.missing_times import filled_down
from jaxsir.data.groups.labels import grouping_in, name_of, stated_sizes, unmerged
from jaxsir.data.groups.roster import Membership, Roster
from jaxsir.data.intervals.grid import Grid
from jaxsir.data.intervals.incidence import Incidence, incidence_of
from jaxsir.data.intervals.record import Record
from jaxsir.data.options import NO_COUNTS, OF_A_ROSTER, ReadOptions
from jaxsir.data.tables.table import Field, Table
from jaxsir.data.tables.vocabulary import Meaning, names_a_person, words
from jaxsir.data.times.timestamps import DAY
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted

_ROUTES = ("community", "imports")
_COUNTS = (Meaning.CASES, Meaning.RUNNING_TOTAL)
_PEOPLE = {"pupil", "student", "child", "resident", "passenger", "guest", "worker", "no", "nr"}
_UNKNOWN = re.compile(r"\?+|not (known|recorded|given|stated)", re.IGNORECASE)


def incidence_with_roster(whole: Table, options: ReadOptions) -> Incidence:
    """The cases in a table with one row a person."""
    named = {flag: _found(whole, getattr(options, flag), flag) for flag in OF_A_ROSTER}
    numbers = [field.number for fields in named.values() for field in fields]
    for name, flag in ((options.column, "--column"), (options.count_column, "--count-column")):
        if name and name.casefold() != NO_COUNTS:
            numbers.append(whole.find(name, flag).number)
    for field in (field for field in whole.fields if numbers.count(field.number) > 1):
        raise InputError(f"Column {field} is named twice. Give each column one job.")
    own = {field.number: field for fields in named.values() for field in fields}
    others = [field for field in whole.fields if field.number not in own]
    filled = filled_down(whole._replace(fields=others), options)
    fields = sorted([*filled.fields, *map(unmerged, own.values())], key=lambda field: field.number)
    filled = filled._replace(fields=fields)
    table = selection.selected(filled, options.where)
    rest = [field for field in table.fields if field.number not in own]
    if not rest:
        raise InputError("No column is left for the removal times. Add one.")
    totals = () if options.where else table.totals
    as_people = options.changed(where=())
    # Groups are of people, so only a heading can say that the rows are counts.
    if options.count_column is None and not any(field.meaning in _COUNTS for field in rest):
        as_people = as_people.changed(count_column=NO_COUNTS)
    removed = [field.name for field in rest if words(field.heading) in (["removed"], ["recovered"])]
    if options.column is None and named["infection_column"] and len(removed) == 1:
        as_people = as_people.changed(column=removed[0])
    record = record_of(table._replace(fields=rest, totals=totals), as_people)
    if record.counts is not None:
        raise InputError(
            "Groups and infection times need one row a person, and "
            f"{quoted(record.count_column or '')} holds counts. Give each case a row or, if it has "
            "one, pass --count-column none."
        )
    incidence = incidence_of(record, options)

    timed = np.searchsorted(table.row_numbers, record.row_numbers)
    values = record.times.values
    ill = np.flatnonzero(np.isfinite(values))
    ill = ill[np.argsort(values[ill], kind="stable")]
    order = np.append(timed[ill], np.setdiff1d(np.arange(len(table.row_numbers)), timed[ill]))
    groupings, warnings = _groupings(table, named, order)
    known = None
    for field in named["infection_column"]:
        known = _infection_times(table.only(order), field, record, ill, incidence, options)
        warnings += _on_infection_times(known, incidence)
        known = known[: len(incidence.removal_times)]
    fitted = list(groupings)[: len(named["group"])]
    names, doubts = _names(
        table.only(order), [f for f in rest if f.name != record.column], groupings
    )
    roster, warnings = Roster(names, groupings, fitted, known), warnings + doubts
    if groupings and not options.group_size and options.population is None:
        if not incidence.lists_everyone and len(ill) == len(order):
            warnings.append(
                f"The {len(order):,} rows are taken to be everyone. If they are only the cases, "
                "pass --population N and --group-size COLUMN."
            )
        incidence = incidence._replace(lists_everyone=True)
    return incidence._replace(roster=roster, warnings=(*incidence.warnings, *warnings))


def _found(table: Table, given: tuple[str, ...] | None, name: str) -> list[Field]:
    """A heading may hold commas, so the whole is tried first."""
    flag, headings = f"--{name.replace('_', '-')}", given or ()
    if len(headings) == 1 and not any(field.heading == headings[0] for field in table.fields):
        headings = tuple(part.strip() for part in headings[0].split(","))
    if name == "infection_column" and len(headings) > 1:
        raise InputError(f"{flag} takes one column.")
    return [table.find(heading, flag) for heading in headings]


def _groupings(
    table: Table, named: dict[str, list[Field]], order: np.ndarray
) -> tuple[dict[str, Membership], list[str]]:
    fields, sized = named["group"] + named["check_group"], named["group_size"]
    if sized and len(sized) != len(fields):
        raise InputError(
            f"There are {counted(len(fields), 'grouping')} and {counted(len(sized), 'column')} of "
            "sizes. Give --group-size one for each, in the same order."
        )
    found, warnings = dict[str, Membership](), []
    for place, field in enumerate(map(table.own, fields)):
        if (name := name_of(field.name)) in (*found, *_ROUTES, ""):
            raise InputError(
                f'Column {field} would be the route "{name}", which is taken. Rename it.'
            )
        labels, codes, doubts = grouping = grouping_in(field)
        if not labels:
            raise InputError(f"Column {field} names no group.")
        sizes = np.bincount(codes[codes >= 0])
        if sized:
            _require_in_order(field, sized[place], fields)
            sizes = stated_sizes(table, grouping, sized[place])
            doubts = [
                doubt for doubt in doubts if "no label repeats" not in doubt or sizes.max() < 2
            ]
        found[name] = Membership(labels, codes[order], sizes)
        warnings += doubts + _on_blanks(field, codes)
    return found, warnings


def _require_in_order(field: Field, sizes: Field, fields: list[Field]) -> None:
    named = [each for each in fields if set(words(each.heading)) & set(words(sizes.heading))]
    if named and field.number not in (each.number for each in named):
        raise InputError(
            f"Column {sizes} would be the sizes of {field}. Give --group-size in the order of "
            "--group, and then of --check-group."
        )


def _on_blanks(field: Field, codes: np.ndarray) -> list[str]:
    """A spreadsheet may name each group on its first row alone."""
    rows = np.bincount(codes[codes >= 0])
    is_merged = codes[0] >= 0 and np.mean(rows == 1) >= 0.5 and np.sum(codes < 0) >= len(rows) / 2
    return [
        f"In column {field}, most labels are on one row, and the blanks are taken as no group. If "
        "a blank stands for the label above it, fill it in."
    ] * bool(is_merged)


def _names(
    table: Table, fields: list[Field], groupings: dict[str, Membership]
) -> tuple[list[str], list[str]]:
    """What to call each person, and a warning if one seems to be there twice."""
    places = list(map(table.place, range(len(table.row_numbers))))
    named = [
        field
        for field in map(table.own, fields)
        if (names_a_person(field.heading) or set(words(field.heading)) <= _PEOPLE)
        and all(field.cells)
        and not set(field.levels) <= {"0", "1"}
    ]
    for field in (field for field in named if not field.has_repeats):
        return list(map(str, field.cells)), []
    # People may be numbered within their groups.
    each: list[Any] = [*(f.cells for f in named), *(g.codes for g in groupings.values())]
    seen: dict[Any, str] = {}
    for place, who in zip(places, zip(*each, strict=True), strict=True) if named else ():
        if (earlier := seen.setdefault(who, place)) != place:
            return places, [
                f"{quoted(who[0])} is in both {earlier} and {place}. Each row is counted as a "
                "person, so delete any that repeats another."
            ]
    return places, []


def _infection_times(
    table: Table,
    field: Field,
    record: Record,
    ill: np.ndarray,
    incidence: Incidence,
    options: ReadOptions,
) -> np.ndarray:
    """For all who were ill, which are the first rows of the table."""
    cells, count = table.own(field).cells, len(ill)
    is_blank = [bool(MISSING.fullmatch(cell) or _UNKNOWN.fullmatch(cell)) for cell in cells]
    for row, cell in enumerate(cells):
        if not is_blank[row] and bool(NEVER.fullmatch(cell)) == (row < count):
            fault = "a removal time, but" if row < count else "no removal time, but"
            raise InputError(
                f"{table.place(row)}: this person has {fault} the infection time {quoted(cell)}. "
                f"Correct one or, for a case that is still ill, leave column {field} blank."
            )
    rows = np.flatnonzero(~np.array(is_blank[:count]))
    if not len(rows):
        raise InputError(f"Column {field} gives no case an infection time. Leave it out.")
    # Both are read as one column, so that one order of day and month, and one zone, holds for all.
    both, removals = (
        table.only(np.append(np.arange(count), rows)),
        table.find(record.column or "", ""),
    )
    stacked = replace(removals, cells=removals.cells[:count] + [cells[row] for row in rows])
    both = both._replace(fields=[stacked if f.number == stacked.number else f for f in both.fields])
    try:
        values = times_in(both, parts_of(both, stacked, options), options, False).values
    except InputError as error:
        raise InputError(
            f"{str(error).replace('a removal time', 'a time')} (See column {field}.)"
        ) from None
    unit: Any = 1 if incidence.origin is None else DAY
    if values.dtype.kind != record.times.values.dtype.kind or np.any(
        abs(values[:count] - record.times.values[ill]) / unit > (incidence.resolution or 0) * 0.999
    ):
        raise InputError(
            f"Write the times in column {field} in full, and as those in {removals} are."
        )
    times = values if incidence.origin is None else (values - incidence.origin) / DAY
    is_late = times[count:] > times[rows] if incidence.resolution else times[count:] >= times[rows]
    if is_late.any():
        late = listed(sorted(table.row_numbers[row] for row in rows[is_late]))
        raise InputError(
            f"{table.row_word} {late}: the infection in column {field} is not before the removal "
            f"in {removals}. Correct one, or write any year that is left out."
        )
    known = np.full(count, np.nan)
    known[rows] = times[count:]
    if incidence.resolution:
        grid = Grid(float(incidence.removal_times[0]), incidence.resolution)
        known[rows] = grid.point(grid.intervals(known[rows]))
    return known


def _on_infection_times(known: np.ndarray, incidence: Incidence) -> list[str]:
    removals, doubts = incidence.removal_times, []
    lengths = removals - known[: len(removals)]
    if unused := np.sum(known[len(removals) :] <= (incidence.until or 0)):
        doubts.append(
            f"{counted(int(unused), 'case')} set aside had been infected by --until. That is taken "
            "not to have been known yet."
        )
    if np.isfinite(lengths).any():
        usual = max(np.nanmedian(lengths), incidence.resolution or 0)
        if (longest := np.nanmax(lengths)) > 20 * usual:
            doubts.append(
                f"One case has {longest:.4g} between its infection and its removal, where "
                f"{usual:.4g} is usual. Check for a typing error."
            )
    return doubts
