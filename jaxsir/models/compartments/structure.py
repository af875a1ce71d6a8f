"""What a compartment model fixes at compilation: its names, changes and rate functions."""

import inspect
import keyword
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.models.compartments.expressions import NAME, Expression, parse
from jaxsir.models.compartments.jumps import Counts
from jaxsir.numerics.validation import InputError, whole_number

LARGEST_CHANGE = 1_000_000
# A rate may use these names, unless the model gives them another meaning.
TIME, PI = "t", "pi"


class Transition(NamedTuple):
    """Something that can happen.

    Attributes:
        change: What it adds to each compartment, as in `{"S": -1, "I": 1}`.
        rate: How often it happens: arithmetic such as `"beta * S * I / N"`, or a JAX function
            whose arguments are named after compartments and parameters. Either may use the
            time `t`.
    """

    change: Mapping[str, int]
    rate: str | Callable[..., Any]


class Rate(NamedTuple):
    """A function, and the names of the values that it takes.

    Attributes:
        is_timed: Whether it depends on the time.
        is_watched: Whether some part of it may leave the range of floats. See `overflow`.
        is_wide: Whether one of its constants does.
    """

    function: Callable[..., Any]
    names: tuple[str, ...]
    is_timed: bool = False
    is_watched: bool = False
    is_wide: bool = False


@dataclass(frozen=True)
class Structure:
    """The last column of `changes` is for the cases so far. Roles are lists of columns.

    The last `tallies` of the compartments hold nobody, and only count a transition's firings.
    """

    compartments: tuple[str, ...]
    transitions: tuple[str, ...]
    changes: tuple[tuple[int, ...], ...]
    rates: tuple[Rate, ...]
    infected: tuple[int, ...]
    infectious: tuple[int, ...]
    removed: tuple[int, ...]
    tallies: int = 0

    @property
    def can_grow(self) -> bool:
        """Whether some transition adds to the total."""
        return any(sum(change[: -1 - self.tallies]) > 0 for change in self.changes)

    @property
    def is_timed(self) -> bool:
        """Whether some rate depends on the time."""
        return any(rate.is_timed for rate in self.rates)

    def after(self, counts: Counts, kind: Array) -> Counts:
        """The counts after a transition of this kind, or of none if it is -1."""
        return tuple(
            reduce(
                lambda moved, by: jnp.where(kind == by[0], count + by[1], moved),
                [(place, by) for place, by in enumerate(column) if by],
                count,
            )
            for count, column in zip(counts, zip(*self.changes, strict=True), strict=True)
        )


def structure_of(
    compartments: Collection[str],
    transitions: Mapping[str, Any],
    parameters: Collection[str],
    roles: Mapping[str, Any],
) -> Structure:
    """Check a user's description of a model, and put it in order."""
    _check_names(compartments, parameters)
    names = tuple(compartments)
    infected = _columns(roles["infected"], "infected", names, range(len(names)))
    changes, rates = [], []
    for label, transition in transitions.items():
        try:
            change, rate = transition
        except (TypeError, ValueError):
            raise InputError(f'Transition "{label}" needs a change and a rate.') from None
        row = _change(label, change, names)
        changes.append((*row, max(0, sum(row[column] for column in infected))))
        rates.append(_rate(label, rate, (*names, *parameters)))
    infectious = _columns(roles["infectious"], "infectious", names, infected)
    removed = _columns(roles["removed"], "removed", names, ())
    if not infected or not infectious or set(infectious) - set(infected):
        raise InputError("infectious must name one or more of the infected compartments.")
    if set(removed) & set(infected):
        raise InputError("A compartment cannot be both infected and removed.")
    return Structure(
        names, tuple(transitions), tuple(changes), tuple(rates), infected, infectious, removed
    )


def _check_names(compartments: Collection[str], parameters: Collection[str]) -> None:
    for name in (*compartments, *parameters):
        is_name = isinstance(name, str) and NAME.fullmatch(name) and name.isidentifier()
        if not is_name or (name in compartments and keyword.iskeyword(name)):
            raise InputError(
                f"{name!r:.60} cannot be a name. Start with a letter, go on with letters, digits "
                "or _, and for a compartment avoid Python's keywords."
            )
        if name in compartments and name in parameters:
            raise InputError(f'"{name}" is both a compartment and a parameter. Rename one.')


def _require_known(name: Any, known: tuple[str, ...], where: str, kind: str) -> None:
    if name not in known:
        raise InputError(f"{where} uses {name!r:.60}, which is no {kind}: {', '.join(known)}.")


def _columns(
    given: Any, role: str, names: tuple[str, ...], usual: Iterable[int]
) -> tuple[int, ...]:
    if given is None:
        return tuple(usual)
    listed = list(given) if isinstance(given, list | tuple) else [given]
    for name in listed:
        _require_known(name, names, role, "compartment")
    return tuple(sorted({names.index(name) for name in listed}))


def _change(label: str, change: Any, names: tuple[str, ...]) -> list[int]:
    where = f'The change of "{label}"'
    if not isinstance(change, Mapping):
        raise InputError(f"{where} must give a number for each compartment that it changes.")
    for name in change:
        _require_known(name, names, where, "compartment")
    row = [
        whole_number(change.get(name, 0), f"{where} to {name}", -LARGEST_CHANGE, LARGEST_CHANGE)
        for name in names
    ]
    if not any(row):
        raise InputError(f"{where} is nothing. Give one, or leave the transition out.")
    return row


def _rate(label: str, rate: Any, known: tuple[str, ...]) -> Rate:
    where = f'The rate of "{label}"'
    if isinstance(rate, int | float) and not isinstance(rate, bool):
        if abs(rate) > sys.float_info.max:
            raise InputError(f"{where} must be finite.")
        return Rate(Expression((float(rate),), (), str(rate)), ())
    if isinstance(rate, str | Expression):
        expression = parse(rate) if isinstance(rate, str) else rate
        result = Rate(expression, expression.names)
    elif callable(rate):
        arguments = inspect.signature(rate).parameters.values()
        wanted = (each for each in arguments if each.name in known or each.default is each.empty)
        result = Rate(rate, tuple(each.name for each in wanted))
    else:
        raise InputError(f'{where} must be arithmetic, such as "gamma * I", or a function.')
    for name in result.names:
        if name not in (TIME, PI, *known):
            raise InputError(
                f"{where} uses {name!r:.60}, which is no compartment or parameter: "
                f"{', '.join(known)}. Give it a value or, in a model to fit, a prior."
            )
    return result._replace(is_timed=TIME in result.names and TIME not in known)


@cache
def events_left(changes: tuple[tuple[int, ...], ...]) -> np.ndarray | None:
    """A bound on the events that each compartment's members have left, if the model must end.

    It must if there are weights, none negative, whose total every transition lowers by 1 or more.
    """
    from scipy.optimize import linprog  # noqa: PLC0415  (slow to import)

    matrix = np.array(changes)[:, :-1]
    found = linprog(np.ones(matrix.shape[1]), matrix, -np.ones(len(matrix)))
    return found.x if found.success else None
