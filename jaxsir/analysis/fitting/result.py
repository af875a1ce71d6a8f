"""A finished fit, and how it is made from the chains' trace."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxsir.analysis.fit_warning import warn_of
from jaxsir.analysis.fitted_model import FittedModel
from jaxsir.analysis.fitting import prior_warnings
from jaxsir.analysis.fitting.chains import HIDDEN, PARAMETERS, Chains, Trace, advanced
from jaxsir.analysis.fitting.slices import Interrupted, in_slices
from jaxsir.analysis.sir.model import SIRModel
from jaxsir.analysis.sir.posterior import held_parameters
from jaxsir.analysis.summary import (
    TARGET_ESS,
    TARGET_R_HAT,
    Summary,
    has_converged,
    summarise,
    worst,
)
from jaxsir.data.cases import Cases
from jaxsir.mcmc.posterior import Posterior, padded_length
from jaxsir.mcmc.samplers import Sampler
from jaxsir.numerics.machine import require_memory
from jaxsir.numerics.stopwatch import stopwatch
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import InputError, whole_number

_MOST_CONTINUED = 10_000
# In draws times cases. Each slice has a cost, so a small outbreak takes all its draws in one.
_FIRST_SLICE_WORK = 2**19
# The errors of a trajectory's smoothing add up over the length of an outbreak.
_TOO_MANY_PERIODS = 100


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """Posterior draws, and what is needed to judge them. `fit` makes one.

    Attributes:
        cases: The data: `Cases`, or the `Observations` of a model of your own.
        draws: NumPy arrays with axes (chain, draw): `beta`, `gamma`, `mean_period`, `R0`, any
            estimated `shape` or `latent`, and `infection_time_sum`, over the recorded cases.
            An ongoing outbreak adds `infectious_now`, the number infectious when observation
            ended, and with a latent period `infected_now`, which counts the latent too.
            A particle fit has no sum of times. Of cases, it adds `infected`, all who ever were, and
            any estimated `reported`, `noise` or `latent_rate`. Of your own model, it has the
            unknowns and what is derived. Changes in beta add `change_k` and `R_k`, with any
            `change_time_1`, or else `change_sd`. Imports add `imports`, if it is estimated, and
            `imported`, the cases from outside, the first among them. Groups add `beta_NAME`,
            `attack_rate_NAME`, `R_individual`, and `share_ROUTE` for each route.
        infection_times: If they were kept, an array with axes (chain, draw, case), for the
            recorded cases in order. With a latent period, these are when infectiousness began.
        priors: Each prior used, in words.
        prior_overlap: How much each posterior overlaps its prior, where 1 means entirely.
        sampler: The sampler that ran.
        seed: S if the key was `jax.random.key(S)`, and otherwise None.
        converged: Whether every bulk and tail ESS is at least 1,000 and every R-hat under 1.01.
        warnings: What a reader of these results must know.
        seconds: The wall time spent on "compile" and on "run".
    """

    cases: Any
    draws: dict[str, np.ndarray]
    infection_times: np.ndarray | None
    priors: dict[str, str]
    prior_overlap: dict[str, float]
    sampler: str
    seed: int | None
    converged: bool
    warnings: list[str]
    seconds: dict[str, float] = field(default_factory=lambda: {"compile": 0.0, "run": 0.0})
    _summary: Summary
    _model: FittedModel
    # What `resume` needs, which a file does not keep.
    _run: "Resumable | None" = None

    @property
    def states(self) -> dict[str, np.ndarray] | None:
        """A particle fit's hidden counts, by compartment, with axes (chain, draw, time)."""
        return None if (kept := self._model.states) is None else kept[1]

    @property
    def state_times(self) -> np.ndarray | None:
        """The times of `states`, on the data's clock: those of the rows, or the intervals' ends."""
        return None if (kept := self._model.states) is None else kept[0]

    @property
    def reproduction(self) -> np.ndarray | None:
        """With changes or imports, R in each interval, with axes (chain, draw, interval).

        It is beta there, times the mean period, times the share susceptible at the interval's end.
        With groups, that is the community's part alone, and the draws may be thinned.
        """
        return None if (history := self._model.history) is None else history.reproduction

    @property
    def reproduction_times(self) -> np.ndarray | None:
        """The start of each interval of `reproduction`, on the data's clock."""
        history = self._model.history
        return None if history is None or history.reproduction is None else history.edges[:-1]

    @cached_property
    def averted(self) -> np.ndarray | None:
        """With `change_at`, draws of the infections that the changes prevented while observed.

        They are simulated when first asked for, and are negative where the changes added cases.
        """
        history = self._model.history
        return None if history is None or history.averted is None else history.averted()

    @property
    def sources(self) -> list[dict[str, Any]] | None:
        """With groups or known infection times, a dict for each case on who infected it.

        It has the "case", its "time", the "probability_first" that it began the outbreak, the
        chance of each of the "routes", and up to three "sources", with "case" and "probability".
        """
        return getattr(self._model, "sources", None)

    def summary(self) -> Summary:
        """Statistics and diagnostics, as in `summary()["R0"]["mean"]`. Prints as a table."""
        return self._summary

    def resume(self, draws: int, *, progress: bool | None = None) -> "Fit":
        """This fit with `draws` more in each chain: the fit that asking for them all would give."""
        draws = whole_number(draws, "draws", 1)
        if self._run is None:
            raise InputError("A fit from a file cannot be resumed. Fit again with more draws.")
        with stopwatch() as seconds:
            resumed = self._run.resumed(draws, progress)
        return announced(resumed, {name: self.seconds[name] + seconds[name] for name in seconds})

    @property
    def _shape(self) -> tuple[int, ...]:
        """The numbers of chains and of draws."""
        return next(iter(self.draws.values())).shape

    def __repr__(self) -> str:
        doubts = (f"Warning: {warning}" for warning in self.cases.warnings)
        return "\n".join([f"Fit to {self.cases}", str(self._summary), *doubts])


class Resumable(Protocol):
    """Chains that can go on."""

    def resumed(self, draws: int, progress: bool | None) -> Fit:
        """The fit with `draws` more in each chain."""


class _Run(NamedTuple):
    cases: Cases
    chains: Chains
    trace: Trace

    def resumed(self, draws: int, progress: bool | None) -> Fit:
        with jax.enable_x64(True):
            return fits_of(self.cases, *extended(*self, draws, progress))[0]


def require_fit(fit: object) -> None:
    """Raise unless `fit` is a `Fit`."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a result of jaxsir.fit, not {fit!r:.60}.")


def extended(
    cases: Cases, chains: Chains, trace: Trace | None, draws: int, progress: bool | None
) -> tuple[Chains, Trace]:
    """Add `draws` to each chain's trace."""
    fits, each = chains.keys.shape[:2]
    kept = draws + (0 if trace is None else trace.parameters.shape[2])
    numbers = 16 + chains.keep_times * chains.states.infection_times.shape[-1]
    what = f"{kept:,} draws in each of {fits * each} chains"
    require_memory(3 * 8 * numbers * kept * fits * each, what, "Ask for fewer draws.")
    label = f"Sampling: {draws:,} {'' if trace is None else 'more '}draws in each chain"
    run: tuple[Chains, Any] = chains, trace
    first = _FIRST_SLICE_WORK // (fits * each * chains.posteriors[0].slots)
    try:
        return in_slices(run, _with_more, draws, label, progress, first)
    except Interrupted as stop:
        stop.fit = None if stop.reached[1] is None else fits_of(cases, *stop.reached)[0]
        raise


def _with_more(run: tuple[Chains, Trace | None], draws: int) -> tuple[Chains, Trace]:
    chains, trace = run
    before = 0 if trace is None else trace.parameters.shape[2]
    stride = stride_for(chains, before + draws)
    chains, more = advanced(chains, draws, lambda _: None, range(-before % stride, draws, stride))
    if trace is not None and trace.ages is not None:
        trace = trace._replace(ages=trace.ages[:, :, :: stride // stride_for(chains, before)])
    return chains, more if trace is None else join([trace, more], 2)


def stride_for(chains: Chains, draws: int) -> int:
    """A forecast continues every so many draws: a power of 2, which bounds their memory."""
    most = np.clip(2**24 // chains.posteriors[0].slots, 2_000, _MOST_CONTINUED)
    return 2 ** max(0, math.ceil(math.log2(chains.keys.shape[1] * draws / most)))


def fits_of(cases: Cases, chains: Chains, trace: Trace) -> list[Fit]:
    """One fit for each of the chains' posteriors."""
    return [
        _fit(cases, chains.only(index), pick(trace, slice(index, index + 1)))
        for index in range(len(chains.posteriors))
    ]


def announced(fit: Fit, seconds: dict[str, float]) -> Fit:
    """Record the time taken, and issue the fit's warnings. Those of the data came before it."""
    fit.seconds.update(seconds)
    warn_of(message for message in fit.warnings if message not in fit.cases.warnings)
    return fit


def unjudged(posterior: Posterior) -> set[str]:
    """What convergence is not judged by. A count may rightly never change."""
    return held_parameters(posterior) | set(HIDDEN)


def _fit(cases: Cases, chains: Chains, trace: Trace) -> Fit:
    (posterior,), origin = chains.posteriors, cases.removal_times[0]
    held = held_parameters(posterior)
    draws = {
        name: np.ascontiguousarray(trace.parameters[0, ..., index])
        for index, name in enumerate(PARAMETERS)
        if not (name in ("shape", "latent") and name in held)
    }
    if trace.hidden is not None:
        draws |= {name: trace.hidden[0, ..., index] for index, name in enumerate(HIDDEN)}
        if not posterior.priors.has_latent:
            del draws["infected_now"]
    summary, held = summarise(draws, held), unjudged(posterior)
    converged = has_converged(summary, held)
    overlaps = prior_warnings.prior_overlaps(posterior, draws)
    messages = list(cases.warnings)
    if not converged:
        cure = _cure(cases, chains.sampler, draws["mean_period"])
        messages.append(not_converged(summary, held, draws["beta"].shape[1], cure))
    if trace.hidden is not None:
        messages += prior_warnings.warnings_on_hidden(
            posterior, trace.hidden[0, ..., 0], chains.all_infected_weight
        )
    messages += prior_warnings.warnings_for(posterior, draws, overlaps)
    times, ages = trace.infection_times, None
    if trace.ages is not None:
        most = min(padded_length(int(trace.hidden.max()) + 1), posterior.slots - cases.count)
        ages = (
            trace.ages[0, ..., cases.count : cases.count + most] if most else trace.ages[0, ..., :1]
        )
    return Fit(
        cases=cases,
        draws=draws | {"infection_time_sum": trace.infection_time_sum[0] + cases.count * origin},
        infection_times=None if times is None else times[0, ..., : cases.count] + origin,
        priors=posterior.priors_in_words(),
        prior_overlap=overlaps,
        sampler=chains.sampler.name,
        seed=chains.seed,
        converged=converged,
        warnings=messages,
        _summary=summary,
        _model=SIRModel(cases, posterior, stride_for(chains, draws["beta"].shape[1]), ages),
        _run=_Run(cases, chains, trace),
    )


def _cure(cases: Cases, sampler: Sampler, mean_periods: np.ndarray) -> str:
    periods = np.ptp(cases.removal_times) / np.median(mean_periods)
    has_only_trajectories = sampler.name == "hamiltonian" and not sampler.has("overrelaxed")
    if not has_only_trajectories or periods < _TOO_MANY_PERIODS:
        return "Raise --draws or --warmup, or try another --sampler."
    return (
        f"The outbreak spans some {periods:,.0f} mean periods, which is too many for this sampler. "
        "If periods are really longer, give --mean-period M,SD. Otherwise use --sampler "
        "overrelaxed, which takes no latent period, or allow for uneven counts with "
        "--noise estimate."
    )


def not_converged(summary: Summary, held: set[str], draws: int, cure: str) -> str:
    """The warning."""
    ess, r_hat = worst(summary, held)
    state = f"the least ESS is {ess:,.0f} and the largest R-hat is {r_hat:.3f}"
    if not np.isfinite(r_hat):
        state = "they have not moved enough to be judged"
    return (
        f"The chains have not converged: after {draws:,} draws each, {state}, where the aim is an "
        f"ESS of {TARGET_ESS:,} and an R-hat under {TARGET_R_HAT}. Do not rely on these figures "
        f"yet. {cure}"
    )
