"""Tuning `update_exact`: a normal approximation at the mode, refined by the warm-up's draws."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.likelihood import marginal
from jaxsir.mcmc import exact
from jaxsir.mcmc.exact import ExactTuning
from jaxsir.mcmc.posterior import Posterior, State, log_prior
from jaxsir.numerics.native import native

# The band is widened until doubling it changes the log likelihood by less than this.
BAND_TOLERANCE = 1e-6
_WALK_SHARE = 0.03
_WIDEST_SPREAD = 2.0
# The tuning so far counts as this many draws, so that a short stage cannot spoil it.
_WEIGHT_OF_TUNING = 200

LogDensity = Callable[[np.ndarray], float]


def first(posterior: Posterior, states: State) -> ExactTuning:
    """The Student t of the normal approximation, and a band that is wide enough around it."""
    from scipy.optimize import minimize  # noqa: PLC0415  (slow to import)

    priors, slots = posterior.priors, len(posterior.removal_times)
    state = jax.tree.map(lambda leaf: leaf[0], states)
    free = np.array([not priors.transmission.is_fixed, not priors.time_scale.is_fixed])
    # Axes along which the posterior is roughly round: R0, then the time scale at a fixed R0.
    sign = -1.0 if priors.time_scale.on == "mean_period" else 1.0
    axes = np.array([[1, 2 * sign * (priors.transmission.on == "beta")], [0, 2]])
    axes = (axes if free.all() else np.eye(2)[:, free]) / math.sqrt(posterior.count)
    centre = np.asarray(_coordinates(posterior, states)).mean(0)
    band = min(slots, 32 * math.ceil(7 * math.sqrt(slots) / 32))
    while free.any():
        density = _log_density_in(posterior, state, band)
        reach = np.vstack(
            [np.zeros(free.sum()), np.eye(free.sum()) * math.sqrt(posterior.count) / 2]
        )
        found = minimize(
            lambda step, density=density, start=centre: -density(start + axes @ step),
            reach[0],
            method="Nelder-Mead",
            options={"initial_simplex": reach, "xatol": 0.3, "fatol": 0.05, "maxfev": 200},
        )
        centre = centre + axes @ found.x
        covariance = axes @ _covariance(density, centre, axes) @ axes.T + np.diag(~free)
        scale = np.linalg.cholesky(covariance)
        corners = centre + 3 * np.vstack([scale.T[free], -scale.T[free]])
        wider = _log_density_in(posterior, state, 2 * band)
        if band >= slots or all(abs(wider(c) - density(c)) < BAND_TOLERANCE for c in corners):
            return ExactTuning(centre, scale, np.float64(_WALK_SHARE), band)
        band = min(slots, 32 * math.ceil(1.4 * band / 32))
    return ExactTuning(centre, np.eye(2), np.float64(0))


def retuned(tuning: ExactTuning, points: np.ndarray) -> ExactTuning:
    """Blend in the mean and covariance of a stage's points, which have axes (chain, step)."""
    # A chain's first points may still be its start, far from the posterior.
    has_moved = np.cumsum(np.any(np.abs(np.diff(points, axis=1)) > 1e-9, -1), 1) >= 4
    offsets = points[:, 1:][has_moved] - tuning.centre
    offsets[:, np.ptp(points, axis=(0, 1)) <= 1e-9] = 0
    weight = _WEIGHT_OF_TUNING + len(offsets)
    shift = offsets.sum(0) / weight
    moments = (_WEIGHT_OF_TUNING * tuning.scale @ tuning.scale.T + offsets.T @ offsets) / weight
    scale = np.linalg.cholesky(moments - np.outer(shift, shift))
    return replace(tuning, centre=tuning.centre + shift, scale=scale)


def _covariance(density: LogDensity, centre: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The inverse curvature along `axes`, by differences, and bounded where it is flat."""
    units, top = np.eye(axes.shape[1]), density(centre)

    def bend(direction: np.ndarray) -> float:
        return 2 * top - density(centre + axes @ direction) - density(centre - axes @ direction)

    curvature = np.diag([bend(unit) for unit in units])
    if len(units) == 2:
        curvature[0, 1] = curvature[1, 0] = (bend(units.sum(0)) - np.trace(curvature)) / 2
    # A prior with an edge near the mode gives no curvature to measure.
    values, vectors = np.linalg.eigh(curvature if np.isfinite(curvature).all() else units)
    least = (np.abs(axes).max() / _WIDEST_SPREAD) ** 2
    return vectors / np.maximum(values, least) @ vectors.T


def _log_density_in(posterior: Posterior, state: State, band: int) -> LogDensity:
    width = min(band, len(posterior.removal_times))
    return lambda point: float(_log_density(posterior, state, point, width))


@jax.jit
def _coordinates(posterior: Posterior, states: State) -> Array:
    return jax.vmap(exact.coordinates, (None, 0))(posterior, states)


@jax.jit(static_argnames="width")
def _log_density(posterior: Posterior, state: State, point: Array, width: int) -> Array:
    state = exact.at_coordinates(posterior, state, point)
    process = exact.process_of(posterior, state)
    likelihood = native(lambda: marginal.forward(process, posterior.removal_times, width)[0])
    return jnp.nan_to_num(likelihood + log_prior(posterior, state), nan=-1e300, neginf=-1e300)
