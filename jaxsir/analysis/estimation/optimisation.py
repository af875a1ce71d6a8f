"""Maximising the exact likelihood, times any priors, with Optax's L-BFGS.

A point has two coordinates, for the quantities that the priors are on: beta or R0, then gamma or
the mean period. Each is mapped onto the whole line, with no Jacobian, so a flat prior leaves the
likelihood's own maximum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.likelihood.birth_process import Sizes
from jaxsir.likelihood.marginal import unchecked_log_likelihood
from jaxsir.likelihood.removals import Removals
from jaxsir.models.periods import support
from jaxsir.models.priors import Prior

FLAT = (1.0, 0.0)

_MOST_STEPS, _NEWTON_STEPS = 100, 5
_LEVEL_SLOPE = 1e-5
# How far a coordinate may go from its start before it is taken to be running away.
_REACH_IF_FLAT, _REACH = 8.0, 25.0
_DIFFERENCE = 1e-4
# On a slope that only levels off, Newton's step stays near 1 however small the slope becomes.
_LONGEST_NEWTON_STEP, _LONGEST_LAST_STEP = 0.3, 1e-4
_LEAST_CURVATURE = 1e-6


class Surface(NamedTuple):
    """The data, on a clock that starts at the first removal, and the two priors."""

    removals: Removals
    population: Any
    priors: tuple[Prior, Prior]

    @property
    def free(self) -> np.ndarray:
        """Which coordinates are estimated."""
        return np.array([not prior.is_fixed for prior in self.priors])


class Maximum(NamedTuple):
    """Where a search ended. If at no maximum, there is no covariance, and a ridge goes `onward`."""

    point: np.ndarray
    objective: float
    covariance: np.ndarray | None
    onward: np.ndarray


def is_flat(prior: Prior) -> bool:
    """Whether `prior` leaves the likelihood as it is."""
    return prior.gamma == FLAT


def onto_support(prior: Prior) -> dist.transforms.Transform:
    """The map from a coordinate to its quantity."""
    law = prior.other
    if law is None:
        return dist.biject_to(dist.constraints.positive)
    return support.onto_support(law.unpack())


def log_prior(prior: Prior, value: Any) -> Array:
    """The log density of the quantity itself, up to a constant."""
    return jnp.zeros_like(value) if prior.is_fixed else prior.log_density(value) - jnp.log(value)


def quantities(surface: Surface, point: Any) -> dict[str, Array]:
    """Beta, gamma, the mean period and R0 at `point`."""
    transmission, scale = (
        jnp.asarray(prior.value) if prior.is_fixed else onto_support(prior)(point[index])
        for index, prior in enumerate(surface.priors)
    )
    gamma = scale if surface.priors[1].on == "gamma" else 1 / scale
    beta = transmission if surface.priors[0].on == "beta" else transmission * gamma
    return {"beta": beta, "gamma": gamma, "mean_period": 1 / gamma, "R0": beta / gamma}


def log_likelihood(point: Any, surface: Surface, sizes: Sizes) -> Array:
    """The log likelihood at `point`."""
    values = quantities(surface, point)
    return unchecked_log_likelihood(*surface[:2], values["beta"], values["gamma"], sizes)


def _loss(point: Array, surface: Surface, sizes: Sizes) -> Array:
    """Minus the height for each case, a scale on which the curvature is near 1."""
    values = quantities(surface, point)
    priors = sum(log_prior(prior, values[prior.on]) for prior in surface.priors)
    return -(log_likelihood(point, surface, sizes) + priors) / surface.removals.count


_loss_and_slope = jax.jit(jax.value_and_grad(_loss), static_argnames="sizes")


def objective(point: np.ndarray, surface: Surface, sizes: Sizes) -> float:
    """The log likelihood plus the log priors; `-inf` where that cannot be computed."""
    value = -float(_loss_and_slope(point, surface, sizes)[0]) * int(surface.removals.count)
    return -np.inf if np.isnan(value) else value


def _optimiser() -> Any:
    import optax  # noqa: PLC0415  (slow to import)

    # Steps are short, because rates far too large take far longer to evaluate.
    return optax.chain(
        optax.scale_by_lbfgs(memory_size=5),
        optax.scale(-1.0),
        optax.clip_by_global_norm(1.0),
        optax.scale_by_zoom_linesearch(15, max_learning_rate=1.0, initial_guess_strategy="one"),
    )


@jax.jit(static_argnames="sizes")
def _step(
    point: Array, memory: Any, loss: Array, slope: Array, surface: Surface, sizes: Sizes
) -> tuple[Array, Any, Array, Array]:
    move, memory = _optimiser().update(
        slope, memory, point, value=loss, grad=slope, value_fn=lambda at: _loss(at, surface, sizes)
    )
    return point + move, memory, memory[-1].value, memory[-1].grad


def maximise(start: np.ndarray, surface: Surface, sizes: Sizes) -> Maximum:
    """The local maximum above `start`, or else where the search gave up."""
    reach = [_REACH_IF_FLAT if is_flat(prior) else _REACH for prior in surface.priors]
    # As NumPy arrays, which have no weak types, so that the step is compiled once.
    blank = jax.device_get(_optimiser().init(start))
    point, memory, (loss, slope) = start, blank, _loss_and_slope(start, surface, sizes)
    for _ in range(_MOST_STEPS):
        if not np.abs(slope).max() > _LEVEL_SLOPE or np.any(np.abs(point - start) > reach):
            break
        stepped = jax.device_get(_step(point, memory, loss, slope, surface, sizes))
        if stepped[2] < loss:
            point, memory, loss, slope = stepped
        elif memory is blank:
            break
        else:
            # Where the surface is not concave, the remembered curvature can point downhill.
            memory = blank
    return _polished(start, point, np.asarray(slope), surface, sizes)


def _polished(
    start: np.ndarray, point: np.ndarray, slope: np.ndarray, surface: Surface, sizes: Sizes
) -> Maximum:
    """Finish with Newton's method, which converges only if `point` is near a maximum."""
    axes, onward, covariance = np.eye(2)[surface.free], point - start, None
    for _ in range(_NEWTON_STEPS):
        curvature = _curvature(point, axes, surface, sizes)
        if not np.isfinite(curvature).all():
            break
        bends, directions = np.linalg.eigh(curvature)
        if len(axes):
            flattest = axes.T @ directions[:, 0]
            onward = flattest * np.copysign(1, flattest @ (point - start))
        if np.any(bends < _LEAST_CURVATURE):
            break
        inverse = axes.T @ np.linalg.inv(curvature) @ axes
        step = -int(surface.removals.count) * inverse @ slope
        if not np.abs(step).max() < _LONGEST_NEWTON_STEP:
            break
        point = point + step
        if np.abs(step).max() < _LONGEST_LAST_STEP:
            covariance = inverse
            break
        slope = np.asarray(_loss_and_slope(point, surface, sizes)[1])
    return Maximum(point, objective(point, surface, sizes), covariance, onward)


def _curvature(point: np.ndarray, axes: np.ndarray, surface: Surface, sizes: Sizes) -> np.ndarray:
    """Minus the Hessian of the height, by differences of the exact slope, which is compiled."""
    changes = np.zeros((len(axes), 2))
    for row, step in zip(changes, _DIFFERENCE * axes, strict=True):
        ahead, behind = (_loss_and_slope(point + s, surface, sizes)[1] for s in (step, -step))
        row += np.asarray(ahead - behind) * int(surface.removals.count) / (2 * _DIFFERENCE)
    return (changes @ axes.T + axes @ changes.T) / 2
