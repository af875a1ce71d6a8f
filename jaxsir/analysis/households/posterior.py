"""The posterior of the two chances of escape, by quadrature, and their maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from scipy.special import expit, logit, softmax

from jaxsir.likelihood.households import ALL, ANY_CASE, EACH_CASE, log_table
from jaxsir.models.observed.priors import Space, checked_prior
from jaxsir.models.periods import support
from jaxsir.numerics import maxima
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError

NAMES = "escape_outside", "escape_inside"
# The grid closes in on the cells within `_DEPTH` of the highest log density.
_CELLS, _REACH, _DEPTH, _FILLED, _MOST_ZOOMS = 128, 25.0, 14.0, 0.7, 30
_LEAST_CHANCE, _TOLERANCE = 1e-300, 1e-14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """The number of households, with axes (size, infected), and how they were found."""

    table: Any
    ascertainment: str = field(default=ALL, metadata={"static": True})

    def log_laws(self, log_outside: Array, log_inside: Array) -> Array:
        """The log chance of each cell, given its size."""
        return log_table(log_outside, log_inside, self.ascertainment, len(self.table) - 1)

    def log_likelihood(self, log_outside: Array, log_inside: Array) -> Array:
        """Of all the households."""
        laws = self.log_laws(log_outside, log_inside)
        return jnp.sum(self.table * jnp.where(self.table > 0, laws, 0))


def priors_of(given: Any, ascertainment: str) -> dict[str, Any]:
    """A distribution or a held value for each chance."""
    if not isinstance(given, Mapping | None):
        raise InputError('priors must be a dict, such as {"escape_inside": dist.Beta(8, 2)}.')
    for name in (given or {}).keys() - set(NAMES):
        raise InputError(f'There is no parameter "{name}". Priors go on {" and ".join(NAMES)}.')
    priors = dict.fromkeys(NAMES, dist.Uniform(0.0, 1.0)) | dict(given or {})
    for name in NAMES:
        prior = priors[name] = checked_prior(priors[name], name)
        low, high = (prior, prior) if isinstance(prior, float) else support.bounds(prior)
        if not 0 <= low <= high <= 1:
            raise InputError(
                f"{name} is a chance. Give it a Beta, or a Uniform or value in 0 to 1."
            )
    if ascertainment in (ANY_CASE, EACH_CASE) and priors[NAMES[0]] == 1:
        raise InputError(
            f"With {NAMES[0]} at 1, no household has a case. For one case each from outside, and "
            "no more, add --ascertainment index-case."
        )
    return priors


def in_words(priors: dict[str, Any]) -> dict[str, str]:
    """Each prior, or held value."""
    free = Space.of({name: each for name, each in priors.items() if not isinstance(each, float)})
    words = free.in_words()
    return {n: words[n] if n in free.names else f"fixed at {priors[n]:.10g}" for n in NAMES}


def seed_of(key: Array) -> list[int]:
    """That of a generator on the host."""
    return np.asarray(streams.from_key(streams.typed(key))).tolist()


def drawn(
    rng: np.random.Generator, counts: Counts, priors: dict[str, Any], size: int
) -> dict[str, np.ndarray]:
    """Independent draws: a cell of a fine grid by its weight, and a uniform point in it."""
    spaces = [
        None if isinstance(prior, float) else Space.of({name: prior})
        for name, prior in priors.items()
    ]

    def chances(axis: int, points: np.ndarray) -> np.ndarray:
        if (space := spaces[axis]) is None:
            return np.full(len(points), priors[NAMES[axis]])
        return np.asarray(space.values(points[None])[NAMES[axis]])

    edges = [np.linspace(-_REACH, _REACH, 2 if e is None else _CELLS + 1) for e in spaces]
    for _ in range(_MOST_ZOOMS):
        grid, middles = edges, [(each[1:] + each[:-1]) / 2 for each in edges]
        heights = np.array(_on_grid(counts, *(log_of(chances(*e)) for e in enumerate(middles))))
        for axis, space in enumerate(spaces):
            if space is not None:
                heights += np.expand_dims(space.log_density(jnp.asarray([middles[axis]])), 1 - axis)
        heights = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf)
        if heights.max() == -np.inf:
            held = (f"{n} at {p:g}" for n, p in priors.items() if isinstance(p, float))
            raise InputError(f"Some of these households cannot happen with {' and '.join(held)}.")
        edges = list(map(_about, grid, np.nonzero(heights > heights.max() - _DEPTH)))
        if all(new is old for new, old in zip(edges, grid, strict=True)):
            break
    cells = np.unravel_index(
        rng.choice(heights.size, size, p=softmax(heights.ravel())), heights.shape
    )
    return {
        name: chances(axis, rng.uniform(grid[axis][cells[axis]], grid[axis][cells[axis] + 1]))
        for axis, name in enumerate(NAMES)
    }


def _about(edges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Edges that closely hold these cells, or the same ones if they do so well enough."""
    first, last, width = cells.min(), cells.max() + 1, edges[-1] - edges[0]
    # A narrow ridge may have slipped between the cells of the grid before.
    low = edges[first - 1] if first else max(edges[0] - width, -_REACH)
    high = edges[last + 1] if last < len(edges) - 1 else min(edges[-1] + width, _REACH)
    is_good = edges[0] <= low and high <= edges[-1] and high - low > _FILLED * width
    margin = (high - low) / 20
    low, high = max(low - margin, -_REACH), min(high + margin, _REACH)
    return edges if is_good else np.linspace(low, high, len(edges))


def log_of(chances: np.ndarray) -> np.ndarray:
    """Their logs, with one so low for 0 that what needs it counts as impossible."""
    return np.where(chances > 0, np.log(np.maximum(chances, _LEAST_CHANCE)), -1e20)


@jax.jit
def _on_grid(counts: Counts, log_outside: Array, log_inside: Array) -> Array:
    # The costly part depends on the chance inside alone, so each is paid for once.
    along = jax.vmap(counts.log_likelihood, (0, None))
    return lax.map(lambda inside: along(log_outside, inside), log_inside).T


def maximum(
    counts: Counts, priors: dict[str, Any], start: np.ndarray
) -> tuple[dict[str, float], float]:
    """The likeliest values of the chances that are not held, and the log likelihood there."""
    is_free = np.array([not isinstance(prior, float) for prior in priors.values()])
    held = log_of(start)

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = jax.device_get(_height_and_slope(point, counts, is_free, held))
        return maxima.if_sound(slope, height)

    best = maxima.maximum(at, logit(start.clip(1e-9, 1 - 1e-9)), np.eye(2), _TOLERANCE)
    values = np.where(is_free, expit(best), start)
    return dict(zip(NAMES, values.tolist(), strict=True)), at(best)[0]


@jax.jit
@jax.value_and_grad
def _height_and_slope(point: Array, counts: Counts, is_free: Array, held: Array) -> Array:
    return counts.log_likelihood(*jnp.where(is_free, jax.nn.log_sigmoid(point), held))
