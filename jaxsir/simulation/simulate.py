"""One run of any model, by any method."""

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, is_traced
from jaxsir.simulation import direct, leaps, ode, sir_loop, staged
from jaxsir.simulation.methods import Model, method_of
from jaxsir.simulation.request import Request, checked_request
from jaxsir.simulation.results import Outbreak, Save, warned


def simulate(
    key: Array,
    model: Model,
    *,
    save: Save | None = None,
    until: ArrayLike | None = None,
    max_events: int | None = None,
    method: str = "exact",
    step: ArrayLike | str | None = None,
    tolerance: ArrayLike | None = None,
) -> Outbreak:
    """Simulate one outbreak. A pure function, for `jit` and `vmap`, unless the method is "ode".

    Args:
        key: A PRNG key. With the model and the method, it decides the outbreak.
        model: One model. For an array of them, use `jax.vmap` or `ensemble`.
        save: What to keep besides the summary.
        until: Stop at this time. Events at that very time are included. A model that may never
            end needs this or `max_events`.
        max_events: Stop after this many events or, if the method is not exact, steps. It also
            sets the length of `Outbreak.events`. It cannot be traced.
        method: "exact", "tau-leap", "sde" or "ode".
        step: For "tau-leap" and "sde": a constant step, or "inverse-rate" for 1 / the total rate.
            By default, steps are error controlled, and turn exact where counts are small.
        tolerance: Roughly the share by which a rate may change in such a step; by default 0.03.

    Raises:
        ValueError: For an impossible argument. If it is traced, the status says so instead.

    Warns:
        RuntimeWarning: With the name of a transition whose rate made the run invalid.

    Example:
        >>> import jax, jaxsir, numpyro.distributions as dist
        >>> model = jaxsir.SIR(population=50, beta=0.0, period=dist.Delta(2.0), initial=3)
        >>> outbreak = jaxsir.simulate(jax.random.key(0), model)
        >>> int(outbreak.final_size), float(outbreak.duration)
        (3, 2.0)
    """
    chosen = method_of(method, step, tolerance)
    model, request = checked_request(key, model, save, until, max_events, chosen)
    if model.batch_shape:
        raise InputError(
            f"simulate takes one model, but this one has batch shape {model.batch_shape}. "
            "Use jaxsir.ensemble, or jax.vmap(jaxsir.simulate)(keys, model)."
        )
    if method != "ode":
        return warned(_run_from_key(streams.typed(key), model, request))
    if is_traced((model, request)):
        raise InputError("The ode method runs in SciPy, so it cannot be traced. Use ensemble.")
    assert isinstance(model, CompartmentModel)
    return warned(ode.run(model, request))


@jax.jit
def _run_from_key(key: Array, model: Model, request: Request) -> Outbreak:
    model, request = lax.stop_gradient((model, request))
    return run(streams.from_key(key), model, request)


def run(stream: Array, model: Model, request: Request) -> Outbreak:
    """One run, from its stream of random numbers."""
    # Constant parameters would be folded into the arithmetic, and change how it rounds.
    model = lax.optimization_barrier(model)
    if isinstance(model, SIR):
        return sir_loop.run(stream, model, request)
    if isinstance(model, SEIR):
        return staged.run(stream, model, request)
    if request.method.name == "exact":
        return direct.run(stream, model, request)
    assert isinstance(model, CompartmentModel)
    return leaps.run(stream, model, lax.optimization_barrier(request))
