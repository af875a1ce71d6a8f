"""Geweke's (2004) joint-distribution test.

Draw parameters from their priors, and an outbreak given them. A correct kernel leaves that joint
law alone, so a chain that alternates the kernel with fresh outbreaks keeps it for ever. We run
thousands of short, independent chains, which gives plain standard errors, and record after the
kernel and before the redraw. Each statistic is compared twice: with independent draws from the
joint law, and with its own value just before the kernel, which is the sharper test.

The outbreaks come from a simulator of their own. Times are measured from the first removal,
which is what the flat prior on the first infection amounts to. So observation ends a fixed time
after the first removal, and that removal falls at a uniform point of its interval.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax

from jaxsir import mcmc
from jaxsir.mcmc.posterior import blank_state
from tests.support import KEY

UNITS = {
    "exponential": lambda _: dist.Exponential(1.0),
    "gamma": lambda shape: dist.Gamma(shape, 1.0),
    "weibull": lambda shape: dist.Weibull(1.0, shape),
    "fixed": lambda _: dist.Delta(1.0),
}
ROUNDS, STEPS_PER_ROUND = 5, 3


def unit_of(model, shape):
    period = model.get("period", "exponential")
    if isinstance(period, dist.Distribution):
        return period
    return (UNITS[period] if isinstance(period, str) else period)(shape)


def from_priors(key, model):
    """Beta, gamma, the shape and the latent period, by the documented meaning of each prior."""
    laws = {"shape": model.get("shape", 1.0), "latent": model.get("latent", 0.0)} | model["priors"]
    drawn = {
        name: law.sample(k) if isinstance(law, dist.Distribution) else jnp.float64(law)
        for (name, law), k in zip(laws.items(), jax.random.split(key, len(laws)), strict=True)
    }
    unit_mean = unit_of(model, drawn["shape"]).mean
    if "mean_period" in drawn:
        gamma = unit_mean / drawn["mean_period"]
    elif model.get("shape") == "estimate" and isinstance(laws["gamma"], dist.Distribution):
        gamma = unit_mean * drawn["gamma"]
    else:
        gamma = drawn["gamma"]
    beta = drawn["beta"] if "beta" in drawn else drawn["R0"] * gamma / unit_mean
    return beta, gamma, drawn["shape"], drawn["latent"]


def outbreak(key, model, population, parameters):
    """A posterior and its true state. Infection spreads along shortest paths of first contacts."""
    beta, gamma, shape, latent = parameters
    period_key, contact_key, phase_key, order_key = jax.random.split(key, 4)
    periods = unit_of(model, shape).sample(period_key, (population,)) / gamma
    waits = jax.random.exponential(contact_key, (population, population)) * population / beta
    delays = jnp.where(waits < periods[:, None], waits + latent, jnp.inf)
    began = lax.fori_loop(
        0,
        population,
        lambda _, times: jnp.minimum(times, (times[:, None] + delays).min(0)),
        jnp.full(population, jnp.inf).at[0].set(0),
    )
    width, until = model.get("resolution", 0), model.get("until")
    shift = width * jax.random.uniform(phase_key) - (began + periods).min()
    began, removed = began + shift, began + shift + periods
    end = jnp.inf if until is None else until + width
    began, removed = (jnp.where(began - latent < end, times, jnp.inf) for times in (began, removed))
    recorded = jnp.where(removed < end, width * (removed // width) if width else removed, jnp.inf)
    # Cases that the data do not tell apart must come in random order.
    order = jnp.lexsort(
        (jax.random.uniform(order_key, (population,)), jnp.isinf(removed), recorded)
    )
    capacity = {} if until is None else {"max_infected": population}
    posterior = mcmc.Posterior(recorded, population, **model, **capacity)
    return posterior, posterior.state(
        beta=beta,
        gamma=gamma,
        shape=shape,
        latent=latent,
        infection_times=began[order],
        removal_times=removed[order],
    )


def statistics(posterior, state):
    scaled = jnp.where(state.is_infected, state.gamma * state.periods, 1)
    logs = jnp.log(jnp.stack([state.beta, state.gamma, state.shape, state.latent + 0.1]))
    infected = state.is_infected.sum()
    pressure = jnp.log(state.beta * state.exposure / posterior.population)
    recorded = jnp.where(posterior.is_recorded, state.removal_times, 0)
    offsets = recorded - jnp.where(posterior.is_recorded, blank_state(posterior).removal_times, 0)
    is_hidden = state.is_infected & ~posterior.is_recorded
    end = posterior.removals.end if posterior.is_ongoing else 0
    return {
        **dict(zip(("beta", "gamma", "shape", "latent"), logs, strict=True)),
        "beta squared": logs[0] ** 2,
        "gamma squared": logs[1] ** 2,
        "shape squared": logs[2] ** 2,
        "beta by gamma": logs[0] * logs[1],
        "beta by cases": logs[0] * posterior.count,
        "cases": posterior.count * 1.0,
        "period": jnp.log(scaled).sum() / infected,
        "period spread": jnp.abs(jnp.log(scaled)).sum() / infected,
        "last period": jnp.log(scaled[posterior.count - 1]),
        "first infection": jnp.log(state.removal_times.min() - state.infection_times.min()),
        "first removed is index": 1.0 * (jnp.argmin(state.infection_times) == 0),
        "sources": jnp.log1p(state.sources).sum(),
        "pressure": pressure,
        "pressure squared": pressure**2,
        "first offset": offsets[0],
        "last offset": offsets[posterior.count - 1],
        "offsets squared": jnp.sum(offsets**2),
        "hidden": 1.0 * is_hidden.sum(),
        "hidden by gamma": logs[1] * is_hidden.sum(),
        "over": 1.0 * ~is_hidden.any(),
        "ages": jnp.where(is_hidden, jnp.tanh(end - state.infection_times), 0).sum(),
        "time to come": jnp.where(is_hidden, jnp.tanh(state.removal_times - end), 0).sum(),
    }


def geweke(make_step, model, *, population=6, chains=12_000):
    """The z-score of every comparison, and the share of rounds in which the kernel moved."""

    def one_round(parameters, key):
        data_key, kernel_key = jax.random.split(key)
        posterior, before = outbreak(data_key, model, population, parameters)
        after, _ = mcmc.run(kernel_key, make_step(posterior), before, STEPS_PER_ROUND, keep=nothing)
        seen = statistics(posterior, before), statistics(posterior, after)
        return (after.beta, after.gamma, after.shape, after.latent), seen

    def one_chain(key):
        prior_key, key = jax.random.split(key)
        return lax.scan(one_round, from_priors(prior_key, model), jax.random.split(key, ROUNDS))[1]

    before, after = jax.device_get(
        jax.jit(lambda keys: lax.map(one_chain, keys))(jax.random.split(KEY, chains))
    )
    scores, half = {}, chains // 2
    for name, values in after.items():
        # Before its first round, each chain holds an independent draw from the joint law.
        scores[name] = z_score(values[:half].mean(1) - before[name][half:, 0])
        scores[f"change in {name}"] = z_score((values - before[name]).mean(1))
    moved = np.any([np.abs(after[name] - before[name]) > 1e-9 for name in after], 0).mean()
    return scores, moved


def nothing(_state, _info):
    return None


def z_score(values):
    return values.mean() / (values.std(ddof=1) / np.sqrt(len(values)) + 1e-9)
