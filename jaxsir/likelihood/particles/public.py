"""The particle filter as users call it, with its arguments checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.data.observations import Observations
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.rows import Rows, rows_observed
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics import machine
from jaxsir.numerics.random import streams
from jaxsir.numerics.sharding import on_own_devices
from jaxsir.numerics.validation import InputError, enforce, positive, require_key, whole_number
from jaxsir.simulation.methods import method_of
from jaxsir.simulation.request import require_single_moves

METHODS = ("exact", "tau-leap", "binomial")
MOST_PARTICLES = 2**22


class Filtered(NamedTuple):
    """One run of a particle filter.

    Attributes:
        log_likelihood: The log of an unbiased estimate. It is `-inf` if every particle died, and
            NaN if a rate or a law failed.
        row_log_likelihoods: Each row's share of it. After a row that stops the filter, they are 0.
        path: One draw of the hidden counts at each row, by compartment, and of the firings in each
            row of any transition that is observed. They are -1 if the filter stopped.
        status: A `Status` value: `FINISHED`, or how a particle failed.
    """

    log_likelihood: Array
    row_log_likelihoods: Array
    path: dict[str, Array]
    status: Array


def particle_filter(
    key: Array,
    model: ObservedModel,
    data: Observations,
    values: Mapping[str, ArrayLike] | None = None,
    *,
    particles: int = 1024,
    method: str = "exact",
    step: ArrayLike | None = None,
) -> Filtered:
    """Estimate the likelihood, and draw a hidden path. A pure function, for `jit` and `vmap`.

    Args:
        key: A PRNG key.
        model, data: The model must observe some of the data's columns. The data cannot be traced.
        values: A number for each parameter that has a prior, and for any other to be changed.
        particles: The variance of the log likelihood falls about as 1 over this.
        method: "exact", "tau-leap" or "binomial", as for `simulate`.
        step: Each gap between rows is cut into the fewest equal steps that are no longer.

    Raises:
        ValueError: For a bad argument, and when asked for a gradient, since there is none.

    Example:
        >>> import jax, jaxsir
        >>> decay = jaxsir.Transition({"X": -1}, "k * X")
        >>> model = jaxsir.ObservedModel(
        ...     {"X": 9}, {"decay": decay}, {"k": 0.0}, observations={"seen": "Binomial(X, 0.5)"}
        ... )
        >>> data = jaxsir.Observations([1, 2], {"seen": [0, 9]})
        >>> round(float(particle_filter(jax.random.key(0), model, data).log_likelihood), 3)
        -12.477
    """
    require_key(key)
    made = own_filter(model, data, particles, method, step)
    given = model._checked({} if values is None else values)
    for name in (name for name, value in given.items() if value.ndim):
        raise InputError(f"{name} must be one number. For several, use jax.vmap.")
    return _filtered(streams.typed(key), made, given)


def require_model(model: object) -> None:
    """Raise unless it is an `ObservedModel`."""
    if not isinstance(model, ObservedModel):
        raise InputError(f"model must be a jaxsir.ObservedModel, not {model!r:.60}.")


def own_filter(model: Any, data: Any, particles: Any, method: Any, step: Any) -> Filter:
    """A filter that a user will run, in their own precision."""
    require_model(model)
    rows = rows_observed(data, model)
    if rows.is_wide and not jax.config.read("jax_enable_x64"):
        raise InputError("Data of 2^24 or more need 64-bit numbers. Set JAX_ENABLE_X64=1.")
    return filter_of(model, rows, particles, method, step)


def filter_of(model: ObservedModel, rows: Rows, particles: Any, method: Any, step: Any) -> Filter:
    """A filter with a user's options."""
    if method not in METHODS:
        hint = " The ode method is for estimate." * (method == "ode")
        raise InputError(f'A filter\'s method is {", ".join(METHODS)}, not "{method}".{hint}')
    chosen = method_of(method, step, None)
    enforce([] if chosen.step is None else [positive(chosen.step, "The step")])
    if method == "binomial":
        require_single_moves(model._form.structure)
    particles = whole_number(particles, "particles", 1, MOST_PARTICLES)
    size = 8 * particles * len(rows.starts) * (len(model._form.structure.compartments) + 2)
    machine.require_memory(size, f"The paths of {particles:,} particles", "Ask for fewer.")
    return Filter(model, rows, chosen, particles)


@jax.custom_jvp
def _without_gradient(tree: Any) -> Any:
    return tree


@_without_gradient.defjvp
def _refuse_gradient(_primals: Any, _tangents: Any) -> Any:
    raise InputError(
        "A particle filter has no gradient, so NUTS, HMC and SVI cannot use it. In NumPyro, use "
        "jaxsir.interop.ParticleMCMC."
    )


@jax.jit
def _filtered(key: Array, made: Filter, values: dict[str, Array]) -> Filtered:
    values, held = _without_gradient((values, made.model._values))
    model = ObservedModel.tree_unflatten(made.model._form, (held, made.model._space))
    made = Filter(model, made.rows, made.method, made.particles)
    run = on_own_devices(Filter.run, made, streams.from_key(key), values)
    path = jnp.where(jnp.isfinite(run.log_likelihood), run.path, -1)
    names = zip(made.model._form.structure.compartments, path.T, strict=False)
    return Filtered(run.log_likelihood, run.shares[:-1], dict(names), run.status)
