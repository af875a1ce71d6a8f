"""Testing the method on outbreaks whose true values are known."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jax import Array

from jaxsir.analysis.calibration.result import Calibration
from jaxsir.analysis.calibration.rounds import calibrated, calibrated_households
from jaxsir.analysis.extended.methods import EXACT
from jaxsir.analysis.fit_options import FitOptions, Period
from jaxsir.analysis.groups import calibration_rounds as group_rounds
from jaxsir.analysis.households.calibration_rounds import study_of
from jaxsir.analysis.observed import calibration_rounds as particle_rounds
from jaxsir.analysis.observed.problem import needs_particles
from jaxsir.analysis.sir.calibration_rounds import refitter_for
from jaxsir.mcmc.samplers import SamplerChoice
from jaxsir.models.groups import Groups
from jaxsir.numerics.validation import (
    InputError,
    non_negative,
    one_number,
    require_key,
    whole_number,
)

_LARGEST_POPULATION, _WARMUP = 10_000, 600


def calibrate(
    key: Array,
    population: int | None,
    *,
    truth: Mapping[str, Any] | None = None,
    rounds: int = 1_000,
    period: Period = "exponential",
    shape: float | str | None = None,
    latent: float | str = 0.0,
    reported: float | str | None = None,
    noise: float | str | None = None,
    latent_rate: float | str | None = None,
    change_at: Any = None,
    change_every: float | None = None,
    imports: float | str | None = None,
    closed: Any = None,
    unrecorded: Any = None,
    groups: Mapping[str, Any] | None = None,
    model: Any = None,
    resolution: float = 0.0,
    until: float | None = None,
    priors: Mapping[str, Any] | None = None,
    sampler: SamplerChoice = "auto",
    method: str | None = None,
    step: float | None = None,
    particles: int | None = None,
    draws: int = 199,
    thin: int | None = None,
    warmup: int = _WARMUP,
    progress: bool | None = None,
    intervals: Sequence[int] | None = None,
    known_infections: float = 0.0,
    households: Mapping[int, int] | None = None,
    ascertainment: str | None = None,
) -> Calibration:
    """Simulate outbreaks from one case, and fit each, all in one compiled program.

    Without `truth`, this is simulation-based calibration (Talts and others 2018): true values
    come from the priors, and their ranks among the posterior draws must be uniform. With it,
    the result is the bias, error and coverage of the estimates at those values.

    Args:
        key: A PRNG key.
        population: Everyone, the index case too. None with a `model`, or `households`.
        truth: True values by name: "beta" or "R0", "gamma" or "mean_period", and "shape" if it is
            estimated. With particles, one for each unknown. Lists make a grid of combinations.
        rounds: The number of outbreaks, for each combination.
        period, shape, latent, reported, noise, latent_rate, sampler, method, step: As for `fit`.
        change_at, change_every, imports, closed, unrecorded: As for `fit`, with the first case at
            time 0, on the first open day of a week. They need a `resolution` and `until`.
        groups: As for `SIR`. Each grouping's rate is an unknown, called `beta_NAME`.
        model: As for `fit`. It is observed every `resolution`, or else every 1, up to `until`.
        particles: Those of each filter. By default, 256.
        resolution: Record removals only to intervals of this width.
        until: Stop observing this long after the first removal, or the start of its interval.
        priors: As for `fit`. Without `truth`, the defaults are R0 ~ Gamma(6, 3) and
            gamma ~ Gamma(10, 10).
        draws: The draws kept of each fit's one chain.
        thin: The steps for each draw kept. By default, enough for the sampler and population.
        warmup: The steps before any is kept.
        progress: As for `fit`.
        intervals: In place of `resolution` and `until`, the days in each interval observed, from
            that of the first case. Calendar months may be `[31, 28, 31]`.
        known_infections: The share of people whose infection time is known, if they are cases.
        households: In place of an outbreak, the data of `fit_households`: how many households there
            are of each size, as in `{2: 50, 3: 40}`. The priors are then those of that function.
        ascertainment: How those were found, as for `fit_households`.

    Raises:
        ValueError: For a bad argument, before anything runs.
    """
    require_key(key)
    options = FitOptions(
        period=period,
        shape=shape,
        latent=latent,
        reported=reported,
        noise=noise,
        latent_rate=latent_rate,
        change_at=change_at,
        change_every=change_every,
        imports=imports,
        closed=closed,
        unrecorded=unrecorded,
        model=model,
        priors=priors,
        sampler=sampler,
        method=method,
        step=step,
        particles=particles,
        draws=draws,
        warmup=warmup,
    )
    share = float(one_number(known_infections, "known_infections", non_negative))
    of_people = {"groups": groups, "known_infections": share}
    of_record = {"resolution": resolution, "until": until}
    if households is not None:
        usual = FitOptions(priors=priors, draws=draws, warmup=_WARMUP)
        others = {n: True for n, each in vars(options).items() if _differs(each, getattr(usual, n))}
        sizes = {"population": population, "intervals": intervals, "thin": thin}
        _refuse_with("households", {**of_people, **others, **sizes, **of_record})
        with jax.enable_x64(True):
            study = study_of(households, ascertainment, priors, draws)
            return calibrated_households(key, study, truth, rounds, progress)
    if ascertainment is not None:
        raise InputError("--ascertainment is for --households.")
    if intervals is not None:
        _refuse_with("intervals", of_people | of_record | {"model": model, "closed": closed})
    if model is not None:
        _refuse_with("model", of_people)
    else:
        population = whole_number(population, "population", 2, _LARGEST_POPULATION)
    if groups or share:
        population = whole_number(population, "population", 2, _LARGEST_POPULATION)
        everyone = Groups(groups or {}, population)
        with jax.enable_x64(True):
            in_groups = group_rounds.refitter_for(
                everyone, resolution, until, options, thin, truth is None, share
            )
        return calibrated(key, in_groups, truth, rounds, progress)
    if intervals is not None or needs_particles(None, options):
        by_particles = particle_rounds.refitter_for(
            population, resolution, until, options, thin, intervals
        )
        return calibrated(
            key, by_particles, truth, rounds, progress, by_particles.example.sampler == EXACT
        )
    assert population is not None
    with jax.enable_x64(True):
        refitter = refitter_for(population, resolution, until, options, thin, truth is None)
    return calibrated(key, refitter, truth, rounds, progress)


def _differs(given: Any, usual: Any) -> bool:
    return given is not usual and not (isinstance(given, str | int | float) and given == usual)


def _refuse_with(cause: str, others: dict[str, Any]) -> None:
    for name, given in others.items():
        if given is not None and (name == "until" or _differs(given, 0)):
            flag = "--people or --sizes" if name == "groups" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} cannot be used with --{cause}. Leave one out.")
