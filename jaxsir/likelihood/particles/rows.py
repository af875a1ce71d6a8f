"""Data as a filter takes them: the end of each row, and what was seen there."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxsir.data.observations import NOTHING_OBSERVED, Observations
from jaxsir.models.observed.course import Course
from jaxsir.models.observed.laws import Law
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics.validation import InputError

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """The first `count` rows. Any others are padding.

    Attributes:
        starts, ends, lengths: Each row's span, in time since the start. All three are kept, since
            in single precision one does not follow from the others.
        values: With axes (row, column), and NaN where nothing was seen.
        width: For an outbreak's cases, their resolution. The clock then starts with the first row
            that has a case, and the model's initial state is at some unknown time before.
        closed: If any are, the rows whose firings are counted in the next.
        course: For an outbreak's cases, any changes in beta. Each comes at the start of a row.
        is_pinned: Whether the firings that a row counts all came at its very end.
        is_over: Whether nothing was ever recorded after the last row.
    """

    starts: Any
    ends: Any
    lengths: Any
    values: Any
    count: Any
    width: Any = None
    closed: Any = None
    course: Course | None = None
    is_pinned: bool = field(default=False, metadata=_STATIC)
    is_over: bool = field(default=False, metadata=_STATIC)

    @property
    def is_wide(self) -> bool:
        """Whether the values need double precision, which takes about twice as long."""
        return bool(np.nanmax(np.abs(self.values)) >= 2**24)


def rows_observed(data: Observations, model: ObservedModel) -> Rows:
    """The columns that a model observes. Raises for a value that its law could never give."""
    if not isinstance(data, Observations):
        raise InputError(
            "A model of your own needs data from jaxsir.read_observations or jaxsir.Observations."
        )
    if not model.columns:
        raise InputError(NOTHING_OBSERVED)
    for name, formula in model._form.observations:
        if (values := data.values.get(name)) is None:
            known = ", ".join(data.values)
            raise InputError(f'The model observes "{name}", and the data have only {known}.')
        if isinstance(law := formula.function, Law) and law.name != "Normal":
            for row in np.flatnonzero((values < 0) | (values % 1 > 0)).tolist():
                raise InputError(
                    f'{data._places[row]}: "{name}" is {values[row]:.10g}, but its law, {formula}, '
                    "gives whole numbers from 0. Correct it, leave it blank, or use a Normal law."
                )
        used = set(formula.names) & set(model._form.structure.compartments)
        if (
            data.start == data.times[0]
            and values[0] > 0
            and used
            and used.isdisjoint(model.compartments)
        ):
            raise InputError(
                f'{data._places[0]}: "{name}" counts what happened since the start, which is at '
                "that very time. Give an earlier --start, or leave it out."
            )
    edges = np.append(0, data.times - data.start)
    values = np.stack([data.values[name] for name in model.columns], 1)
    return Rows(edges[:-1], edges[1:], np.diff(edges), values, np.int32(len(values)))
