"""Arithmetic written as text. It is parsed, and never run as Python."""

import ast
import math
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache, lru_cache, reduce
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp

from jaxsir.numerics.validation import InputError

NAME = re.compile(r"[^\W\d_]\w*")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SYMBOL = r"\*\*|[<>=!]=|[-+*/^(),<>]"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|({_SYMBOL}))")
_MOST_TOKENS, _MOST_DEPTH = 500, 150
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
    ast.Eq: jnp.equal,
    ast.NotEq: jnp.not_equal,
}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    ("abs", 1): jnp.abs,
    ("exp", 1): jnp.exp,
    ("log", 1): jnp.log,
    ("sqrt", 1): jnp.sqrt,
    ("sin", 1): jnp.sin,
    ("cos", 1): jnp.cos,
    ("round", 1): jnp.round,
    ("min", 2): jnp.minimum,
    ("max", 2): jnp.maximum,
}
_ALLOWED = (
    "numbers, names, + - * / ^, < <= > >= == !=, brackets, abs, exp, log, sqrt, sin, cos, round, "
    "min(a, b) and max(a, b)"
)


@dataclass(frozen=True)
class Expression:
    """A function of named values. Two with the same text are equal.

    Attributes:
        steps: Numbers, names, and pairs of a function and how many of the last values it takes.
            They are flat, so that no depth of nesting meets Python's limit on recursion.
    """

    steps: tuple[Any, ...]
    names: tuple[str, ...]
    text: str

    def __call__(self, /, **values: Any) -> Any:
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, tuple):
                function, count = step
                stack[-count:] = [function(*stack[-count:])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX's functions cannot be pickled.
        return parse, (self.text,)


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
            words.append(token["name"] or _number(token["number"], text))
        parts.append(f"_{len(words) - 1}" if symbol is None else symbol.replace("^", "**"))
    if len(parts) > _MOST_TOKENS:
        raise _refusal(text, f"it has more than {_MOST_TOKENS} parts")
    if max(accumulate((part == "(") - (part == ")") for part in parts), default=0) > _MOST_DEPTH:
        raise _refusal(text, f"its brackets are more than {_MOST_DEPTH} deep")

    def is_word(node: ast.expr, word: Any) -> bool:
        return isinstance(node, ast.Name) and words[int(node.id[1:])] == word

    def opened(node: ast.expr) -> tuple[Any, list[ast.expr]]:
        match node:
            # A small chance, written as 1 less a number near 1, would round to 0.
            case ast.BinOp(one, ast.Sub(), ast.Call(name, [power], [])) if is_word(
                one, 1
            ) and is_word(name, "exp"):
                return _one_less_exp, [power]
            case ast.BinOp(
                one, ast.Sub(), ast.BinOp(ast.BinOp(other, ast.Sub(), chance), ast.Pow(), times)
            ) if is_word(one, 1) and is_word(other, 1):
                return _chance_of_any, [chance, times]
            case ast.Name(label):
                return words[int(label[1:])], []
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)], [operand]
            case ast.Compare(first, signs, rest):
                return _comparison(*map(type, signs)), [first, *rest]
            case ast.Call(ast.Name(label), operands, []):
                if function := _FUNCTIONS.get((word := words[int(label[1:])], len(operands))):
                    return function, operands
                raise _refusal(text, f"there is no function {word} of {len(operands)} value(s)")
        raise SyntaxError

    steps = []
    try:
        waiting = [ast.parse(" ".join(parts), mode="eval").body]
        while waiting:
            step, operands = opened(waiting.pop())
            steps.append((step, len(operands)) if operands else step)
            waiting += operands
    except SyntaxError:
        raise _refusal(text, "an operator, a value or a bracket is out of place") from None
    except (MemoryError, RecursionError):
        raise _refusal(text, "it is nested too deeply") from None
    names = dict.fromkeys(step for step in reversed(steps) if isinstance(step, str))
    return Expression(tuple(reversed(steps)), tuple(names), text)


@cache
def _comparison(*signs: type) -> Callable[..., Any]:
    """1 if all of a chain such as `5 <= t < 9` holds, and 0 if not. An undefined part spoils it."""

    def compare(*values: Any) -> Any:
        holds = (_COMPARISONS[s](*pair) for s, pair in zip(signs, pairwise(values), strict=True))
        is_undefined = reduce(jnp.logical_or, map(jnp.isnan, values))
        return jnp.where(is_undefined, jnp.nan, reduce(jnp.logical_and, holds).astype(float))

    return compare


def _one_less_exp(power: Any) -> Any:
    return -jnp.expm1(power)


def _chance_of_any(chance: Any, times: Any) -> Any:
    """1 - (1 - chance)^times."""
    is_small = jnp.abs(chance) < 0.5
    small = -jnp.expm1(times * jnp.log1p(-jnp.where(is_small, chance, 0.0)))
    return jnp.where(is_small, small, 1 - jnp.power(1 - chance, times))


def _number(digits: str, text: str) -> float:
    number = float(digits)
    if Decimal(digits.lower().partition("e")[0]) and not sys.float_info.min <= number < math.inf:
        raise _refusal(text, f"{digits:.20} is beyond 64-bit numbers, so write it as a power of 10")
    return number


def _refusal(text: str, cause: str) -> InputError:
    return InputError(f"The rate {text!r:.80} cannot be read: {cause}. Use {_ALLOWED}.")
