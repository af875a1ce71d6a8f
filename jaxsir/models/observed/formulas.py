"""Functions of named values, other than rates: initial counts, derived quantities and laws."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from jaxsir.models.compartments.expressions import Expression, parse
from jaxsir.numerics.validation import InputError, one_number

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)


class Formula(NamedTuple):
    """A function, and the names of the values that it takes."""

    function: Callable[..., Any]
    names: tuple[str, ...]

    def of(self, values: Mapping[str, Any]) -> Any:
        """Its value, given at least those."""
        return self.function(**{name: values[name] for name in self.names})

    @property
    def text(self) -> str | None:
        """How it was written, or None for a Python function."""
        return getattr(self.function, "text", None)

    def __str__(self) -> str:
        return self.text or f"a function of {', '.join(self.names) or 'nothing'}"


def arithmetic(text: str, where: str) -> Expression:
    """The expression in `text`. `where` starts any refusal."""
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{where},{str(error).removeprefix('The rate')}") from None


def formula_of(given: Any, known: Collection[str], where: str) -> Formula:
    """From a number, arithmetic, or a function whose arguments are named after what it uses."""
    if isinstance(given, str):
        given = arithmetic(given, where)
    elif not callable(given):
        number = float(one_number(given, where))
        given = Expression((number,), (), f"{number:.17g}")
    if (names := getattr(given, "names", None)) is None:
        arguments = inspect.signature(given).parameters.values()
        names = tuple(a.name for a in arguments if a.name in known or a.default is a.empty)
    for name in names:
        if name not in known:
            raise InputError(
                f"{where} uses {name!r:.60}, which has neither a value nor a prior. Here it may "
                f"use only {', '.join(known)}."
            )
    return Formula(given, names)


def call_in(text: str, forms: Mapping[str, str], where: str) -> tuple[str, list[str]]:
    """The name and the arguments in text such as "Gamma(2, 3)", which must be one of `forms`."""
    listed = ", ".join(f"{name}({arguments})" for name, arguments in forms.items())
    refusal = InputError(f"{where} is {text!r:.80}, but must be one of {listed}.")
    if (call := _CALL.fullmatch(text)) is None:
        raise refusal
    arguments, depth = [""], 0
    for character in call[2]:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            raise refusal
        if character == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += character
    name = {name.casefold(): name for name in forms}.get(call[1].casefold())
    if name is None or len(arguments) != len(forms[name].split(",")):
        raise refusal
    return name, arguments
