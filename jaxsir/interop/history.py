"""The unseen times of an outbreak with any period, as a latent site of a NumPyro model."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.data.cases import Cases
from jaxsir.interop import batches
from jaxsir.interop.markov import capacity_for
from jaxsir.interop.observations import from_first_removal, listed
from jaxsir.likelihood.removals import padded
from jaxsir.mcmc.posterior import Posterior, State
from jaxsir.mcmc.start import initial_state
from jaxsir.models.periods import distributions
from jaxsir.models.periods.families import family_of
from jaxsir.models.periods.support import is_continuous
from jaxsir.models.priors import priors_of
from jaxsir.numerics.packing import Packed, Shape, broadcast, common_shape, pack
from jaxsir.numerics.validation import InputError, as_numbers, enforce, non_negative, require_key

# The model gives beta and the whole period, so the kernels' own parameters are held.
_HELD = {"beta": 1.0, "gamma": 1.0}
_NOT_SIMULATED = (
    "A History holds the data, so it cannot be simulated. Give Predictive the posterior draws of "
    "this site too, and simulate new outbreaks with jaxsir.simulate."
)


class History(dist.Distribution):
    """Everyone's infection and removal times, jointly with the data. `HistoryGibbs` samples it.

    A value has two rows, laid out as in `jaxsir.mcmc.State`: when each person became infectious,
    and when each was removed, on a clock that starts at the first recorded removal.

    `log_prob` is the augmented likelihood, up to a constant. So the site stands for the data too,
    and takes no `obs`.

    Args:
        cases: An outbreak, or a list of them, which makes one batch axis. All or none of them
            must have a resolution, and all or none an `until`.
        beta, period: As for `jaxsir.SIR`. The period must be continuous.
        latent: A fixed latent period.
        max_infected: With `until`, as for `jaxsir.mcmc.Posterior`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"beta": dist.constraints.nonnegative}
    support = dist.constraints.real_matrix
    pytree_data_fields = ("beta", "period", "latent", "_data")

    def __init__(
        self,
        cases: Cases | Sequence[Cases],
        beta: ArrayLike,
        period: dist.Distribution,
        *,
        latent: ArrayLike = 0.0,
        max_infected: int | None = None,
    ) -> None:
        distributions.check_family(period)
        self.beta, self.latent = as_numbers(beta, "beta"), as_numbers(latent, "latent")
        self.period, self._data = period, _posteriors(cases, max_infected)
        batch = np.shape(self._data.population)
        shapes = {
            "beta": self.beta.shape,
            "latent": self.latent.shape,
            "period": period.batch_shape,
        }
        if common_shape({"cases": batch} | shapes) != batch:
            raise InputError(f"Give a list with an outbreak for each entry of the batch: {shapes}.")
        law = pack(period, batch).unpack(batch)
        if not is_continuous(law):
            raise InputError(
                "History needs a continuous period. A fixed one decides the infection times, so "
                'use jaxsir.fit(period="fixed"), or a narrow Gamma.'
            )
        enforce([non_negative(self.beta, "beta"), non_negative(self.latent, "latent")])
        enforce(distributions.requirements(law))
        super().__init__(batch, (2, self._data.slots), validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """A history that fits the data, from which a chain can start. It is not a draw."""
        require_key(key)
        batch = sample_shape + self.batch_shape
        return for_each_outbreak(_start, self, batch, jax.random.split(key, batch))

    def sample_with_intermediates(self, key: Array, sample_shape: Shape = ()) -> NoReturn:
        """Refuse to be simulated. NumPyro calls this for a draw, and `sample` for a start."""
        raise InputError(_NOT_SIMULATED)

    def mask(self, mask: ArrayLike) -> dist.Distribution:
        """The masked site, which refuses too: `Predictive` masks every site before it draws."""
        return self if mask is True else _MaskedHistory(self, mask)

    def log_prob(self, value: ArrayLike) -> Array:
        """The joint log density of the history and the data, up to a constant."""
        times = as_numbers(value, "A history").astype(float)
        if times.shape[-2:] != self.event_shape:
            raise InputError(f"A history must end in shape {self.event_shape}, not {times.shape}.")
        batch = common_shape({"value": times.shape[:-2], "distribution": self.batch_shape})
        times = broadcast(times, batch + self.event_shape)
        return for_each_outbreak(_log_density, self, batch, times)


class _MaskedHistory(dist.MaskedDistribution):
    def sample(self, key: Array, sample_shape: Shape = ()) -> NoReturn:
        raise InputError(_NOT_SIMULATED)


def _posteriors(cases: Cases | Sequence[Cases], max_infected: int | None) -> Posterior:
    """The data of each outbreak, stacked."""
    outbreaks = listed(cases)
    if len({(each.resolution > 0, each.until is None) for each in outbreaks}) > 1:
        raise InputError(
            "The outbreaks of one History must be recorded alike: all exact or all rounded, and "
            "all over or all ongoing. Give each kind a site of its own."
        )
    if outbreaks[0].until is not None:
        max_infected = max(
            capacity_for(max(each.population for each in outbreaks), max_infected), 2
        )
    length, posteriors = max(each.count for each in outbreaks), []
    for each in outbreaks:
        times, until = from_first_removal(each, length)
        record: dict[str, Any] = {"resolution": each.resolution, "until": until, "priors": _HELD}
        posteriors.append(Posterior(times, each.population, max_infected=max_infected, **record))
    if isinstance(cases, Cases):
        return posteriors[0]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *posteriors)


def for_each_outbreak(
    function: Callable[..., Array], law: History, batch: Shape, *arguments: Any
) -> Array:
    """`function(posterior, beta, *arguments)` for each entry of `batch`."""
    extra = batch[: len(batch) - len(law.batch_shape)]
    data = jax.tree.map(lambda leaf: broadcast(leaf, extra + np.shape(leaf)), law._data)
    parameters = broadcast(law.beta, batch), pack(law.period, batch), broadcast(law.latent, batch)
    return _for_each_outbreak(function, data, *parameters, *arguments)


@jax.jit(static_argnums=0)
def _for_each_outbreak(function: Callable[..., Array], data: Posterior, *arrays: Any) -> Array:
    def for_one(data: Posterior, beta: Array, period: Packed, latent: Array, *rest: Any) -> Array:
        posterior = copy.copy(data)
        posterior.family = family_of(period.unpack(), None)
        posterior.priors = priors_of(_HELD, shape=1.0, latent=latent, ongoing=False)
        return function(posterior, beta, *rest)

    return batches.for_each(for_one, data.population.shape, data, *arrays)


def state_of(posterior: Posterior, beta: Array, times: Array) -> State:
    """The kernels' state for a value of a `History`."""
    return posterior.state(beta=beta, gamma=1.0, infection_times=times[0], removal_times=times[1])


def times_of(state: State) -> Array:
    """The value of a `History` for a state."""
    return jnp.stack([state.infection_times, state.removal_times])


def _start(posterior: Posterior, _beta: Array, key: Array) -> Array:
    return times_of(initial_state(key, posterior))


def _log_density(posterior: Posterior, beta: Array, times: Array) -> Array:
    # The kernels never move what the data fix, so their density does not check it.
    is_recorded, recorded = posterior.is_recorded, padded(posterior.removal_times, posterior.slots)
    agrees = jnp.where(
        is_recorded,
        jnp.isfinite(times[1]) if posterior.is_rounded else times[1] == recorded,
        posterior.is_ongoing | (times[1] == jnp.inf),
    )
    return jnp.where(
        agrees.all(), posterior.log_density(state_of(posterior, beta, times)), -jnp.inf
    )
