"""The contract, held against the kernels for outbreaks in groups.

Simulation gives independent draws of parameters, history and data. A correct kernel leaves their
joint law as it is, so every statistic has the same mean after some steps as before.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.groups.calibration_rounds import refitter_for
from jaxsir.mcmc.driver import run
from jaxsir.mcmc.groups import gridded, one_case, rates, sampler
from jaxsir.models.groups import Groups
from tests.support import KEY, Z, thorough

pytestmark = pytest.mark.usefixtures("x64")

GROUPS = Groups({"house": [0, 0, 0, 1, 1, 2, 2, 2, 2, -1, -1, 3], "club": [0, 1, -1] * 4}, 12)
PRIORS = {"beta": dist.Gamma(6.0, 4.0), "gamma": dist.Gamma(8.0, 5.0)}
PRIORS |= {"beta_house": dist.Gamma(3.0, 4.0)}
UNUSUAL = {"R0": dist.LogNormal(0.2, 0.4), "mean_period": dist.Uniform(0.4, 2.0), "beta_club": 0.2}
GAMMA = {"period": "gamma", "shape": 2.5}
COURSE = {"change_at": [1.0], "imports": "estimate"}
# Each has a resolution, an end of observation, options, and whether some infections are known.
MODELS = {
    "exact": (0, None, {}, False),
    "dates": (0.5, None, GAMMA, False),
    "dates, latent, change": (0.5, None, GAMMA | {"latent": 0.3, "change_at": [1.0]}, False),
    "unusual priors": (0, None, GAMMA | {"priors": UNUSUAL}, False),
    "ongoing": (0, 1.0, {}, False),
    "everything": (0.5, 1.5, GAMMA | COURSE | {"latent": 0.3}, True),
    "known": (0, None, GAMMA, True),
    "fixed": (0.5, None, {"period": "fixed"}, False),
    "fixed, ongoing": (0, 1.5, {"period": "fixed", "latent": 0.2} | COURSE, False),
}


def on_grid(spacing):
    """So coarse that the stand-in is far from the posterior."""
    return partial(gridded.update_on_grid, tuning=gridded.GridTuning(spacing, 2))


def whole_step(tuning):
    return lambda key, state, posterior: sampler.step(posterior, tuning, key, state)


KERNELS = {
    "times": (one_case.update_times, ["everything", "exact", "dates", "known", "fixed, ongoing"]),
    "hidden": (one_case.update_hidden_cases, ["everything", "ongoing", "fixed, ongoing"]),
    "rates": (rates.update_rates, ["everything", "unusual priors", "fixed"]),
    "time scale": (rates.update_time_scale, ["everything", "unusual priors", "fixed, ongoing"]),
    "pair": (one_case.update_pair, ["dates, latent, change", "everything"]),
    "grid": (on_grid(0.3), ["dates, latent, change", "exact", "unusual priors"]),
    "grid step": (whole_step(gridded.GridTuning(0.1, 2)), ["dates"]),
}
FIRST = [thorough(name, models[0]) for name, (_, models) in list(KERNELS.items())[:-1]]
EVERY = [(name, model) for name, (_, models) in KERNELS.items() for model in models]
OTHERS = [e for e in EVERY if e not in [first.values for first in FIRST]]
COUNT, STEPS = 40_000, 4


@cache
def refitter_of(model):
    resolution, until, options, has_known = MODELS[model]
    options = FitOptions(**{"priors": PRIORS} | options, draws=9, warmup=8)
    refitter = refitter_for(GROUPS, resolution, until, options, 1, True)
    known = np.where(np.arange(len(refitter.example.removals)) % 3, np.nan, 0)
    return replace(refitter, example=replace(refitter.example, onsets=known if has_known else None))


@cache
def outbreaks(model, count=COUNT):
    """Posteriors and their true states, stacked."""
    refitter = refitter_of(model)

    def one(key):
        keys = jax.random.split(key, 1 + len(refitter.names))
        drawn = [prior.draw(k) for prior, k in zip(refitter.example.priors, keys, strict=False)]
        return refitter.observed(keys[-1], refitter.example.values_with(drawn))

    posteriors, states, are_sound = jax.jit(partial(lax.map, one))(jax.random.split(KEY, count))
    assert are_sound.all()
    return posteriors, states


def statistics(posterior, state):
    is_recorded, logs = posterior.removals < jnp.inf, jnp.log(state.values)
    is_hidden, table = state.is_infected & ~is_recorded, posterior.members.group[0]
    of_times = [
        state.periods.sum(),
        jnp.sum(state.periods**2),
        state.onsets.min(),
        jnp.where(is_recorded, state.removals - posterior.removals, 0).sum(),
        jnp.where(is_hidden, state.removals, 0).sum(),
        is_hidden.sum(),
        jnp.sum(is_hidden & (table[state.people] == table[state.people[0]])),
        *(each.sum() for each in state.sources),
        *state.exposures,
    ]
    crossed = [logs[1] * state.periods.mean(), *(logs * state.infected), *logs**2, *logs]
    return jnp.array([*of_times, *crossed, posterior.log_infections(state)])


def largest_drift(kernel, model):
    """In standard errors. The state's tallies must stay true, and some must move."""

    def one(each):
        key, posterior, state = each
        last, _ = run(key, partial(kernel, posterior=posterior), state, STEPS)
        true = posterior.state(*last[:4])
        error = jnp.abs(
            jnp.hstack([*true.sources, true.exposures]) - jnp.hstack(last[4] + last[5:])
        )
        return statistics(posterior, last) - statistics(posterior, state), error.max()

    keys = jax.random.split(jax.random.key(1), COUNT)
    changes, errors = jax.device_get(jax.jit(partial(lax.map, one))((keys, *outbreaks(model))))
    assert errors.max() < 1e-9
    assert np.mean(np.abs(changes).max(1) > 1e-9) > 0.1
    return np.max(np.abs(changes.mean(0)) / np.maximum(changes.std(0) / COUNT**0.5, 1e-12))


@pytest.mark.parametrize(
    ("name", "model"), [*FIRST, *(pytest.param(*e, marks=pytest.mark.long) for e in OTHERS)]
)
def test_it_leaves_the_joint_law_as_it_is(name, model):
    assert largest_drift(KERNELS[name][0], model) < Z


@pytest.mark.long
def test_the_grid_without_its_correction_fails():
    rough = partial(gridded.update_on_grid, tuning=gridded.GridTuning(0.3, 2, True))
    assert largest_drift(rough, "exact") > Z


@pytest.mark.long
@pytest.mark.compile_bound
@pytest.mark.parametrize(
    ("tuning", "model"), [(1, "everything"), (gridded.GridTuning(0.1, 1), "dates")]
)
def test_vmap_lockstep_and_resuming_agree_with_plain_calls(tuning, model, as_on_an_accelerator):
    posteriors, states = outbreaks(model, 3)
    keys = jax.random.split(KEY, 3)

    def steps(key, posterior, state, count=6, start=0):
        return run(key, partial(sampler.step, posterior, tuning), state, count, start=start)[0]

    def halves(key, posterior, state):
        return steps(key, posterior, steps(key, posterior, state, 3), 3, 3)

    plain = lax.map(lambda each: steps(*each), (keys, posteriors, states))
    assert jax.tree.map(jax.typeof, plain) == jax.tree.map(jax.typeof, states)
    resumed = lax.map(lambda each: halves(*each), (keys, posteriors, states))
    as_on_an_accelerator()
    for other in (resumed, jax.jit(jax.vmap(steps))(keys, posteriors, states)):
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-9), plain, other)


def by_definition(posterior, state):
    """The log likelihood of the infections, person by person and pair by pair."""
    beta, _, house, club, change, imports = state.values
    (changed,), end = posterior.change_at, posterior.end
    onsets, removals = np.full((2, 12), np.inf)
    ill = np.isfinite(state.removals)
    onsets[state.people[ill]], removals[state.people[ill]] = state.onsets[ill], state.removals[ill]
    infections, total = onsets - posterior.latent, 0.0

    def hazard(person, time):
        found = imports / 12
        for other in np.flatnonzero((onsets < time) & (time <= removals)):
            found += beta / 12 * (change if time > changed else 1)
            for rate, codes in zip((house, club), GROUPS.values(), strict=True):
                found += rate * (codes[person] == codes[other] >= 0)
        return found

    for person, infected in enumerate(infections):
        edges = np.unique(
            np.clip([*onsets, *removals, changed, -99], infections.min(), min(infected, end))
        )
        total -= sum(hazard(person, (a + b) / 2) * (b - a) for a, b in pairwise(edges))
        if infections.min() < infected < np.inf:
            total += np.log(hazard(person, infected))
    return total


@pytest.mark.thorough
def test_the_likelihood_is_its_definition():
    posteriors, states = outbreaks("everything")
    for place in range(40):
        posterior, state = jax.tree.map(
            lambda leaf, k=place: np.asarray(leaf[k]), (posteriors, states)
        )
        expected = by_definition(posterior, state)
        assert posterior.log_infections(state) == pytest.approx(expected, abs=1e-9)
