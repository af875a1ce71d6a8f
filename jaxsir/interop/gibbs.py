"""The infection-time kernel, as a block of NumPyro's Gibbs samplers.

The kernel reads beta and the period from the user's model. Its moves are reversible for the
`History` site's own density, since they visit the cases in random order. So if other sites depend
on the history, a move serves as a proposal, accepted by the ratio of their densities.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import compute_log_probs

from jaxsir.interop.history import History, for_each_outbreak, state_of, times_of
from jaxsir.mcmc.kernels.hidden_cases import update_hidden_cases
from jaxsir.mcmc.kernels.single_site import update_infection_times
from jaxsir.mcmc.posterior import Posterior
from jaxsir.numerics.packing import broadcast
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, whole_number

Sites = dict[str, Array]
# From the values of sites to the log density of each site, and the model's trace.
Scorer = Callable[[Sites], tuple[Sites, dict[str, Any]]]


class HistoryGibbsState(NamedTuple):
    """The value of each site, under NumPyro's name for them, and the key for the next step."""

    z: Sites
    rng_key: Array


class HistoryGibbs(MCMCKernel):
    """A block of `numpyro.infer.Gibbs` for `History` sites. For `HMCGibbs`, see `gibbs_fn`.

    Args:
        model: The model, the same as that of the other blocks.
        sweeps: How many times a step visits each case, on average.
        cases_per_proposal: By default a whole sweep is one proposal. If other sites depend on
            the history so strongly that it rarely moves, propose this many cases at a time.
    """

    sample_field = "z"

    def __init__(
        self, model: Callable[..., Any], *, sweeps: int = 1, cases_per_proposal: int | None = None
    ) -> None:
        if not callable(model):
            raise InputError("HistoryGibbs takes the NumPyro model, which is a function.")
        self.model, self._sweeps = model, whole_number(sweeps, "sweeps", 1)
        if cases_per_proposal is not None:
            cases_per_proposal = whole_number(cases_per_proposal, "cases_per_proposal", 1)
        self._cases_per_proposal = cases_per_proposal

    def gibbs_fn(self, *model_args: Any, **model_kwargs: Any) -> Callable[..., Sites]:
        """The `gibbs_fn` for `HMCGibbs`. Pass the arguments that `MCMC.run` will give the model."""

        def update(rng_key: Array, gibbs_sites: Sites, hmc_sites: Sites) -> Sites:
            def score(sites: Sites) -> tuple[Sites, dict[str, Any]]:
                return compute_log_probs(self.model, model_args, model_kwargs, hmc_sites | sites)

            sites, rng_key = dict(gibbs_sites), streams.dependable(rng_key)
            for name, key in zip(sorted(sites), jax.random.split(rng_key, len(sites)), strict=True):
                sites[name] = self._updated(key, score, sites, name)
            return sites

        return update

    def _updated(self, key: Array, score: Scorer, sites: Sites, name: str) -> Array:
        site = score(sites)[1][name]
        law, batch = site["fn"], site["fn"].batch_shape
        if not isinstance(law, History) or site["scale"] is not None:
            raise InputError(
                f'HistoryGibbs cannot update "{name}". It must be a History that is not masked or '
                "scaled, and that has an outbreak for each entry of any plate around it."
            )
        slots = law.event_shape[1]
        visits = min(self._cases_per_proposal or slots, slots)

        def log_density_of_the_rest(times: Array) -> Array:
            terms = score(sites | {name: times})[0]
            return sum((terms[other] for other in terms if other != name), jnp.zeros(()))

        def propose(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            times, density = carry
            for move in (_move_cases, _add_or_drop_hidden)[: 1 + law._data.is_ongoing]:
                key, move_key, accept_key = jax.random.split(key, 3)
                places = broadcast(jnp.arange(visits), (*batch, visits))
                keys = jax.random.split(move_key, batch)
                proposal = for_each_outbreak(move, law, batch, times, keys, places)
                proposed = log_density_of_the_rest(proposal)
                accept = jnp.log(jax.random.uniform(accept_key)) < proposed - density
                times = jnp.where(accept, proposal, times)
                density = jnp.where(accept, proposed, density)
            return (times, density), None

        keys = jax.random.split(key, self._sweeps * math.ceil(slots / visits))
        return lax.scan(propose, (sites[name], log_density_of_the_rest(sites[name])), keys)[0][0]

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Sites | None,
        model_args: Any,
        model_kwargs: Any,
    ) -> HistoryGibbsState:
        """The first state. `Gibbs` supplies the values."""
        if not init_params:
            raise InputError(
                "HistoryGibbs is one block of a Gibbs sampler. Use it as in "
                'Gibbs([(HistoryGibbs(model), ["history"]), (NUTS(model), None)]).'
            )
        return HistoryGibbsState(jax.tree.map(jnp.asarray, init_params), rng_key)

    def sample(
        self, state: HistoryGibbsState, model_args: tuple, model_kwargs: dict[str, Any] | None
    ) -> HistoryGibbsState:
        """One step. `Gibbs` passes the values of the other sites among `model_kwargs`."""
        next_key, key = jax.random.split(state.rng_key)
        update = self.gibbs_fn(*model_args, **(model_kwargs or {}))
        return HistoryGibbsState(update(key, state.z, {}), next_key)

    def refresh(
        self, state: HistoryGibbsState, model_args: Any, model_kwargs: Any
    ) -> HistoryGibbsState:
        """The state, which caches nothing."""
        return state

    def wrap_model(self, wrapper: Callable[..., Any]) -> Self:
        """This kernel, for the wrapped model."""
        other = copy.copy(self)
        other.model = wrapper(self.model)
        return other

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Sites], Sites]:
        """The identity: histories are kept as they are."""
        return lambda sites: sites


def _move_cases(
    posterior: Posterior, beta: Array, times: Array, key: Array, places: Array
) -> Array:
    order_key, move_key = jax.random.split(key)
    cases = jax.random.permutation(order_key, posterior.slots)[places]
    state = state_of(posterior, beta, times)
    return times_of(update_infection_times(move_key, state, posterior=posterior, cases=cases)[0])


def _add_or_drop_hidden(
    posterior: Posterior, beta: Array, times: Array, key: Array, places: Array
) -> Array:
    state, effort = state_of(posterior, beta, times), len(places) / posterior.slots
    return times_of(update_hidden_cases(key, state, posterior=posterior, effort=effort)[0])
