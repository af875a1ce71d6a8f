"""Climbing a filter's likelihood by iterated filtering (IF2; Ionides and others 2015).

Each particle carries its own parameters, which take a small random step at every row. Resampling
then selects the good ones, and the steps shrink from one pass to the next. Here they have the
shape of the likelihood itself, which a search has found first, so nobody need choose their sizes.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from scipy.special import logsumexp

from jaxsir.analysis.observed import failures, search
from jaxsir.analysis.observed.chains import Keys, Runner
from jaxsir.analysis.observed.problem import Problem
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.models.observed.priors import Space
from jaxsir.numerics import devices
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import streams
from jaxsir.numerics.trees import pick
from jaxsir.numerics.validation import InputError

_VARIANCE = 0.25
_FEWEST_PARTICLES = 1_024
# A pass's steps add up to this share of the likelihood's width, at first and at last.
_FIRST_SIZE, _LAST_SIZE = 0.5, 0.12
_PASSES, _PASSES_IN_PROFILE = 40, 16
_FILTERS_A_POINT = 12
# The search's prior is so many times as wide as the user's, and at least so wide.
_WIDENING, _LEAST_WIDTH = 3.0, 2.0


class FilteredSurface:
    """A `Surface`."""

    method = "particle"

    def __init__(self, key: Array, problem: Problem, filters: int, progress: bool | None) -> None:
        self._keys, self._filters, first = Keys(key), filters, search.first_tuning(problem)
        width = np.maximum(_WIDENING * np.diag(first.scale), _LEAST_WIDTH)

        def vague(points: np.ndarray) -> np.ndarray:
            return -0.5 * (((points - first.centre) / width) ** 2).sum(1)

        problem = replace(problem, filter=replace(problem.filter, keeps_path=False))
        if not problem.has_own_particles and not len(width):
            problem = problem.with_particles(_FEWEST_PARTICLES)
        if problem.has_own_particles and not len(width):
            self._runner, tuning = Runner(problem), first
        else:
            found = search.searched(self._keys, problem, first, progress, vague)
            found = search.with_variance(self._keys, found, _VARIANCE, _FEWEST_PARTICLES)
            self._runner, tuning, _ = found
        self.problem, self.particles = self._runner.problem, self._runner.problem.filter.particles
        self.centre, self.scale = (np.asarray(each, float) for each in tuning[:2])
        self.doubts: list[str] = []
        self._climb: devices.Program | None = None

    def starts(self, count: int) -> np.ndarray:
        """The search's centre, and points that are well spread about it."""
        steps = 1.5 * self._keys.generator().standard_normal((count, len(self.centre)))
        return self.centre + (np.arange(count) > 0)[:, None] * (steps @ self.scale.T)

    def climbed(self, points: np.ndarray, scales: np.ndarray, is_near: bool) -> np.ndarray:
        """Where each point ends. It moves only as its scale's columns do."""
        made, kind = self.problem.filter, self._runner.blank.point.dtype
        passes = np.int32(_PASSES_IN_PROFILE if is_near else _PASSES)
        rows = self._keys.take(len(points)), points.astype(kind), scales.astype(kind)
        rows += (np.stack([self._after_start(scale) for scale in scales]).astype(kind),)  # type: ignore[assignment]
        size = 8 * jax.device_count() if devices.are_shared() else 1
        padded = pick(rows, np.resize(np.arange(len(points)), len(points) + -len(points) % size))
        if self._climb is None:
            self._climb = devices.Program(_climbed, pick(padded, np.s_[:size]), (made, passes))
        program = self._climb

        def work(first: int, _stopped: Callable[[], bool]) -> np.ndarray:
            return np.asarray(program(pick(padded, np.s_[first : first + size]), (made, passes)))

        ends = np.concatenate(devices.on_workers(work, range(0, len(padded[0]), size)))
        return ends[: len(points)].astype(float)

    def _after_start(self, scale: np.ndarray) -> np.ndarray:
        """The steps that leave alone what sets the initial counts, which no row could judge."""
        model = self.problem.model
        held = scale[[name in model._form.behind_initial for name in model._space.names]]
        return scale - scale @ np.linalg.pinv(held, 1e-6) @ held

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The log likelihood at each, with Monte Carlo error."""
        info = self._runner.repeated(self._keys, points, _FILTERS_A_POINT)
        if info.status.any() and not self.doubts:
            why = failures.on_failure(self._keys, self.problem, info)
            self.doubts.append(f"An interval may end only where the model fails. {why}")
        values = info.log_likelihood
        return logsumexp(np.where(np.isnan(values), -np.inf, values), 1) - np.log(values.shape[1])

    def measured(self, point: np.ndarray) -> tuple[float, float, float]:
        """The log likelihood by fresh filters, its error, and the variance of one filter's."""
        info = self._runner.repeated(self._keys, point[None], self._filters)
        (values,) = info.log_likelihood
        if np.isnan(values).any() or not np.isfinite(values).any():
            raise InputError(failures.on_failure(self._keys, self.problem, info))
        values = values.astype(float)
        height = logsumexp(values) - np.log(len(values))
        error = np.exp(values - height).std(ddof=1) / np.sqrt(len(values))
        variance = values.var(ddof=1) if np.isfinite(values).all() else np.inf
        return float(height), float(error), float(variance)


def _stepped(stream: Array, points: tuple[Array, ...], scale: Array) -> tuple[Array, ...]:
    places = jnp.arange(len(points[0]), dtype=jnp.int32)
    uniforms = (streams.uniforms(stream, places + k * len(places))[0] for k in range(len(points)))
    normals = [computed_once(streams.to_normal(each)) for each in uniforms]
    return tuple(
        computed_once(point + sum(size * normal for size, normal in zip(row, normals, strict=True)))
        for point, row in zip(points, scale, strict=True)
    )


def _wander(space: Space, scale: Array, stream: Array, points: tuple[Array, ...]) -> tuple:
    points = _stepped(stream, points, scale)
    return points, space.values(points)


@jax.jit
def _climbed(rows: tuple[Array, ...], shared: tuple[Filter, Array]) -> Array:
    made, passes = shared
    space = made.model._space

    def one(stream: Array, start: Array, scale: Array, later_scale: Array) -> Array:
        def one_pass(number: Array, carry: tuple[tuple[Array, ...], Array]) -> tuple:
            before, total = carry
            own = streams.substream(stream, number)
            size = _FIRST_SIZE * (_LAST_SIZE / _FIRST_SIZE) ** (number / (passes - 1))

            wander = Partial(_wander, space, later_scale * size / jnp.sqrt(made.rows.count))
            points = _stepped(streams.substream(own, 0), before, size * scale)
            run = made.run(streams.substream(own, 1), space.values(points), wander, points)
            has_lived = jnp.isfinite(run.log_likelihood)
            after = jax.tree.map(lambda *pair: jnp.where(has_lived, *pair), run.carried, before)
            # Few lines of descent last a whole pass, so one pass's mean is rough.
            is_late = number >= passes // 2
            return after, total + is_late * (jnp.stack(after).mean(1) - start)

        first = tuple(jnp.full(made.particles, each) for each in start), jnp.zeros_like(start)
        return start + lax.fori_loop(jnp.int32(0), passes, one_pass, first)[1] / (
            passes - passes // 2
        )

    return jax.vmap(one)(*rows)
