"""Options defined once, as a dataclass, for a function's keywords and a command's flags."""

import inspect
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Flag(NamedTuple):
    """How an option is typed on the command line, where it has this `type`."""

    type: Any
    metavar: str
    help: str


def option(default: Any, *flag: Any) -> Any:
    """A field that is also a flag, given as the arguments of `Flag`."""
    return field(default=default, metadata={"flag": Flag(*flag)})


def taking(options: type, *, without: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Show a function's closing `**keywords` as the fields of `options`, in `help` and the like."""

    def signed(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = [
            p for p in inspect.signature(options).parameters.values() if p.name not in without
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        return function

    return signed
