"""Maximum-likelihood and maximum a posteriori estimates, from the exact likelihood."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsir.analysis.estimation import large_beta_limit, optimisation
from jaxsir.analysis.estimation.optimisation import Maximum, Surface
from jaxsir.analysis.estimation.result import Estimate
from jaxsir.analysis.sir import hidden_case_limit
from jaxsir.data.cases import Cases
from jaxsir.interop.observations import from_first_removal
from jaxsir.likelihood.birth_process import Sizes
from jaxsir.likelihood.removals import removals_of
from jaxsir.mcmc.posterior import Posterior, padded_length
from jaxsir.mcmc.start import checked_start
from jaxsir.models.priors import Prior, priors_of
from jaxsir.numerics.validation import InputError, is_traced

NAMES = ("beta", "gamma", "mean_period", "R0")

_TRUNCATION_TOLERANCE = 1e-6
# Half the 95% point of a chi-square with one degree of freedom.
_RULED_OUT_BELOW = 1.92
_FAR_R0 = 20.0
_MOST_INFECTED_PER_CASE, _MOST_INFECTED_ANYWAY = 5, 1_000
_WIDEST_TRUSTED_SPREAD = 0.5
_CURE = 'Give a prior on R0, such as priors={"R0": dist.Gamma(2, 0.5)}, or use jaxsir.fit.'


def estimate(cases: Any, priors: Mapping[str, Any] | None) -> Estimate:
    """The best beta and gamma for exponential periods, in 64-bit arithmetic."""
    if not isinstance(cases, Cases):
        raise InputError(
            "cases must come from jaxsir.read_cases or jaxsir.Cases(times, population)."
        )
    with jax.enable_x64(True):
        times, until = from_first_removal(cases, padded_length(cases.count))
        removals = removals_of(times, cases.resolution, until)
        surface = Surface(removals, np.float64(cases.population), _priors(priors))
        if cases.count == 1 and optimisation.is_flat(surface.priors[0]):
            raise InputError(
                "There is no maximum: with one case, the likelihood is highest as beta falls to 0. "
                "Give priors on both R0 and mean_period, or use jaxsir.fit."
            )
        maximum, sizes = _maximum(
            cases, surface, _first_sizes(cases, surface), _starts(cases, surface)
        )
        doubts: tuple[str, ...] = ()
        if surface.free[0] and (cases.until is not None or cases.count == cases.population):
            maximum, doubts = _against_large_beta_limit(cases, surface, maximum, sizes)
        return _result(surface, maximum, cases.warnings + doubts)


def start_from(start: Estimate | Mapping[str, Any] | None, posterior: Posterior) -> dict[str, Any]:
    """The values at which `fit` starts. R0 and the mean period mean the same for any period."""
    if isinstance(start, Estimate):
        priors = zip(("R0", "mean_period"), posterior.priors.each, strict=False)
        start = {name: start.values[name] for name, prior in priors if not prior.is_fixed}
    return checked_start(start, posterior)


def _priors(given: Mapping[str, Any] | None) -> tuple[Prior, Prior]:
    """The priors on the transmission and the time scale, flat unless they are given."""
    for name in given if isinstance(given, Mapping) else ():
        if name not in NAMES:
            raise InputError(
                f'estimate has no parameter "{name}". Its periods are exponential, and its priors '
                f"go on {', '.join(NAMES)}. For other models, use jaxsir.fit."
            )
    chosen = priors_of(given, shape=1.0, latent=0.0, ongoing=False)
    if is_traced(chosen):
        raise InputError("estimate cannot be traced. Under jit or vmap, use jaxsir.likelihood.")
    transmission, time_scale = (
        prior if set(names) & set(given or {}) else Prior(names[0], gamma=optimisation.FLAT)
        for prior, names in zip(
            chosen.each, (("R0", "beta"), ("gamma", "mean_period")), strict=False
        )
    )
    return transmission, time_scale


def _starts(cases: Cases, surface: Surface) -> list[np.ndarray]:
    """The R0 that the final size suggests, with several periods about the data's spread."""
    share = cases.count / (cases.population + 1)
    r0 = -math.log1p(-share) / share if cases.until is None else 2.0
    spread = np.std(cases.removal_times) or surface.removals.end or cases.resolution or 1.0
    return [_point(surface, r0, math.exp(power) / spread) for power in range(-1, 4)]


def _point(surface: Surface, r0: float, gamma: float) -> np.ndarray:
    """The coordinates of a guess. Any that its prior rules out is the prior's median instead."""
    time_scale, point = surface.priors[1], np.zeros(2)
    if time_scale.is_fixed:
        gamma = float(time_scale.value) ** (1 if time_scale.on == "gamma" else -1)
    guess = {"beta": r0 * gamma, "R0": r0, "gamma": gamma, "mean_period": 1 / gamma}
    for index, prior in enumerate(surface.priors):
        inverse = optimisation.onto_support(prior).inv
        point[index] = 0 if prior.is_fixed else inverse(jnp.asarray(guess[prior.on]))
        if not np.isfinite(point[index]):
            point[index] = inverse(jnp.median(prior.draw(jax.random.key(0), (99,))))
    return point


def _first_sizes(cases: Cases, surface: Surface) -> Sizes:
    infected = (
        len(surface.removals.times)
        if cases.until is None
        else max(hidden_case_limit.first(cases), 2)
    )
    band = 32 * math.ceil((7 * math.sqrt(cases.count) + infected - cases.count) / 32)
    fullest = surface.removals.fullest_interval if cases.resolution else None
    return Sizes(infected, min(band, infected), fullest)


def _maximum(
    cases: Cases, surface: Surface, sizes: Sizes, starts: list[np.ndarray]
) -> tuple[Maximum, Sizes]:
    """Search from the best of `starts`, with arrays that grow until doubling changes nothing."""
    limit = hidden_case_limit.limit(cases)
    if all(map(optimisation.is_flat, surface.priors)):
        # Growth alone does not tell R0 from the period, and following that ridge takes minutes.
        limit = min(limit, max(_MOST_INFECTED_PER_CASE * cases.count, _MOST_INFECTED_ANYWAY))
    while True:
        start = max(starts, key=lambda point: optimisation.objective(point, surface, sizes))
        maximum = optimisation.maximise(start, surface, sizes)
        most = sizes.infected if cases.until is None else max(cases.population, 2)
        infected = min(2 * sizes.infected, most)
        larger = Sizes(infected, min(2 * sizes.band, infected), sizes.fullest)
        if larger == sizes:
            return maximum, sizes
        here, there = (
            float(optimisation.log_likelihood(maximum.point, surface, each))
            for each in (sizes, larger)
        )
        if abs(there - here) < _TRUNCATION_TOLERANCE:
            return maximum, sizes
        if sizes.infected < infected and sizes.infected >= limit:
            raise InputError(
                "No maximum was found: the likelihood still rises with "
                f"{sizes.infected:,} people infected for the {cases.count:,} removed. {_CURE}"
            )
        sizes, starts = larger, [*starts, maximum.point]


def _against_large_beta_limit(
    cases: Cases, surface: Surface, maximum: Maximum, sizes: Sizes
) -> tuple[Maximum, tuple[str, ...]]:
    """Set the maximum against everyone being infected at once, which may fit better."""
    transmission = surface.priors[0]
    level, gamma = _best_large_beta_limit(surface, maximum)

    def lead(maximum: Maximum) -> float:
        value = optimisation.quantities(surface, maximum.point)[transmission.on]
        return maximum.objective - float(optimisation.log_prior(transmission, value)) - level

    if (
        lead(maximum) < 0
        and maximum.covariance is not None
        and hidden_case_limit.limit(cases) == cases.population
    ):
        far, _ = _maximum(cases, surface, sizes, [_point(surface, _FAR_R0, gamma)])
        maximum = max(maximum, far, key=lambda found: found.objective)
    cause = (
        "everyone was infected, and it may have been all at once"
        if cases.until is None
        else "the outbreak is ongoing, and everyone may be infected already, with slow removal"
    )
    if lead(maximum) < _TRUNCATION_TOLERANCE and optimisation.is_flat(transmission):
        raise InputError(
            "There is no maximum: the likelihood is highest as beta grows without end, since "
            f"{cause}. {_CURE}"
        )
    doubt = (
        f"The data do not bound beta or R0 from above, since {cause}. So the standard errors may "
        "be far too small. Use jaxsir.fit, with a prior on R0 or on the mean period."
    )
    return maximum, (doubt,) * (lead(maximum) < _RULED_OUT_BELOW)


def _best_large_beta_limit(surface: Surface, maximum: Maximum) -> tuple[float, float]:
    """The greatest height as beta grows without end, less its prior, and the gamma there."""
    prior, reach = surface.priors[1], 30.0
    centre = maximum.point[1]
    # Each grid spans four cells of the last.
    for _ in range(5):
        places = centre + np.linspace(-reach, reach, 201)
        values = optimisation.quantities(surface, np.stack([0 * places, places]))
        gammas, scales = (
            np.broadcast_to(values[name], places.shape) for name in ("gamma", prior.on)
        )
        objectives = large_beta_limit.log_likelihood(surface.removals, surface.population, gammas)
        objectives += np.asarray(optimisation.log_prior(prior, scales))
        best = np.nanargmax(objectives)
        centre, reach = places[best], reach / 50
    return float(objectives[best]), float(gammas[best])


def _result(surface: Surface, maximum: Maximum, doubts: tuple[str, ...]) -> Estimate:
    def logs(point: jax.Array) -> jax.Array:
        values = optimisation.quantities(surface, point)
        return jnp.log(jnp.stack([values[name] for name in NAMES]))

    found = optimisation.quantities(surface, maximum.point)
    values = {name: float(found[name]) for name in NAMES}
    if not np.isfinite(maximum.objective):
        raise InputError(
            "The likelihood cannot be computed at rates that these priors allow. Check that they "
            "are in the data's unit of time."
        )
    if maximum.covariance is None:
        index = int(np.argmax(np.where(surface.free, abs(maximum.onward), -1)))
        name, way = surface.priors[index].on, "grows" if maximum.onward[index] > 0 else "falls"
        raise InputError(
            f"There is no maximum: the likelihood, times any priors, is level or still rising as "
            f"{name} {way} to {values[name]:.4g}. Give {name} a prior whose density vanishes at "
            "both ends, such as a Gamma with a shape above 1, or use jaxsir.fit."
        )
    slopes = np.asarray(jax.jit(jax.jacfwd(logs))(maximum.point))
    covariance = slopes @ maximum.covariance @ slopes.T
    spreads = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not doubts and spreads.max() > _WIDEST_TRUSTED_SPREAD:
        doubts = (
            f"The standard error of {NAMES[spreads.argmax()]} is {spreads.max():.0%} of its value. "
            "With data this weak, a maximum and its curvature are a poor guide. Use jaxsir.fit.",
        )
    priors = sum(float(optimisation.log_prior(prior, found[prior.on])) for prior in surface.priors)
    return Estimate(
        values,
        {name: values[name] * float(spread) for name, spread in zip(NAMES, spreads, strict=True)},
        covariance[:2, :2],
        maximum.objective - priors,
        {prior.on: str(prior) for prior in surface.priors if not optimisation.is_flat(prior)},
        doubts,
    )
