"""NumPyro distributions as JSON: a class name, and the arguments that build it.

Constructors are NumPyro's public interface, so this outlasts a pickle. Building from it runs no
code but NumPyro's distributions and transforms.
"""

import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxsir.models.periods import support

# Constructors that keep an argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "_inv"}
# `laws` finds a support from the parts, so what was declared is not needed.
_LEFT_OUT = ("self", "validate_args", "domain", "support")
_MODULES = dist, dist.transforms, dist.truncated, dist.discrete
# How NumPyro refuses arguments.
FAILURES = AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError


def to_json(law: dist.Distribution) -> dict[str, Any] | None:
    """The description, or None if there is none that gives the same distribution back."""
    try:
        description = _described(law)
        again = from_json(description)

        @jax.jit
        def densities() -> list[jax.Array]:
            points = law.sample(jax.random.key(0), (32,))
            return [support.log_density(each, points) for each in (again, law)]

        found, given = densities()
        is_same = np.allclose(found, given, rtol=1e-4, atol=1e-4)
    except FAILURES:
        return None
    return description if is_same else None


def from_json(description: Any) -> Any:
    """The distribution, or the part of one, that is described."""
    if isinstance(description, dict):
        arguments = {name: from_json(value) for name, value in description["arguments"].items()}
        kind = _class_named(description["class"])
        unchecked = {"validate_args": False} if issubclass(kind, dist.Distribution) else {}
        if kind is dist.MixtureGeneral:
            # Parts with different kinds of support are refused unless one is declared.
            arguments["support"] = dist.constraints.positive
        return kind(**arguments, **unchecked)
    if isinstance(description, list):
        is_numeric = not any(isinstance(entry, dict) for entry in description)
        return np.array(description) if is_numeric else [from_json(entry) for entry in description]
    return description


def _class_named(name: str) -> type:
    for module in _MODULES:
        found = getattr(module, name, None)
        if isinstance(found, type) and issubclass(
            found, dist.Distribution | dist.transforms.Transform
        ):
            return found
    raise LookupError(f"NumPyro has no distribution called {name}")


def _described(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_described(entry) for entry in value]
    if not isinstance(value, dist.Distribution | dist.transforms.Transform):
        return None if value is None else np.asarray(value, float).tolist()
    kind = type(value)
    if kind is dist.FoldedDistribution:
        # Its base has lost any transforms of its own, which are listed before the fold.
        kind = dist.TransformedDistribution if value.transforms[1:] else kind
    if _class_named(kind.__name__) is not kind:
        raise LookupError("A class of the user's own")
    arguments = {
        name: _described(getattr(value, _ATTRIBUTES.get(name, name)))
        for name in inspect.signature(kind).parameters
        if name not in _LEFT_OUT
    }
    return {"class": kind.__name__, "arguments": arguments}
