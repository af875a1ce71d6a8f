"""Refusing, before anything is compiled, a prior under which the model makes no sense.

Each unknown is put at the ends of its range in turn, with the others at their medians. This finds
the usual mistakes and not all, so the filter also reports any rate that fails as it runs.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsir.models.compartments.structure import PI
from jaxsir.models.observed.laws import FORMS, Law
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.periods import support
from jaxsir.models.sir import LARGEST_POPULATION
from jaxsir.numerics.validation import InputError

_DRAWS, _FAR = 1_001, 1e9
_WHOLE = "In Binomial(n, p), n must be a count, or in round()"
_RANGES = {
    "mean": (0, np.inf),
    "n": (0, np.inf),
    "p": (0, 1),
    "size": (0, np.inf),
    "sd": (0, np.inf),
}


def require_sound(model: ObservedModel, times: np.ndarray) -> None:
    """Raise if the priors allow an impossible count, rate or law at these times since the start."""
    for name in (name for name in model._space.names if name not in model._used):
        raise InputError(
            f"{name} has a prior, but nothing uses it. Check its spelling, or delete it."
        )
    with jax.enable_x64(True):
        drawn = model._space.sample(_DRAWS)
        middle = {name: np.median(values) for name, values in drawn.items()}
        known = model._all(middle)
        counts = _possible_counts(model, known, middle)
        # Far in a tail, a count that is impossible only gives the data no chance.
        for name, values in drawn.items():
            for end in (values.min(), values.max()):
                _possible_counts(model, model._all(middle | {name: end}), {name: end})
        state = np.maximum([counts.get(name, 0) for name in model._form.structure.compartments], 1)
        moments = np.unique(np.quantile(np.append(0, times), np.linspace(0, 1, 9), method="lower"))
        # What fails whatever the parameters is the fault of this made-up state.
        usual = set(_faults(model, known, state, moments))
        for name, law in model.priors.items():
            for end in np.clip(np.asarray(support.bounds(law), float), -_FAR, _FAR):
                there = model._all(middle | {name: end + 1e-9 * np.sign(middle[name] - end)})
                for fault in sorted(set(_faults(model, there, state, moments)) - usual):
                    way = "below" if end < middle[name] else "above"
                    raise InputError(
                        f"The prior on {name}, {model._space.in_words()[name]}, allows values far "
                        f"enough {way} its middle that {fault}. Give it a prior with the right "
                        "range, such as a Gamma or LogNormal for a rate, or a Beta for a chance."
                    )
        for fault in sorted(fault for fault in usual if fault.endswith(_WHOLE)):
            raise InputError(f"{fault[0].upper()}{fault[1:]}.")
        first = np.array([counts.get(name, 0) for name in model._form.structure.compartments])
        for fault in sorted(usual & set(_faults(model, known, first, moments, is_start=True))):
            raise InputError(f"At the start, {fault}{_given(middle)}. Check its values and priors.")


def _possible_counts(model: ObservedModel, known: Any, values: dict[str, Any]) -> dict[str, float]:
    counts = {name: float(count) for name, count in model._counts(known).items()}
    for name, formula in model._form.initial:
        if not (0 <= (count := counts[name]) <= LARGEST_POPULATION and count.is_integer()):
            hint = f' Write "round({formula.text})".' * (0 < count < LARGEST_POPULATION)
            raise InputError(
                f"{name} must start at a whole number from 0 to {LARGEST_POPULATION:,}, but is "
                f"{count:.10g}{_given(values)}.{hint * bool(formula.names and formula.text)}"
            )
    return counts


def _given(values: dict[str, Any]) -> str:
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    return f" when {listed}" * bool(values)


def _faults(
    model: ObservedModel, known: Any, state: np.ndarray, times: np.ndarray, is_start: bool = False
) -> Iterator[str]:
    structure = model._form.structure
    for time in times[: 1 if is_start or not structure.is_timed else None]:
        values = {PI: math.pi} | model._named(known, state, time)
        each = zip(structure.transitions, structure.rates, structure.changes, strict=True)
        for label, rate, change in each:
            is_possible = np.all(state + change[:-1] >= 0)
            if is_possible and rate.function(**{name: values[name] for name in rate.names}) < 0:
                yield f'the rate of "{label}" is negative'
        for column, formula in model._form.observations:
            if isinstance(law := formula.function, Law):
                for role, argument in zip(FORMS[law.name].split(", "), law.arguments, strict=True):
                    low, high = _RANGES.get(role, (-np.inf, np.inf))
                    value = argument(**values)
                    if role == "n" and value % 1 > 0:
                        yield f'the n in the law of "{column}" is not whole. {_WHOLE}'
                    if (law.name, role) != ("Normal", "mean") and (value < low or value > high):
                        side = "negative" if value < low else f"above {high}"
                        yield f'the {role} in the law of "{column}" is {side}'
