"""The SIR model with missed cases, noisy counts or an exponential latent period.

A Gamma period of whole shape is that many exponential stages in a row. Removals are of two kinds,
`recorded` and `unrecorded`, so the column `cases` depends on the first alone.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from jaxsir.models.compartments.structure import Transition
from jaxsir.models.observed.model import ObservedModel

COLUMN, RECORDED = "cases", "recorded"


def staged_sir(
    population: int, stages: int, priors: Mapping[str, Any], *, is_thinned_later: bool = False
) -> ObservedModel:
    """The model, from one case.

    Args:
        priors: On beta or R0, gamma or mean_period, reported, and any noise and latent_rate.
        is_thinned_later: Weigh a count by its chance given all removals. A method that leaps
            cannot be steered to a count, and would seldom meet it.
    """
    infectious = ["infectious"] if stages == 1 else [f"stage_{k + 1}" for k in range(stages)]
    infected = ["exposed"] * ("latent_rate" in priors) + infectious
    pressure = f"beta / population * susceptible * ({' + '.join(infectious)})"
    transitions = {"infection": Transition({"susceptible": -1, infected[0]: 1}, pressure)}
    for before, after in pairwise(infected):
        rate = "latent_rate" if before == "exposed" else "gamma"
        transitions[f"to_{after}"] = Transition({before: -1, after: 1}, f"{rate} * {before}")
    last = infectious[-1]
    for label, to, share in (
        (RECORDED, "removed", "reported"),
        ("unrecorded", "missed", "(1 - reported)"),
    ):
        transitions[label] = Transition({last: -1, to: 1}, f"{share} * gamma * {last}")

    law = "Binomial(recorded + unrecorded, reported)" if is_thinned_later else "Exact(recorded)"
    derived = {
        "gamma": f"{stages} / mean_period",
        "mean_period": f"{stages} / gamma",
        "beta": "R0 / mean_period",
        "R0": "beta * mean_period",
    }
    initial = dict.fromkeys(["susceptible", *infected, "removed", "missed"], 0)
    return ObservedModel(
        initial | {"susceptible": population - 1, infectious[0]: 1},
        transitions,
        {"population": population},
        priors=priors,
        observations={COLUMN: "NegativeBinomial(recorded, noise)" if "noise" in priors else law},
        derived={name: formula for name, formula in derived.items() if name not in priors},
        infected=infected,
        infectious=infectious,
        removed=["removed", "missed"],
    )
