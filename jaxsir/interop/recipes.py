"""NumPyro distributions as JSON: a class name, and the arguments that build it.

Constructors are NumPyro's public interface, so a recipe outlasts a pickle. Following one runs no
code but NumPyro's distributions and transforms.
"""

import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

# Constructors that keep an argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}
_LEFT_OUT = ("self", "validate_args", "domain", "support")
_MODULES = dist, dist.transforms, dist.truncated, dist.discrete


def recipe_for(law: dist.Distribution) -> dict[str, Any] | None:
    """The recipe, or None if there is none that gives the same distribution back."""
    try:
        recipe = _described(law)
        points = law.sample(jax.random.key(0), (32,))
        is_same = np.allclose(built(recipe).log_prob(points), law.log_prob(points), rtol=1e-5)
    except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
        return None
    return recipe if is_same else None


def built(recipe: Any) -> Any:
    """What a recipe describes."""
    if isinstance(recipe, dict):
        arguments = {name: built(value) for name, value in recipe["arguments"].items()}
        kind = _class_named(recipe["class"])
        unchecked = {"validate_args": False} if issubclass(kind, dist.Distribution) else {}
        return kind(**arguments, **unchecked)
    if isinstance(recipe, list):
        is_numeric = not any(isinstance(entry, dict) for entry in recipe)
        return np.array(recipe) if is_numeric else [built(entry) for entry in recipe]
    return recipe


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
    if _class_named(kind.__name__) is not kind:
        raise LookupError("A class of the user's own")
    arguments = {
        name: _described(getattr(value, _ATTRIBUTES.get(name, name)))
        for name in inspect.signature(kind).parameters
        if name not in _LEFT_OUT
    }
    return {"class": kind.__name__, "arguments": arguments}
