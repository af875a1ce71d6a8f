"""A prior as a model file or a flag spells it."""

import math

import jax
import numpyro.distributions as dist

from jaxsir.models.observed.formulas import arithmetic, call_in
from jaxsir.numerics.validation import InputError

FORMS = {
    "Gamma": "shape, rate",
    "LogNormal": "mean of log, sd of log",
    "Normal": "mean, sd",
    "HalfNormal": "sd",
    "Exponential": "rate",
    "Beta": "a, b",
    "Uniform": "low, high",
}


def read_prior(text: str, name: str) -> dist.Distribution | float:
    """The distribution that `text` spells, or the number at which it holds the parameter."""
    where = f"The prior on {name}"
    try:
        return float(text)
    except ValueError:
        family, arguments = call_in(text, FORMS, where)
    expressions = [arithmetic(each, where) for each in arguments]
    if any(each.names for each in expressions):
        raise InputError(f"{where}, {text!r:.80}, may hold only numbers, and no names.")
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        numbers = [float(each()) for each in expressions]
    positive = numbers[family in ("LogNormal", "Normal") :]
    rule = f"its {FORMS[family].split(', ', family.endswith('Normal'))[-1]} above 0"
    if family == "Uniform":
        positive, rule = [numbers[1] - numbers[0]], "its low below its high"
    if not all(map(math.isfinite, numbers)) or min(positive) <= 0:
        raise InputError(f"{where}, {text!r:.80}, must have finite numbers, with {rule}.")
    return getattr(dist, family)(*numbers, validate_args=False)
