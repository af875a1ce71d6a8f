"""Describing a model: in Python, in text and in a file."""

import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsir
from jaxsir import CompartmentModel, MarkovChain, Transition
from jaxsir.models.compartments.expressions import parse
from jaxsir.numerics.validation import InputError

pytestmark = pytest.mark.compile_bound

FILE = """
infected = "I"
initial = { S = 99, I = 1 }
parameters = { lambda = 2, N = 100 }
[transitions.infection]
change = { S = -1, I = 1 }
rate = "lambda * S * I / N"
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 ^ 2 / x", 10),
        ("-x ** 2 + 2 ^ 3 ^ 2", 508),
        ("8 / x / x - 1 - .5e1", -4),
        ("max(exp(log(x)), sqrt(9)) * min(abs(-x), 007)", 6),
        ("\n(x\t+ 1)\n", 3),
        ("9 ^ 9 ^ 9 ^ 9", math.inf),
    ],
)
def test_arithmetic_has_its_usual_meaning(text, value):
    assert float(parse(text)(x=2.0)) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "open(x)",
        "x[0]",
        "x if x else x",
        "2 x",
        "(x, x)",
        "exp(*x)",
        "",
    ],
)
def test_nothing_but_arithmetic_is_read(text):
    with pytest.raises(ValueError, match="cannot be read"):
        parse(text)


@given(st.lists(st.sampled_from([*"x1.e+-*/^(), _'", "max", "exp", "lambda", "²"])).map("".join))
def test_any_text_gives_an_expression_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        expression = parse(text)
        assert (
            math.prod(getattr(expression(**dict.fromkeys(expression.names, 1.0)), "shape", ())) == 1
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": {"x": -1}}, "x must start at a whole number"),
        ({"initial": {"x": 2e9}}, "at most 1,000,000,000"),
        ({"initial": {"x": 1, "two words": 1}}, "cannot be a name"),
        ({"parameters": {"x": 1}}, "both a compartment and a parameter"),
        ({"parameters": {"k": math.nan}}, "k must be finite"),
        ({"transitions": {}}, "transitions must be a dict"),
        ({"transitions": {"a": Transition({"y": 1}, 1)}}, "uses 'y', which is no compartment"),
        ({"transitions": {"a": Transition({"x": 0.5}, 1)}}, "whole number"),
        ({"transitions": {"a": Transition({"x": 0}, 1)}}, "is nothing"),
        ({"transitions": {"a": Transition({"x": 1}, lambda k: k)}}, "uses 'k'"),
        ({"infected": "y"}, "infected uses 'y'"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        CompartmentModel(**{"initial": {"x": 1}, "transitions": {"a": ({"x": -1}, "x")}} | options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 1]],), "square matrix"),
        (([[0, -1], [1, 0]],), "off the diagonal"),
        (([[0.5, 0.5], [0.1, 0.9]],), "diagonal entry must be 0"),
        (([[0, 1], [1, 0]], 2), "state from 0 to 1"),
    ],
)
def test_a_bad_rate_matrix_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        MarkovChain(*arguments)


def test_a_file_gives_its_model_even_as_windows_saves_it(tmp_path):
    (path := tmp_path / "si.toml").write_text(FILE, encoding="utf-8-sig", newline="\r\n")
    model = jaxsir.read_model(path)
    assert (model.compartments, model.transitions) == (("S", "I"), ("infection",))
    assert float(model._rates(model._start())[0]) == pytest.approx(1.98)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("infected =", "infceted =", 'no key "infceted"'),
        ("rate =", "speed =", "keys change and rate"),
        ("S = 99", "S = [99, 98]", "S must be one number"),
        ("/ N", "/ M", "uses 'M'"),
        ("/ N", "+ __import__('os').getpid()", "cannot be read"),
        ("]", "", "not valid TOML"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(old, new, cause, tmp_path):
    (path := tmp_path / "si.toml").write_text(FILE.replace(old, new))
    with pytest.raises(ValueError, match=f"si.toml: .*{cause}"):
        jaxsir.read_model(path)
