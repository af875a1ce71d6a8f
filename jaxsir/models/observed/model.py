"""A compartment model whose parameters may be unknown, and of which only something is seen."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.models.compartments.model import CompartmentModel, Names
from jaxsir.models.compartments.structure import PI, TIME, Structure, Transition, structure_of
from jaxsir.models.observed import model_file
from jaxsir.models.observed.formulas import Formula, formula_of
from jaxsir.models.observed.laws import Law
from jaxsir.models.observed.priors import Space, checked_prior
from jaxsir.numerics.validation import InputError, as_numbers, is_traced, one_number

Formulas = tuple[tuple[str, Formula], ...]
# A saved fit's axes have these names.
_RESERVED = ("chain", "draw")


@dataclass(frozen=True)
class Form:
    """What is fixed at compilation.

    Attributes:
        structure: With a tally for each transition whose firings are observed.
        held: The names of the parameters that have values.
    """

    structure: Structure
    held: tuple[str, ...]
    initial: Formulas
    observations: Formulas
    derived: Formulas

    @property
    def behind_initial(self) -> set[str]:
        """The names on which the initial counts depend, directly or not."""
        used = {name for _, formula in self.initial for name in formula.names}
        for name, formula in reversed(self.derived):
            used.update(formula.names if name in used else ())
        return used


@jax.tree_util.register_pytree_node_class
class ObservedModel:
    """A compartment model with priors, and a law for each column of some `Observations`.

    Each formula is arithmetic as text, or a JAX function whose arguments are named after what it
    uses.

    Args:
        initial: Each compartment's count at the start: a number, or a formula of the parameters.
        transitions, infected, infectious, removed: As for `CompartmentModel`.
        parameters: The values that are known.
        priors: For each unknown, a NumPyro distribution, text such as "Gamma(4, 8)", or a number
            to hold it. A name that also has a value is still estimated.
        observations: For each column, text such as "Poisson(I)", or a function that gives a
            NumPyro distribution. In them a compartment is its count at the row's time, and a
            transition's name is its firings since the row before.
        derived: Formulas of the parameters, which a fit reports. All the others may use them.

    Raises:
        ValueError: For a name with neither a value nor a prior, or text that cannot be read.

    Example:
        >>> model = ObservedModel(
        ...     {"X": "round(start)"},
        ...     {"decay": Transition({"X": -1}, "k * X")},
        ...     priors={"start": "Uniform(50, 150)", "k": "Gamma(2, 10)"},
        ...     observations={"seen": "Binomial(decay, 0.8)"},
        ... )
        >>> int(model.at({"start": 99.7, "k": 0.2}).initial["X"])
        100
    """

    _form: Form
    _values: tuple[Any, ...]
    _space: Space
    # What it was made from, and any file's text. Neither passes through `jit`.
    _given: dict[str, Any] | None = None
    _text: str | None = None

    def __init__(
        self,
        initial: Mapping[str, Any],
        transitions: Mapping[str, Transition],
        parameters: Mapping[str, Any] | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        observations: Mapping[str, Any] | None = None,
        derived: Mapping[str, Any] | None = None,
        infected: Names = None,
        infectious: Names = None,
        removed: Names = None,
    ) -> None:
        tables = initial, parameters, transitions, priors, observations, derived
        given: dict[str, Any] = {}
        for name, table in zip(model_file.TABLES, tables, strict=True):
            is_needed = name in ("initial", "transitions")
            if not isinstance(table, Mapping | None) or (is_needed and not table):
                raise InputError(f"{name} must be a dict with an entry for each name.")
            given[name] = dict(table or {})
        self._given = given | {"infected": infected, "infectious": infectious, "removed": removed}
        chosen = given["parameters"] | {
            name: checked_prior(prior, name) for name, prior in given["priors"].items()
        }
        free = {name: law for name, law in chosen.items() if isinstance(law, dist.Distribution)}
        held = {name: one_number(v, name) for name, v in chosen.items() if name not in free}
        for name, value in held.items():
            if not is_traced(value) and not np.isfinite(value):
                raise InputError(f"{name} must be finite, but is {value}.")
        self._form = _form_of(self._given, tuple(chosen), tuple(held))
        self._values, self._space = tuple(held.values()), Space.of(free)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], priors: Mapping[str, Any] | None = None
    ) -> Self:
        """The model in a TOML file, with a key for each argument, and with any further `priors`.

        Raises:
            ValueError: If the file cannot be read, or is not such a model. The message names it.
        """
        with model_file.naming(path):
            text = model_file.text_of(path)
            return cls._from(model_file.keywords_in(text), priors, text)

    @classmethod
    def _from(cls, given: dict[str, Any], priors: Any, text: str | None) -> Self:
        """The model of these arguments, with `priors` in place of their own."""
        if not isinstance(priors, Mapping | None):
            raise InputError('priors must be a dict, such as {"beta": dist.Gamma(2, 10)}.')
        model = cls(**given | {"priors": given["priors"] | dict(priors or {})})
        known = dict.fromkeys([*given["parameters"], *given["priors"]])
        for name in (priors or {}).keys() - known.keys() - model._used:
            listed = ", ".join(known) or "none"
            raise InputError(f'The model has no parameter "{name}". It has {listed}.')
        model._text = text
        return model

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names, in order."""
        return tuple(name for name, _ in self._form.initial)

    @property
    def columns(self) -> tuple[str, ...]:
        """The headings of what is observed."""
        return tuple(name for name, _ in self._form.observations)

    @property
    def priors(self) -> dict[str, dist.Distribution]:
        """Those of the parameters that are unknown."""
        return self._space.priors

    def at(self, values: Mapping[str, Any] | None = None) -> CompartmentModel:
        """The model to simulate, given a value, or an array of them, for each unknown."""
        listed = {} if self._given is None else self._given["parameters"]
        given = {name: listed[name] for name in self._space.names if name in listed}
        with jax.enable_x64(not is_traced((self, values)) or jax.config.read("jax_enable_x64")):
            known = self._all(self._checked(given | dict(values or {})))
            initial = self._counts(known)
            if not is_traced(known):
                initial, known = (
                    {k: np.asarray(v) for k, v in d.items()} for d in (initial, known)
                )
        structure, names = self._form.structure, self.compartments
        transitions = {
            label: Transition(dict(zip(names, change, strict=False)), rate.function)
            for label, change, rate in zip(
                structure.transitions, structure.changes, structure.rates, strict=True
            )
        }
        roles = {role: [names[c] for c in getattr(structure, role)] for role in model_file.ROLES}
        return CompartmentModel(initial, transitions, known, **roles)

    def __repr__(self) -> str:
        laws = ", ".join(f"{name} ~ {law}" for name, law in self._form.observations)
        unknown = ", ".join(self._space.names) or "none"
        return f"ObservedModel({', '.join(self.compartments)}; unknown: {unknown}; {laws})"

    @property
    def _used(self) -> set[str]:
        form = self._form
        formulas = [each for _, each in (*form.initial, *form.observations, *form.derived)]
        return set().union(*(f.names for f in formulas), *(r.names for r in form.structure.rates))

    def _checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """A user's values, of every unknown and of any other parameters."""
        known = (*self._space.names, *self._form.held)
        if not isinstance(values, Mapping):
            raise InputError(f"values must be a dict, with a number for {', '.join(known)}.")
        for name in values.keys() - set(known):
            raise InputError(f'The model has no parameter "{name}". It has {", ".join(known)}.')
        for name in (name for name in self._space.names if name not in values):
            raise InputError(f"{name} has a prior, but no value. Give one, as in --set {name}=1.")
        return {name: as_numbers(value, name).astype(float) for name, value in values.items()}

    def _all(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """These parameters, the others that are held, and all that is derived."""
        known = dict(zip(self._form.held, self._values, strict=True)) | dict(values)
        for name, formula in self._form.derived:
            known[name] = jnp.asarray(formula.of({PI: math.pi} | known), float)
        return known

    def _typical_population(self, draws: Mapping[str, Any]) -> int:
        """How many there are at the start, at the medians of these draws of the unknowns."""
        known = self._all({name: np.median(each) for name, each in draws.items()})
        return int(sum(self._counts(known).values()))

    def _counts(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """The initial counts. One that misses a whole number only by rounding is put on it."""
        counts: dict[str, Any] = {}
        for name, formula in self._form.initial:
            count = formula.of({PI: math.pi} | dict(known))
            if isinstance(count, float):
                counts[name] = np.asarray(int(count) if count.is_integer() else count)
                continue
            whole = jnp.round(count := jnp.asarray(count, float))
            is_near = jnp.abs(count - whole) <= 4 * jnp.finfo(count.dtype).eps * whole
            counts[name] = jnp.where(is_near, whole, count)
        return counts

    def _tallied(self, known: Mapping[str, Any], counts: Mapping[str, Any]) -> CompartmentModel:
        """The model from these counts, with its tallies at 0. Nothing is checked or broadcast."""
        structure = self._form.structure
        initial = [jnp.asarray(counts.get(name, 0)) for name in structure.compartments]
        parameters = {name: jnp.asarray(value, float) for name, value in known.items()}
        return CompartmentModel.tree_unflatten(structure, (initial, parameters))

    def _laws(self, known: Mapping[str, Any], counts: Any, time: Any) -> list[dist.Distribution]:
        """Each column's law, given one run's counts, with its tallies."""
        values = self._named(known, counts, time)
        laws = [formula.of(values) for _, formula in self._form.observations]
        for name, law in zip(self.columns, laws, strict=True):
            if not isinstance(law, dist.Distribution) or law.batch_shape or law.event_shape:
                raise InputError(f'The law of "{name}" must be a distribution of one number.')
        return laws

    def _named(self, known: Mapping[str, Any], counts: Any, time: Any) -> dict[str, Array]:
        """All that a law may use."""
        names = zip(self._form.structure.compartments, counts, strict=False)
        return {TIME: time, PI: math.pi} | dict(known) | {k: n.astype(float) for k, n in names}

    def tree_flatten(self) -> tuple[tuple[Any, ...], Form]:
        return (self._values, self._space), self._form

    @classmethod
    def tree_unflatten(cls, form: Form, leaves: tuple[Any, ...]) -> "ObservedModel":
        model = cls.__new__(cls)
        model._form, (model._values, model._space) = form, leaves
        return model


def read_model(path: str | os.PathLike[str]) -> CompartmentModel:
    """The model to simulate that a TOML file describes. To fit it, see `ObservedModel.from_file`.

    Raises:
        ValueError: If the file cannot be read, or is not such a model. The message names it.
    """
    model = ObservedModel.from_file(path)
    with model_file.naming(path):
        return model.at()


def _form_of(given: dict[str, Any], parameters: tuple[str, ...], held: tuple[str, ...]) -> Form:
    known, derived = list(parameters), []
    for name, each in given["derived"].items():
        if name in parameters:
            raise InputError(f'"{name}" is derived, so it cannot also have a value or a prior.')
        formula = formula_of(each, [*parameters, *given["derived"], PI], f"The formula of {name}")
        for later in set(formula.names) & given["derived"].keys() - set(known):
            raise InputError(f"The formula of {name} uses {later}, which must come before it.")
        derived.append((name, formula))
        known.append(name)
    for name in set(_RESERVED) & set(known) - set(held):
        raise InputError(f'"{name}" numbers the draws of a fit. Give the parameter another name.')
    structure = structure_of(given["initial"], given["transitions"], known, given)
    initial = [
        (name, formula_of(each, [*known, PI], f"The initial count of {name}"))
        for name, each in given["initial"].items()
    ]
    names = (*structure.compartments, *known)
    observations = []
    for name, each in given["observations"].items():
        where = f'The law of "{name}"'
        if not isinstance(name, str) or not (isinstance(each, str) or callable(each)):
            raise InputError(f'{where} must be text, such as "Poisson(I)", or a function.')
        law = Law.read(each, where) if isinstance(each, str) else each
        observations.append(
            (name, formula_of(law, [*names, *structure.transitions, TIME, PI], where))
        )
    used = {name for _, formula in observations for name in formula.names}
    tallied = [name for name in structure.transitions if name in used]
    for name in set(tallied) & set(names):
        raise InputError(
            f'A law uses "{name}", which is both a transition and a compartment or parameter. '
            "Rename one."
        )
    structure = _with_tallies(structure, tallied)
    return Form(structure, held, tuple(initial), tuple(observations), tuple(derived))


def _with_tallies(structure: Structure, names: list[str]) -> Structure:
    changes = tuple(
        (*change[:-1], *(int(label == name) for name in names), change[-1])
        for label, change in zip(structure.transitions, structure.changes, strict=True)
    )
    compartments = (*structure.compartments, *names)
    return replace(structure, compartments=compartments, changes=changes, tallies=len(names))
