"""Several chains for each of several posteriors, advanced in compiled, vmapped calls."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.analysis.sir import hidden_case_limit
from jaxsir.mcmc.driver import run_some
from jaxsir.mcmc.kernels.exact import is_markov
from jaxsir.mcmc.posterior import Posterior, State, quantities
from jaxsir.mcmc.proposals import many_cases
from jaxsir.mcmc.samplers import Sampler, Tuning
from jaxsir.mcmc.start import initial_state
from jaxsir.mcmc.tuning import adaptation
from jaxsir.mcmc.tuning.adaptation import Observation
from jaxsir.numerics import devices, programs
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import InputError

PARAMETERS = ("beta", "gamma", "mean_period", "R0", "shape", "latent")
HIDDEN = ("infected_now", "infectious_now")
_FIRST_CALL, _SECONDS_PER_CALL = 16, 0.25


class Trace(NamedTuple):
    """What is kept of each step, with leading axes (posterior, chain, step).

    Attributes:
        hidden: In an ongoing outbreak, the numbers that `HIDDEN` names.
        ages: How long each hidden case has been infectious, and `-inf` for everyone else. They
            are kept for only some steps.
    """

    parameters: Any
    infection_time_sum: Any
    infection_times: Any
    hidden: Any
    ages: Any
    observation: Observation | None


@dataclass(frozen=True)
class Chains:
    """Where the chains are. `keys` and `states` have leading axes (posterior, chain).

    Attributes:
        most_infected: In an ongoing outbreak, how far `max_infected` may be raised.
        all_infected_weight: That of everyone being infected already, if that was left out.
        steps_per_call: As many as took a moment when the chains last ran.
    """

    sampler: Sampler
    keep_times: bool
    posteriors: tuple[Posterior, ...]
    tunings: tuple[Tuning, ...]
    keys: np.ndarray
    states: State
    most_infected: int = 0
    all_infected_weight: float = 0.0
    seed: int | None = None
    steps_taken: int = 0
    steps_per_call: int = _FIRST_CALL

    def only(self, index: int) -> "Chains":
        """The chains of one posterior."""
        keys, states = pick((self.keys, self.states), slice(index, index + 1))
        posteriors, tunings = (self.posteriors[index],), (self.tunings[index],)
        return replace(self, posteriors=posteriors, tunings=tunings, keys=keys, states=states)


def start_chains(
    key: Array,
    sampler: Sampler,
    posteriors: Sequence[Posterior],
    chains: int,
    keep_times: bool,
    values: dict[str, Any],
) -> Chains:
    """Chains dispersed but for any `values`. Chain c has one key, whatever the others."""
    started = [
        jax.device_get(
            programs.called(_start, (streams.typed(key), posterior, np.arange(chains), values))
        )
        for posterior in posteriors
    ]
    for posterior, (_, _, possible) in zip(posteriors, started, strict=True):
        if not possible.all():
            hint = " A latent period may be too long for the gaps." * posterior.priors.has_latent
            raise InputError(
                "The model cannot produce these data: no infection times were found that give "
                f"every case but one a source.{hint} Try another period, or wider priors"
                + (", or another start." if values else ".")
            )
    tunings = [
        adaptation.first_tuning(sampler, p, s[1]) for p, s in zip(posteriors, started, strict=True)
    ]
    keys, states, _ = join([pick(each, None) for each in started], 0)
    return Chains(sampler, keep_times, tuple(posteriors), tuple(tunings), keys, states)


def warmed_up(chains: Chains, warmup: int, report: Callable[[int], None]) -> Chains:
    """Run the warm-up, and retune after each of its stages. It starts again if room runs short."""
    for length in adaptation.stage_lengths(warmup):
        chains, trace = advanced(chains, length, report)
        if (enlarged := with_more_capacity(chains, trace)) is not None:
            return warmed_up(enlarged, warmup, report)
        sampler = adaptation.with_bridges(chains.sampler, chains.posteriors, chains.states)
        seen = chains.states, trace.observation
        tunings = (
            adaptation.retuned(sampler, tuning, posterior, *pick(seen, index))
            for index, (posterior, tuning) in enumerate(
                zip(chains.posteriors, chains.tunings, strict=True)
            )
        )
        chains = replace(chains, sampler=sampler, tunings=tuple(tunings))
    return chains


def with_more_capacity(chains: Chains, trace: Trace) -> Chains | None:
    """Untuned chains with room for more hidden cases, if these came near their limit."""
    posterior = chains.posteriors[0]
    if trace.hidden is None or posterior.max_infected >= chains.most_infected:
        return None
    if not hidden_case_limit.is_crowded(posterior, trace.hidden):
        return None
    most = hidden_case_limit.raised(posterior, chains.most_infected)
    posteriors = tuple(each.with_max_infected(most) for each in chains.posteriors)
    added = (0, 0), (0, 0), (0, posteriors[0].slots - posterior.slots)
    arrays: dict[str, Any] = {
        name: np.pad(getattr(chains.states, name), added, constant_values=fill)
        for name, fill in (("infection_times", np.inf), ("removal_times", np.inf), ("sources", 0))
    }
    arrays["marginal"] = np.full_like(chains.states.marginal, np.nan)
    states = chains.states._replace(**arrays)
    tunings = tuple(
        adaptation.first_tuning(chains.sampler, each, pick(states, index))
        for index, each in enumerate(posteriors)
    )
    return replace(
        chains, posteriors=posteriors, tunings=tunings, states=states, steps_per_call=_FIRST_CALL
    )


def advanced(
    chains: Chains, steps: int, report: Callable[[int], None], with_ages: range | None = None
) -> tuple[Chains, Trace]:
    """Take `steps` steps. How the work is cut up and shared out changes no draw.

    `with_ages` says of which steps to keep the ages. Without it, this is a stage of warm-up.
    """
    shape = chains.keys.shape[:2]
    total, cores = shape[0] * shape[1], devices.workers()
    group = total if devices.are_shared() else total // cores if total % cores == 0 else 1
    settings = [
        pick(jax.tree.map(np.asarray, each), None)
        for each in zip(chains.posteriors, chains.tunings, strict=True)
    ]
    settings = pick(join(settings, 0), np.arange(total) // shape[1])
    keys, states = jax.tree.map(
        lambda a: a.reshape(total, *a.shape[2:]), (chains.keys, chains.states)
    )
    groups = [slice(first, first + group) for first in range(0, total, group)]
    capacity = int(np.clip(2**17 // states.infection_times.shape[1], 16, 4096))
    example = pick((keys, settings, states), groups[0]), np.zeros(3, np.int32)
    program = devices.Program(_advance, *example, chains.sampler, capacity, chains.keep_times)

    def work(part: slice, stopped: Callable[[], bool]) -> tuple[tuple[State, Trace], int]:
        fixed, state = pick(((keys, settings), states), part)
        done, count, traces = 0, min(chains.steps_per_call, capacity), []
        while done < steps and not stopped():
            count, began = min(count, steps - done), time.perf_counter()
            span = np.array([chains.steps_taken + done, count, with_ages is None], np.int32)
            state, trace = program((*fixed, state), span)
            traces.append(_kept(trace, range(done, done + count), with_ages))
            done += count
            report(count * group)
            pace = count / (time.perf_counter() - began)
            count = devices.agreed(int(np.clip(pace * _SECONDS_PER_CALL, 1, capacity)))
        return (jax.device_get(state), join(traces, 1)), count

    results, counts = zip(*devices.on_workers(work, groups), strict=True)
    states, trace = jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[1:]), join(results, 0)
    )
    taken = chains.steps_taken + steps
    return replace(chains, states=states, steps_taken=taken, steps_per_call=min(counts)), trace


def _kept(trace: Trace, steps: range, with_ages: range | None) -> Trace:
    """The part of one call's trace that is wanted, copied to the host."""
    unwanted = "ages" if with_ages is None else "observation"
    trace = pick(jax.device_get(trace._replace(**{unwanted: None})), np.s_[:, : len(steps)])
    if with_ages is not None and trace.ages is not None:
        trace = trace._replace(ages=trace.ages[:, [step in with_ages for step in steps]])
    return jax.tree.map(np.copy, trace)


# It runs once, in less time than optimising it would take.
@jax.jit(compiler_options={"xla_backend_optimization_level": 0})
def _start(
    key: Array, posterior: Posterior, chains: Array, values: dict[str, Any]
) -> tuple[Array, State, Array]:
    def start_one(chain: Array) -> tuple[Array, State, Array]:
        words = jax.random.bits(jax.random.fold_in(key, chain), (2, 2), jnp.uint32)
        state = initial_state(streams.to_key(words[0]), posterior, values)
        return words[1], state, jnp.isfinite(posterior.log_density(state))

    return lax.map(start_one, chains)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _advance(
    chains: tuple[Array, tuple[Posterior, Tuning], State],
    span: Array,
    sampler: Sampler,
    capacity: int,
    keep_times: bool,
) -> tuple[State, Trace]:
    """Take some steps of the `capacity` that the program has, so that it serves any count.

    `span` has the first step, the count, and whether these are steps of warm-up.
    """

    def one_chain(
        key: Array, setting: tuple[Posterior, Tuning], state: State
    ) -> tuple[State, Trace]:
        posterior, tuning = setting

        def take(key: Array, state: State) -> tuple[State, Trace]:
            state, info = sampler.step(posterior, tuning)(key, state)
            values = quantities(posterior, state)
            return state, Trace(
                jnp.stack([values[name] for name in PARAMETERS]),
                jnp.where(posterior.is_recorded, state.infection_times, 0).sum(),
                state.infection_times[: len(posterior.removal_times)] if keep_times else None,
                *_hidden_and_ages(posterior, state),
                adaptation.observe(sampler, posterior, tuning, state, info, span[2] > 0),
            )

        return run_some(streams.to_key(key), take, state, span[:2], capacity)

    return jax.vmap(one_chain)(*chains)


def _hidden_and_ages(posterior: Posterior, state: State) -> tuple[Array | None, Array | None]:
    if not posterior.is_ongoing:
        return None, None
    is_hidden = many_cases.is_hidden(posterior, state)
    ages = jnp.where(is_hidden, posterior.removals.end - state.infection_times, -jnp.inf)
    counts = jnp.stack([is_hidden.sum(dtype=jnp.int32), (ages >= 0).sum(dtype=jnp.int32)])
    # With exponential periods, the future does not depend on them.
    return counts, None if is_markov(posterior) else ages
