"""Keeping the rows that `--where` asks for."""

import numpy as np

from jaxsir.data.cells import as_number, flag, listed, quoted
from jaxsir.data.options import Condition
from jaxsir.data.tables.table import Field, Table
from jaxsir.data.tables.vocabulary import folded, words
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted

_ILLNESS = frozenset(["ill", "sick", "case", "infected", "symptomatic", "illness"])
_FINDINGS = frozenset(["result", "test", "lab", "pcr", "classification", "case", "final"])
_NOT_A_CASE = frozenset(["negative", "not a case", "discarded", "excluded", "not ill", "well"])
_NO = frozenset(["no", "n", "false", "0"])


def selected(table: Table, conditions: tuple[Condition, ...]) -> Table:
    """The rows that pass every condition."""
    if not conditions:
        return table
    passes = np.logical_and.reduce([_passing(table, condition) for condition in conditions])
    if not passes.any():
        raise InputError("No row passes every --where. To keep several values, write COLUMN=A,B.")
    return table.only(np.flatnonzero(passes))


def where(field: Field, values: list[str], sign: str = "=") -> str:
    """The flag that keeps the rows with these values."""
    quote = len(values) > 1
    values = ['"' + v.replace('"', '""') + '"' if quote and "," in v else v for v in values]
    return flag("--where", f"{field.name}{sign}{','.join(values)}")


def _passing(table: Table, condition: Condition) -> np.ndarray:
    field = table.find(condition.column, "--where")
    cells = field.levels
    keys = list(map(value_of, cells))
    known, values = set(keys), condition.values
    if condition.whole is not None and value_of(condition.whole) in known:
        values = (condition.whole,)
    unknown = [value for value in values if value_of(value) not in known]
    if unknown and (condition.keeps or len(unknown) == len(values)):
        raise InputError(
            f"No row has {quoted(unknown[0])} in column {field}, which holds "
            f"{listed(list(map(quoted, cells)))}. Name one of those in --where."
        )
    wanted = set(map(value_of, values))
    return np.array([(key in wanted) == condition.keeps for key in keys])[field.codes]


def value_of(cell: str) -> str | float:
    """What two cells share if they mean the same, as "Yes" and "yes" do, or 1 and 1.0."""
    number = as_number(cell) if len(cell) < 16 else None
    return folded(cell).rstrip(".") if number is None else number


def not_ill_warnings(table: Table) -> tuple[str, ...]:
    """A line list may date people who were not cases."""
    for field in table.fields:
        said = set(words(field.heading)) - {"is", "was", "status"}
        is_asked = len(said) == 1 and said <= _ILLNESS
        if 1 < len(field.sample) <= 5 and (is_asked or said <= _FINDINGS) and field.heading:
            for value in (
                c for c in field.sample if c.casefold() in (_NO if is_asked else _NOT_A_CASE)
            ):
                return (
                    f"Column {field} says {quoted(value)} in "
                    f"{counted(field.cells.count(value), 'row')}, and each is counted as a case. "
                    f"To leave them out, pass {where(field, [value], '!=')}.",
                )
    return ()
