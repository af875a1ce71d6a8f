"""Arithmetic written as text. It is parsed into a tree, and never run as Python."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax.numpy as jnp

from jaxsir.numerics.checks import InputError

NAME = re.compile(r"[^\W\d_]\w*")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|(\*\*|[-+*/^(),]))")
_MOST_TOKENS = 500
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    ("abs", 1): jnp.abs,
    ("exp", 1): jnp.exp,
    ("log", 1): jnp.log,
    ("sqrt", 1): jnp.sqrt,
    ("min", 2): jnp.minimum,
    ("max", 2): jnp.maximum,
}
_ALLOWED = "numbers, names, + - * / ^, brackets, abs, exp, log, sqrt, min(a, b) and max(a, b)"

# A number, a name, or a function followed by its operands.
Tree = Any


@dataclass(frozen=True)
class Expression:
    """A function of named values. Two with the same text are equal."""

    tree: Tree
    names: tuple[str, ...]
    text: str

    def __call__(self, **values: Any) -> Any:
        return _value(self.tree, values)


def _value(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    function, *operands = tree
    return function(*(_value(operand, values) for operand in operands))


@lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    """The expression in `text`. Raises for anything but plain arithmetic."""
    words: list[Any] = []
    parts, place, end = [], 0, len(text.rstrip())
    while place < end:
        if (token := _TOKEN.match(text, place)) is None:
            raise _refusal(text, f"{text[place:].lstrip()[0]!r} is not allowed")
        place, symbol = token.end(), token[3]
        if symbol is None:
            # Python's parser sees only stand-ins, so a name such as lambda is as good as any.
            words.append(token["name"] or float(token["number"]))
        parts.append(f"_{len(words) - 1}" if symbol is None else symbol.replace("^", "**"))
    if len(parts) > _MOST_TOKENS:
        raise _refusal(text, f"it has more than {_MOST_TOKENS} parts")
    names: dict[str, None] = {}

    def converted(node: ast.expr) -> Tree:
        match node:
            case ast.Name(label):
                if isinstance(word := words[int(label[1:])], str):
                    names[word] = None
                return word
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], converted(left), converted(right)
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)], converted(operand)
            case ast.Call(ast.Name(label), operands, []):
                if function := _FUNCTIONS.get((name := words[int(label[1:])], len(operands))):
                    return function, *map(converted, operands)
                raise _refusal(text, f"there is no function {name} of {len(operands)} value(s)")
        raise SyntaxError

    try:
        tree = converted(ast.parse(" ".join(parts), mode="eval").body)
    except (RecursionError, SyntaxError):
        raise _refusal(text, "an operator, a value or a bracket is out of place") from None
    return Expression(tree, tuple(names), text)


def _refusal(text: str, cause: str) -> InputError:
    return InputError(f"The rate {text!r:.80} cannot be read: {cause}. Use {_ALLOWED}.")
