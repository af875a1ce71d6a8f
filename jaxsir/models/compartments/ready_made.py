"""The usual compartment models, which `jaxsir.ready_made` offers."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.compartments.structure import TIME, Rate, Transition
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics.validation import Requirement, as_numbers, enforce, non_negative, positive

_INFECTION = "contact * susceptible * infectious"
_REMOVAL = Transition({"infectious": -1, "removed": 1}, "gamma * infectious")


def sir(
    population: ArrayLike,
    beta: ArrayLike,
    gamma: ArrayLike,
    *,
    initial: ArrayLike = 1,
    removed: ArrayLike = 0,
) -> CompartmentModel:
    """The Markov SIR model: `jaxsir.SIR` with exponential periods of rate `gamma`."""
    counts, rates = _closed(population, beta, {"infectious": initial, "removed": removed})
    infection = Transition({"susceptible": -1, "infectious": 1}, _INFECTION)
    return CompartmentModel(
        counts,
        {"infection": infection, "removal": _REMOVAL},
        rates | _rates(gamma=gamma),
        infected="infectious",
        removed="removed",
    )


def seir(
    population: ArrayLike,
    beta: ArrayLike,
    gamma: ArrayLike,
    latent_rate: ArrayLike,
    *,
    initial: ArrayLike = 1,
    exposed: ArrayLike = 0,
    removed: ArrayLike = 0,
) -> CompartmentModel:
    """The Markov SEIR model, in which the exposed become infectious at `latent_rate`."""
    others = {"exposed": exposed, "infectious": initial, "removed": removed}
    counts, rates = _closed(population, beta, others)
    infection = Transition({"susceptible": -1, "exposed": 1}, _INFECTION)
    onset = Transition({"exposed": -1, "infectious": 1}, "latent_rate * exposed")
    return CompartmentModel(
        counts,
        {"infection": infection, "removal": _REMOVAL, "onset": onset},
        rates | _rates(gamma=gamma, latent_rate=latent_rate),
        infected=("exposed", "infectious"),
        infectious="infectious",
        removed="removed",
    )


def sis(
    population: ArrayLike, beta: ArrayLike, gamma: ArrayLike, *, initial: ArrayLike = 1
) -> CompartmentModel:
    """Cases become susceptible again at rate `gamma`. `final_size` counts every infection."""
    counts, rates = _closed(population, beta, {"infectious": initial})
    transitions = {
        "infection": Transition({"susceptible": -1, "infectious": 1}, _INFECTION),
        "recovery": Transition({"infectious": -1, "susceptible": 1}, _REMOVAL.rate),
    }
    return CompartmentModel(counts, transitions, rates | _rates(gamma=gamma), infected="infectious")


def predator_prey(
    prey: ArrayLike,
    predators: ArrayLike,
    *,
    birth: ArrayLike,
    predation: ArrayLike,
    death: ArrayLike,
) -> CompartmentModel:
    """Lotka and Volterra's model, in which each prey eaten makes one predator.

    `birth` is a rate for each prey, `death` for each predator, and `predation` for each pair.
    The summary and extinction are of the predators.
    """
    transitions = {
        "birth": Transition({"prey": 1}, "birth * prey"),
        "predation": Transition({"prey": -1, "predators": 1}, "predation * prey * predators"),
        "death": Transition({"predators": -1}, "death * predators"),
    }
    rates = _rates(birth=birth, predation=predation, death=death)
    counts = {"prey": prey, "predators": predators}
    return CompartmentModel(counts, transitions, rates, infected="predators")


def as_compartments(model: SIR | SEIR) -> CompartmentModel:
    """An `SIR` or `SEIR` whose periods are exponential, with any changes in beta and imports."""
    rates = model.population, model.beta, model.period.rate
    counts = {"initial": model.initial, "removed": model.removed}
    if isinstance(model, SEIR):
        plain = seir(*rates, model.latent.rate, exposed=model.exposed, **counts)
    else:
        plain = sir(*rates, **counts)
    parameters = dict(plain.parameters)
    changes = 0 if model.change_at is None else model.change_at.shape[-1]
    for k in range(changes):
        parameters |= {
            f"change_time_{k + 1}": model.change_at[..., k],
            f"change_{k + 1}": model.changes[..., k],
        }
    if model.imports is not None:
        parameters["outside"] = model.imports / model.population
    if parameters.keys() == plain.parameters.keys():
        return plain
    names = "susceptible", "infectious", "contact", *list(parameters)[len(plain.parameters) :]
    infection = Rate(
        _Infection(changes, model.imports is not None),
        names + (TIME,) * bool(changes),
        is_timed=bool(changes),
    )
    structure = replace(plain._structure, rates=(infection, *plain._structure.rates[1:]))
    return plain.tree_unflatten(structure, (tuple(plain.initial.values()), parameters))


@dataclass(frozen=True)
class _Infection:
    """The rate of infection, with so many changes in beta. Text could not hold hundreds."""

    changes: int
    has_imports: bool

    @property
    def text(self) -> str:
        steps = (f" * change_{k}^(t >= change_time_{k})" for k in range(1, self.changes + 1))
        return _INFECTION + "".join(steps) + " + outside * susceptible" * self.has_imports

    def __call__(self, susceptible: Any, infectious: Any, contact: Any, **named: Any) -> Any:
        for k in range(1, self.changes + 1):
            contact *= jnp.where(named[TIME] >= named[f"change_time_{k}"], named[f"change_{k}"], 1)
        return susceptible * (contact * infectious + named.get("outside", 0))


def _rates(**given: ArrayLike) -> dict[str, Any]:
    rates = {name: as_numbers(value, name) for name, value in given.items()}
    enforce(non_negative(value, name) for name, value in rates.items())
    return rates


def _closed(
    population: ArrayLike, beta: ArrayLike, others: dict[str, ArrayLike]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The counts, with everyone else susceptible, and the rate of contact for each pair."""
    everyone = as_numbers(population, "population")
    counts = {name: as_numbers(count, name) for name, count in others.items()}
    listed = sum(counts.values())
    rule = f"The number {' or '.join(counts)} at first must not exceed the population"
    enforce([positive(everyone, "population"), Requirement(listed <= everyone, listed, rule)])
    contact = _rates(beta=beta)["beta"] / everyone
    return {"susceptible": everyone - listed, **counts}, {"contact": contact}
