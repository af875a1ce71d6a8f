"""The named samplers: which kernels each takes in turn, and which one `auto` means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsir.mcmc.driver import Step, in_turn, repeated
from jaxsir.mcmc.kernels import (
    block,
    bridges,
    cluster,
    collapsed,
    exact,
    gibbs,
    hamiltonian,
    hidden_cases,
    latent_period,
    noncentred,
    overrelaxed,
    removal_times,
    ridges,
    shape,
)
from jaxsir.mcmc.kernels.single_site import require_random_periods, update_infection_times
from jaxsir.mcmc.posterior import Posterior
from jaxsir.mcmc.tuning.exact import first_band, is_sharp
from jaxsir.mcmc.tuning.hamiltonian import BOLD_UP_TO
from jaxsir.models.periods import support
from jaxsir.numerics.validation import InputError

# For each move, the keywords of its kernel.
Tuning = dict[str, dict[str, Any]]
SamplerChoice = str | Callable[[Posterior], Step]

KERNELS: dict[str, Callable[..., Any]] = {
    "times": update_infection_times,
    "thin_times": update_infection_times,
    "first_times": update_infection_times,
    "bridges": bridges.update_bridges,
    "block": block.update_infection_block,
    "gamma_and_block": block.update_gamma_and_block,
    "beta": gibbs.update_beta,
    "gamma": gibbs.update_gamma,
    "noncentred": noncentred.update_gamma_noncentred,
    "partial": noncentred.update_gamma_noncentred,
    "collapsed": collapsed.update_collapsed,
    "cluster": cluster.update_infection_cluster,
    "shape": shape.update_shape,
    "shape_at_fixed_rate": shape.update_shape_at_fixed_rate,
    "shape_noncentred": shape.update_shape_noncentred,
    "latent": latent_period.update_latent,
    "latent_and_gamma": ridges.update_latent_and_gamma,
    "gamma_and_hidden": ridges.update_gamma_and_hidden,
    "removals": removal_times.update_removal_times,
    "hidden": hidden_cases.update_hidden_cases,
    "time_scale": cluster.update_time_scale,
    "overrelaxed": overrelaxed.update_overrelaxed,
    "exact": exact.update_exact,
    "hamiltonian": hamiltonian.update_hamiltonian,
}

# Measured: from about this many cases, trajectories give more effective draws a second.
_HAMILTONIAN_FROM, _HAMILTONIAN_WITH_LATENT_FROM = 120, 500
# An unknown latent period allows periods too short for the smoothing, where only sweeps can move.
_SWEEPS_WITH_LATENT_UP_TO = 2_000
# Measured: so many cases, in no more than this share of the people, span too many periods for
# trajectories, as the smoothing's errors add up. An unknown shape gains more from those.
_LONG, _LONG_WITH_SHAPE = (120, 1 / 3), (1_000, 0.1)
# Measured: beyond about this much work, the count form gives fewer of them than imputing does.
_COUNT_FORM_UP_TO = 3e6
# Measured: up to about this many rounded cases, plain sweeps give more of them than either.
_SWEEPS_UP_TO = 110
# Measured: with this share of the cases in one interval, the imputed removal times pin the rates.
_CROWDED_FROM, _SWEEPS_IF_CROWDED = 0.25, 4
_REPEATS = {"cluster": 8, "time_scale": 8, "latent_and_gamma": 4, "gamma_and_hidden": 4}


class Move(NamedTuple):
    """A key of `KERNELS`, and how often it is taken in a row."""

    name: str
    repeats: int = 1


class Method(NamedTuple):
    """What a named sampler declares.

    Attributes:
        moves: Its own. `_moves` adds those that the data and the priors call for.
        needs: Raises, with the reason, for a posterior that it cannot sample.
        pays: Whether `auto` should take it, if it can and no better one has been taken.
    """

    moves: tuple[str, ...]
    needs: Callable[[Posterior], None] = require_random_periods
    pays: Callable[[Posterior], bool] = lambda _: True

    def is_chosen_for(self, posterior: Posterior) -> bool:
        """Whether it both can and should sample this posterior."""
        try:
            self.needs(posterior)
        except InputError:
            return False
        return self.pays(posterior)


@dataclass(frozen=True)
class Sampler:
    """The moves of a step. It is hashable, so compiled programs are shared between fits.

    Attributes:
        warmup: The default number of warm-up steps.
        first_draws: The draws, over all chains, after which convergence is first checked.
        most_draws: The draws of each chain after which an open-ended fit gives up.
        custom: A user's function from a posterior to a step, in place of `moves`.
        sweeps: How often the moves are taken for each draw.
    """

    name: str
    moves: tuple[Move, ...]
    warmup: int
    first_draws: int
    most_draws: int
    custom: Callable[[Posterior], Step] | None = None
    sweeps: int = 1

    def step(self, posterior: Posterior, tuning: Tuning) -> Step:
        """The step for this posterior."""
        if self.custom is not None:
            return self.custom(posterior)
        steps: dict[str, Step] = {}
        for name, repeats in self.moves:
            step = Partial(KERNELS[name], posterior=posterior, **tuning.get(name, {}))
            steps[name] = step if repeats == 1 else repeated(step, repeats)
        return in_turn(**steps) if self.sweeps == 1 else repeated(in_turn(**steps), self.sweeps)

    def has(self, move: str) -> bool:
        """Whether this is one of its moves."""
        return move in dict(self.moves)

    def lacks_bridges(self, posterior: Posterior) -> bool:
        """Whether a period across a long gap would stay as it is."""
        if self.custom is not None or posterior.family.name == "fixed":
            return False
        return not (self.has("exact") or self.has("bridges"))


def sampler_for(choice: SamplerChoice, posterior: Posterior) -> Sampler:
    """The sampler that `choice` means. Raises if it cannot handle this posterior."""
    slots = len(posterior.removal_times)
    # A sweep costs O(n^2), so a fixed number of draws would take days on a large outbreak.
    by_sweeps = int(np.clip(2e10 / posterior.slots**2, 2_000, 500_000))
    if callable(choice):
        return Sampler("custom", (), 1_000, 6_000, by_sweeps, choice)
    if choice not in NAMES:
        raise InputError(f'There is no sampler called "{choice}". Choose from {", ".join(NAMES)}.')
    name = _automatic(posterior) if choice == "auto" else choice
    _METHODS[name].needs(posterior)
    moves = tuple(Move(move, _repeats(name, move, posterior)) for move in _moves(name, posterior))
    most_draws = int(np.clip(2e8 / slots, 10_000, 200_000))
    if name.startswith("exact"):
        # It starts from a normal approximation, which is good for many cases seen in full.
        is_near_normal = "removals" not in dict(moves) and not posterior.is_ongoing
        if is_near_normal:
            warmup = int(np.clip(4e3 / slots, 16, 120))
            return Sampler(name, moves, warmup, int(np.clip(2e6 / slots, 1_600, 2_400)), most_draws)
        warmup = int(np.clip(3e4 / slots, 75 if is_sharp(posterior) else 150, 500))
        most_draws = int(np.clip(2e7 / posterior.slots, 2_000, 100_000))
        return Sampler(name, moves, warmup, int(np.clip(2e6 / slots, 1_600, 4_000)), most_draws)
    if choice == "auto" and _sweeps_pay(posterior):
        # Draws about as good as the exact sampler's, so that a given number of them does as well.
        return Sampler(name, moves, 120, 2_400, by_sweeps // 8, sweeps=max(slots // 3, 8))
    if "overrelaxed" in dict(moves):
        return Sampler(name, moves, 120, 2_400, most_draws // 2)
    if name == "hamiltonian" and _settles_soon(posterior):
        return Sampler(name, moves, 200, 4_000, most_draws)
    if name == "hamiltonian" or (posterior.family.name == "fixed" and posterior.fixes_removals):
        return Sampler(name, moves, 400, 4_000, most_draws)
    return Sampler(name, moves, 1_000, 6_000, by_sweeps)


def _automatic(posterior: Posterior) -> str:
    return next(name for name in _BEST_FIRST if _METHODS[name].is_chosen_for(posterior))


def _summing_out_pays(posterior: Posterior) -> bool:
    return not (_may_shrink(posterior) or _sweeps_pay(posterior))


def _sweeps_pay(posterior: Posterior) -> bool:
    """Against the exact samplers. Only they find the second mode if everyone was infected."""
    if not exact.is_markov(posterior) or not posterior.is_rounded or posterior.is_ongoing:
        return False
    is_small = posterior.count <= min(_SWEEPS_UP_TO, posterior.population - 1)
    return bool(is_small) and not _may_shrink(posterior)


def _stretching_pays(posterior: Posterior) -> bool:
    """Measured: it gives 2 to 5 times the effective draws a second at 80 cases."""
    return not (exact.is_markov(posterior) or posterior.priors.has_latent or posterior.is_ongoing)


def _counting_pays(posterior: Posterior) -> bool:
    return _summing_out_pays(posterior) and (not posterior.is_rounded or _affords_counts(posterior))


def _must_stretch(posterior: Posterior) -> bool:
    """Whether gamma needs the moves of `combined`, as where a bound on the periods pins it."""
    if posterior.family.name == "custom":
        low, high = support.bounds(posterior.family.unit(1.0))
        if low > 0 or high < np.inf:
            return True
    return _may_shrink(posterior)


def _trajectories_pay(posterior: Posterior) -> bool:
    least = _HAMILTONIAN_FROM if posterior.priors.latent.is_fixed else _HAMILTONIAN_WITH_LATENT_FROM
    return bool(posterior.count >= least * _unevenness(posterior)) and not _must_stretch(posterior)


def _unevenness(posterior: Posterior) -> float:
    """Measured: the factor on those cases, as a shape under 1 gives periods too short to smooth."""
    shape = posterior.priors.shape
    if posterior.family.name not in ("gamma", "weibull") or not shape.is_fixed or shape.value >= 1:
        return 1.0
    # A smaller Weibull shape would overflow the variance.
    unit = posterior.family.unit(max(shape.value, 0.1))
    return float(unit.variance / unit.mean**2) ** 2


def _settles_soon(posterior: Posterior) -> bool:
    """Measured: with only the rates to learn, a longer warm-up tunes trajectories no better."""
    priors = posterior.priors
    return priors.shape.is_fixed and not priors.has_latent and bool(posterior.count <= BOLD_UP_TO)


def _is_long(posterior: Posterior) -> bool:
    """Whether many cases leave so many uninfected that R0 is near 1, and the outbreak slow."""
    least, share = _LONG if posterior.priors.shape.is_fixed else _LONG_WITH_SHAPE
    is_slow = least <= posterior.count <= share * posterior.population
    return bool(is_slow) and not _must_stretch(posterior)


def _require_unknown_shape(posterior: Posterior) -> None:
    require_random_periods(posterior)
    if posterior.priors.shape.is_fixed:
        raise InputError(
            "The shape-rate sampler is for a shape that is unknown. Pass --shape estimate."
        )


def _may_shrink(posterior: Posterior) -> bool:
    """Whether only the prior keeps the periods from being far shorter than an interval."""
    is_free = not posterior.priors.time_scale.is_fixed
    return posterior.is_rounded and is_free and posterior.removals.is_brief


def _is_crowded(posterior: Posterior) -> bool:
    """Whether intervals are so long that a removal can hardly move unless its infection does."""
    if not posterior.is_rounded or posterior.is_ongoing:
        return False
    return bool(posterior.removals.fullest_interval >= _CROWDED_FROM * posterior.count)


def _affords_counts(posterior: Posterior) -> bool:
    """Whether the count form is cheap: a table of weights, times the terms of its series."""
    band = first_band(posterior, by_counts=True)
    intervals = len(np.unique(posterior.removal_times))
    work = (posterior.removals.fullest_interval + 1) * band * (30 * band + 40 * intervals)
    # If everyone was infected, beta may be huge, and the series as long.
    return work <= _COUNT_FORM_UP_TO and posterior.count < posterior.population


def _moves(name: str, posterior: Posterior) -> list[str]:
    priors, moves = posterior.priors, list(_METHODS[name].moves)
    is_all_round = name in ("combined", "hamiltonian", "overrelaxed")
    if posterior.family.name == "fixed" and posterior.fixes_removals:
        moves.remove("times")
    if name == "combined" and collapsed.can_collapse(posterior):
        moves = ["collapsed"]
    if name == "exact-imputed" and _is_crowded(posterior):
        moves += ["collapsed"] if collapsed.can_collapse(posterior) else _METHODS["centred"].moves
    if name == "combined" and _stretching_pays(posterior):
        moves.append("noncentred")
    if posterior.is_rounded and name in ("block", "exact-imputed", "hamiltonian", "overrelaxed"):
        moves.insert(1, "removals")
    if name == "hamiltonian" and _METHODS["overrelaxed"].is_chosen_for(posterior):
        moves += [move for move in _METHODS["overrelaxed"].moves if move not in moves]
    if posterior.is_ongoing and "exact" not in moves:
        moves.insert(1, "hidden")
    if _may_shrink(posterior) and "exact" not in moves:
        moves.append("time_scale")
    if not priors.shape.is_fixed and name != "shape-rate":
        moves += ["shape"] * (name != "hamiltonian")
        moves += ["shape_noncentred"] * (name in ("combined", "noncentred", "partially-noncentred"))
    if not priors.latent.is_fixed:
        if name == "hamiltonian" and posterior.slots <= _SWEEPS_WITH_LATENT_UP_TO:
            moves.append("times")
        moves.append("latent")
    if is_all_round and ridges.has_ridges(posterior):
        moves += ["latent_and_gamma"] * (not priors.latent.is_fixed)
        moves += ["gamma_and_hidden"] * (posterior.is_ongoing and not priors.has_latent)
    if is_all_round and posterior.count == posterior.population > 1:
        moves.insert(1, "cluster")
    if priors.time_scale.is_fixed:
        moves = [move for move in moves if move not in ("noncentred", "partial", "gamma")]
    return moves


def _repeats(name: str, move: str, posterior: Posterior) -> int:
    if name == "exact-imputed" and move in ("collapsed", "times"):
        return _SWEEPS_IF_CROWDED
    if move == "block":
        return max(1, posterior.slots // 4)
    return _REPEATS.get(move, 1)


_METHODS = {
    "centred": Method(("times", "beta", "gamma")),
    "block": Method(("block", "gamma_and_block", "beta", "gamma")),
    "noncentred": Method(("times", "noncentred", "beta"), needs=lambda _: None),
    "partially-noncentred": Method(("times", "partial", "beta")),
    "collapsed": Method(("collapsed",), collapsed.require_collapsible),
    "shape-rate": Method(("times", "beta", "gamma", "shape_at_fixed_rate"), _require_unknown_shape),
    "combined": Method(("times", "partial", "beta", "gamma")),
    "exact": Method(("exact",), exact.require_markov, _counting_pays),
    "exact-imputed": Method(("exact",), exact.require_markov, _summing_out_pays),
    "hamiltonian": Method(
        ("hamiltonian", "thin_times", "beta"), hamiltonian.require_smoothable, _trajectories_pay
    ),
    "overrelaxed": Method(
        ("overrelaxed", "first_times", "beta", "gamma"), overrelaxed.require_plain, _is_long
    ),
}
_BEST_FIRST = ("exact", "exact-imputed", "overrelaxed", "hamiltonian", "combined", "noncentred")
NAMES = ("auto", *_METHODS)
