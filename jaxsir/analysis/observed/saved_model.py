"""An `ObservedModel` as the JSON of a saved fit holds it: its text, and no code."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxsir.models import distribution_json
from jaxsir.models.compartments.structure import Transition
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.observed.model_file import ROLES
from jaxsir.numerics.validation import InputError


def record_of(model: ObservedModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its description, with null for what is code, and what `load_fit` must then be given."""
    form, names = model._form, model.compartments
    structure = form.structure
    record: dict[str, Any] = {
        table: {name: formula.text for name, formula in getattr(form, table)}
        for table in ("initial", "observations", "derived")
    }
    each = zip(structure.transitions, structure.changes, structure.rates, strict=True)
    record["transitions"] = {
        label: {
            "change": {name: by for name, by in zip(names, change, strict=False) if by},
            "rate": getattr(rate.function, "text", None),
        }
        for label, change, rate in each
    }
    record["parameters"] = dict(zip(form.held, map(float, model._values), strict=True))
    with jax.enable_x64(True):
        record["priors"] = {k: distribution_json.to_json(law) for k, law in model.priors.items()}
    record |= {role: [names[column] for column in getattr(structure, role)] for role in ROLES}
    return record | {"text": model._text}, {"model": model} if _has_code(record) else {}


def _has_code(record: dict[str, Any]) -> bool:
    parts = [t["rate"] for t in record["transitions"].values()]
    parts += [
        v for k in ("initial", "observations", "derived", "priors") for v in record[k].values()
    ]
    return any(part is None for part in parts)


def model_in(
    record: dict[str, Any], model: Any = None, period: Any = None, priors: Mapping | None = None
) -> ObservedModel:
    """The inverse. A `model` is needed only for the parts that are code."""
    lacking = {name for name, law in record["priors"].items() if law is None}
    if period is not None or (priors or {}).keys() - lacking:
        raise InputError("The file holds its own period and priors. Leave those out.")
    own = dict(priors or {})
    given: dict[str, Any] = {"priors": own} if model is None else _parts_of(model, own)
    if model is not None and not _has_code(record):
        raise InputError("The file holds its own model. Leave that out.")

    def part(table: str, name: str, saved: Any) -> Any:
        if saved is None and name not in given.get(table, {}):
            raise InputError(
                "This fit used code that a file cannot hold. Open it in Python, and give "
                f"jaxsir.load_fit the same model again, with its {name}."
            )
        return given[table][name] if saved is None else saved

    with jax.enable_x64(True):
        laws = {k: distribution_json.from_json(law) for k, law in record["priors"].items()}
        keywords = {
            table: {name: part(table, name, each) for name, each in saved.items()}
            for table, saved in (record | {"priors": laws}).items()
            if table in ("initial", "observations", "derived", "priors")
        }
        keywords["transitions"] = {
            label: Transition(each["change"], part("rates", label, each["rate"]))
            for label, each in record["transitions"].items()
        }
        keywords |= {name: record[name] for name in ("parameters", *ROLES)}
        return ObservedModel._from(keywords, None, record["text"])


def _parts_of(model: Any, priors: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(model, ObservedModel) or model._given is None:
        raise InputError(
            f"model must be the jaxsir.ObservedModel that was fitted, not {model!r:.60}."
        )
    rates = {label: rate for label, (_, rate) in model._given["transitions"].items()}
    return model._given | {"rates": rates, "priors": model.priors | priors}
