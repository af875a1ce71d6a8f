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
_BAND_TOLERANCE = 1e-6
_WALK_SHARE = 0.03
_R0_THAT_INFECTS_ALL = 4.0
_WIDEST_SPREAD = 2.0
# The tuning so far counts as this many draws, so that a short stage cannot spoil it.
_WEIGHT_OF_TUNING = 200

LogDensity = Callable[[np.ndarray], float]


def first(posterior: Posterior, states: State) -> ExactTuning:
    """The Student t of the normal approximation, and a band that is wide enough around it."""
    priors, slots = posterior.priors, len(posterior.removal_times)
    state = jax.tree.map(lambda leaf: leaf[0], states)
    free = np.array([not priors.transmission.is_fixed, not priors.time_scale.is_fixed])
    starts = np.asarray(_coordinates(posterior, states))
    centre = starts.mean(0)
    band = min(slots, 32 * math.ceil(7 * math.sqrt(slots) / 32))
    # Axes along which the posterior is roughly round: R0, then the time scale at a fixed R0.
    sign = -1.0 if priors.time_scale.on == "mean_period" else 1.0
    axes = np.array([[1, 2 * sign * (priors.transmission.on == "beta")], [0, 2]])
    axes = (axes if free.all() else np.eye(2)[:, free]) / math.sqrt(posterior.count)

    if posterior.count == posterior.population > 1 and free[0]:
        # The likelihood levels off as beta grows, so the prior may raise a second mode far out.
        density = _log_density_in(posterior, state, slots)
        on_beta = priors.transmission.on == "beta"
        near = np.array([math.log(_R0_THAT_INFECTS_ALL) + sign * on_beta * centre[1], centre[1]])
        far = np.array(
            [np.log(np.median(priors.transmission.draw(jax.random.key(0), (99,)))), centre[1]]
        )
        modes = [_normal_at_mode(density, start, axes, free) for start in (near, far)]
        return ExactTuning(*modes[0], np.float64(_WALK_SHARE), None, modes[1])

    while True:
        density, wider = (_log_density_in(posterior, state, width) for width in (band, 2 * band))
        centre, scale = _normal_at_mode(density, centre, axes, free)
        corners = centre + 3 * np.vstack([np.zeros(2), scale.T[free], -scale.T[free]])
        if band >= slots or all(abs(wider(c) - density(c)) < _BAND_TOLERANCE for c in corners):
            return ExactTuning(centre, scale, np.float64(_WALK_SHARE), band)
        band = min(slots, 32 * math.ceil(1.4 * band / 32))


def _normal_at_mode(
    density: LogDensity, start: np.ndarray, axes: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode nearest `start`, and a root of the covariance that the curvature there implies."""
    from scipy.optimize import minimize  # noqa: PLC0415  (slow to import)

    if not free.any():
        return start, np.eye(2)
    simplex = np.vstack([np.zeros(free.sum()), np.eye(free.sum()) / np.abs(axes).max()])
    found = minimize(
        lambda step: -density(start + axes @ step),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 0.3, "fatol": 0.05, "maxfev": 200},
    )
    centre = start + axes @ found.x
    covariance = axes @ _covariance(density, centre, axes) @ axes.T + np.diag(~free)
    return centre, np.linalg.cholesky(covariance)


def retuned(tuning: ExactTuning, points: np.ndarray) -> ExactTuning:
    """Blend in the mean and covariance of a stage's points, which have axes (chain, step)."""
    if tuning.second is not None:
        return tuning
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
