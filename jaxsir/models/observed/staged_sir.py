"""The SIR model with imports, missed cases, noisy counts or a latent period.

A Gamma period of whole shape is that many exponential stages in a row. Removals are of two kinds,
`recorded` and `unrecorded`, so the column `cases` depends on the first alone.
"""

from collections.abc import Mapping
from itertools import count, pairwise, takewhile
from typing import Any

from jaxsir.models.compartments.structure import Transition
from jaxsir.models.observed.model import ObservedModel

COLUMN, RECORDED, IMPORTED = "cases", "recorded", "imported"
# With an estimated shape, the prior that is given for gamma is on this.
PER_PERIOD = "per_period"


def staged_sir(
    population: int,
    stages: int,
    priors: Mapping[str, Any],
    *,
    is_thinned_later: bool = False,
    unit_mean: Any = None,
) -> ObservedModel:
    """The model, from one case.

    Args:
        priors: On beta or R0, gamma or mean_period, reported, and any other parameters.
        is_thinned_later: Weigh a count by its chance given all removals. A method that leaps
            cannot be steered to a count, and would seldom meet it.
        unit_mean: For a period that is not made of stages, a formula for its mean when gamma is 1.
            The model then only names the parameters and the counts, and is not simulated.
    """
    infectious = ["infectious"] if stages == 1 else [f"stage_{k + 1}" for k in range(stages)]
    infected = ["exposed"] * ("latent_rate" in priors or "latent" in priors) + infectious
    pressure = f"beta / population * susceptible * ({' + '.join(infectious)})"
    transitions = {"infection": Transition({"susceptible": -1, infected[0]: 1}, pressure)}
    for before, after in pairwise(infected):
        rate = "latent_rate" if before == "exposed" and "latent_rate" in priors else "gamma"
        transitions[f"to_{after}"] = Transition({before: -1, after: 1}, f"{rate} * {before}")
    last = infectious[-1]
    for label, to, share in (
        (RECORDED, "removed", "reported"),
        ("unrecorded", "missed", "(1 - reported)"),
    ):
        transitions[label] = Transition({last: -1, to: 1}, f"{share} * gamma * {last}")

    law = "Binomial(recorded + unrecorded, reported)" if is_thinned_later else "Exact(recorded)"
    derived = {
        "unit_mean": stages if unit_mean is None else unit_mean,
        "mean_period": f"1 / {PER_PERIOD}" if PER_PERIOD in priors else "unit_mean / gamma",
        "gamma": "unit_mean / mean_period",
        "beta": "R0 / mean_period",
        "R0": "beta * mean_period",
    }
    for k in takewhile(lambda k: f"change_{k}" in priors, count(1)):
        derived[f"R_{k}"] = f"{f'R_{k - 1}' if k > 1 else 'R0'} * change_{k}"
    initial = dict.fromkeys(["susceptible", *infected, "removed", "missed"], 0)
    first = infectious[0]
    if "imports" in priors:
        # They come from the first infection on, so its latent period now matters.
        change, first = {"susceptible": -1, infected[0]: 1, IMPORTED: 1}, infected[0]
        transitions["importation"] = Transition(change, "imports / population * susceptible")
        initial[IMPORTED] = 1
    return ObservedModel(
        initial | {"susceptible": population - 1, first: 1},
        transitions,
        {"population": population},
        priors=priors,
        observations={COLUMN: "NegativeBinomial(recorded, noise)" if "noise" in priors else law},
        derived={name: formula for name, formula in derived.items() if name not in priors},
        infected=infected,
        infectious=infectious,
        removed=["removed", "missed"],
    )
