"""What the SIR model assumes, in plain words."""

from jaxsir.data.cases import Cases
from jaxsir.mcmc.posterior import Posterior
from jaxsir.numerics.wording import number, span

_PERIODS = {
    "exponential": "Infectious periods are exponential: the chance of removal does not depend "
    "on how long a case has been infectious.",
    "fixed": "Every case is infectious for exactly the same time.",
    "gamma": "Infectious periods follow a Gamma distribution",
    "weibull": "Infectious periods follow a Weibull distribution",
    "custom": "Infectious periods follow a distribution that the analyst chose",
}


def on_periods(family: str, shape: float | None, is_estimated: bool = False) -> str:
    """The assumption about infectious periods."""
    text = _PERIODS[family]
    if text.endswith("."):
        return text
    if is_estimated:
        return f"{text}, whose shape was estimated."
    return f"{text}." if shape is None else f"{text} with shape {number(shape)}."


def assumptions(cases: Cases, posterior: Posterior, unit: str) -> list[str]:
    """What must be true for the findings to hold."""
    family, priors, latent = posterior.family, posterior.priors, None
    shape = float(priors.shape.value) if family.has_shape and priors.shape.is_fixed else None
    if priors.has_latent:
        length = span(float(priors.latent.value), unit) if priors.latent.is_fixed else None
        latent = f"Every case becomes infectious {length or 'the same time'} after infection."
    return of_outbreak(cases, unit, (family.name, shape, not priors.shape.is_fixed), latent)


def of_outbreak(
    cases: Cases,
    unit: str,
    period: tuple[str, float | None, bool],
    latent: str | None = None,
    recorded: str | None = None,
    counts: str = "",
    outside: str = "",
    contacts: str = "",
) -> list[str]:
    """The same, given the period's family, shape and whether that is estimated, and any clauses."""
    latent = latent or "A case is infectious from the moment of infection."
    known = "Times are exact."
    if cases.edges is not None:
        known = "Each count is of its own interval, and those differ in length."
    elif cases.resolution:
        known = f"Times are known to within {span(cases.resolution, unit)}."
    ending = "The outbreak is over." if cases.until is None else "The outbreak may still be going."
    return [
        f"All {cases.population:,} people mix evenly, and nobody enters or leaves. One was "
        "infected from outside, and the rest were susceptible. Nobody is infected twice."
        + f" {outside}."
        * bool(outside),
        contacts
        or "The contact rate never changes: there are no control measures, seasons or weekends.",
        f"{recorded or 'Every case is recorded'}, at its removal: the time when it stops infecting "
        "others, by recovery, isolation or death. If the data are onsets, that means isolation at "
        "onset.",
        f"{latent} {on_periods(*period)}",
        " ".join(filter(None, [known, counts, ending])),
    ]
