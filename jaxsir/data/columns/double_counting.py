"""Stacked series that must not be added: sums of the others, or things that are not cases."""

import re

import numpy as np

from jaxsir.data.cells import flag, listed, quoted
from jaxsir.data.columns.selection import where
from jaxsir.data.columns.wide import NAMED_COLUMNS
from jaxsir.data.options import ReadOptions
from jaxsir.data.tables.table import Field, Table
from jaxsir.data.tables.vocabulary import says_not_cases, says_running
from jaxsir.numerics.validation import InputError

_WHOLE = re.compile(
    r"(grand )?totals?|all( [^\W\d]+s| people)?|both( sexes)?|overall|national|world(wide)?|global"
    r"|totale|totaal|gesamt|insgesamt",
    re.IGNORECASE,
)
_MOST_COMPARED = 2_000_000


def check_sum(
    table: Table, labels: list[Field], when: np.ndarray, counts: np.ndarray, options: ReadOptions
) -> None:
    """Raise if the values of any of `labels` cannot be added, unless `--where` has named them."""
    chosen = [table.find(each.column, "--where").number for each in options.where if each.keeps]
    at_once = np.bincount(when).max()
    for field in labels:
        if field.number in chosen or not 1 < len(field.levels) <= 2 * at_once:
            continue
        cases = [value for value in field.levels if not says_not_cases(value)] or field.levels
        cases = [value for value in cases if not says_running(value)] or cases
        if len(cases) < len(field.levels):
            raise InputError(
                f"The rows are of {listed(list(map(quoted, field.levels)))}, which do not all "
                f"count the same thing. Name those to take, as in {_only(field, cases[:1])}."
            )
        if sums := _sums(field, when, np.nan_to_num(counts)):
            cure = _only(field, sums) if len(sums) == 1 else where(field, sums, "!=")
            raise InputError(
                f"The rows of {listed(list(map(quoted, sums)))} seem to sum others, so adding all "
                f"would count cases twice. Name those to take, as in {cure}."
            )


def _only(field: Field, values: list[str]) -> str:
    is_columns = field.heading == NAMED_COLUMNS
    return flag("--count-column", ",".join(values)) if is_columns else where(field, values)


def _sums(field: Field, when: np.ndarray, counts: np.ndarray) -> list[str]:
    """The values that are called a sum, or that equal all the others or a run of them beside it."""
    values, times = field.levels, when.max() + 1
    if named := list(filter(_WHOLE.fullmatch, values)):
        return named[:1]
    if len(values) < 3 or len(values) * times > _MOST_COMPARED:
        return []
    each = np.bincount(field.codes * times + when, counts, len(values) * times).reshape(-1, times)
    before = np.cumsum(np.vstack([np.zeros(times), each]), 0)
    totals, found = before.sum(1), []
    for code in np.flatnonzero(np.count_nonzero(each, 1) > 1).tolist():
        own = each[code]
        if np.array_equal(2 * own, before[-1]):
            return [values[code]]
        # A pivot table puts each subtotal above its parts, or below them.
        for edge, sign in ((code + 1, 1), (code, -1)):
            ends = np.flatnonzero(totals == totals[edge] + sign * own.sum()).tolist()
            runs = (before[end] - before[edge] for end in ends if abs(end - edge) > 1)
            if own.sum() > 4 and any(np.array_equal(sign * run, own) for run in runs):
                found.append(values[code])
    return list(dict.fromkeys(found))
