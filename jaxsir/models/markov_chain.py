"""Any finite Markov chain in continuous time."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsir.models.compartments.jumps import Counts
from jaxsir.models.compartments.structure import Structure
from jaxsir.numerics.packing import broadcast, common_shape
from jaxsir.numerics.validation import (
    InputError,
    Requirement,
    as_numbers,
    enforce,
    is_traced,
    non_negative,
)

_ROW_SUM_TOLERANCE = 1e-5


@jax.tree_util.register_pytree_node_class
class MarkovChain:
    """A chain on the states 0, 1, 2 and so on, from its rate matrix.

    Its one compartment is `state`, and an event's type is the state jumped to. The summary reads
    the state as a count: `peak` is the highest reached, and extinction is reaching 0.

    Args:
        rates: The rate from each row's state to each column's. A diagonal entry is 0, or minus
            the sum of the rest of its row. Any earlier axes make a batch.
        initial: The state at time 0.

    Raises:
        ValueError: If `rates` is not such a matrix, or `initial` is not one of its states.
    """

    rates: Any
    initial: Any
    _cumulative: Any
    _structure = Structure(("state",), (), (), (), (0,), (0,), ())

    def __init__(self, rates: ArrayLike, initial: ArrayLike = 0) -> None:
        matrix, state = as_numbers(rates, "rates").astype(float), as_numbers(initial, "initial")
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.size:
            raise InputError(f"rates must be a square matrix, but has shape {matrix.shape}.")
        batch = common_shape({"rates": matrix.shape[:-2], "initial": state.shape})
        self.rates, self.initial = matrix, state
        enforce(self._requirements())
        self.rates, self._cumulative = (
            broadcast(each, batch + matrix.shape[-2:]) for each in (matrix, self._moves.cumsum(-1))
        )
        self.initial = broadcast(state, batch)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of chains that this holds; `()` for one chain."""
        return np.shape(self.initial)

    def __repr__(self) -> str:
        return f"MarkovChain({self.rates.shape[-1]} states, initial={self.initial})"

    @property
    def _moves(self) -> Any:
        on_diagonal = np.eye(self.rates.shape[-1], dtype=bool)
        return (jnp if is_traced(self.rates) else np).where(on_diagonal, 0, self.rates)

    def _requirements(self) -> Iterator[Requirement]:
        states, moves, state = self.rates.shape[-1], self._moves, self.initial
        yield non_negative(moves, "Each rate off the diagonal")
        diagonal, leaving = (self.rates - moves).sum(-1), moves.sum(-1)
        holds = (diagonal == 0) | (abs(diagonal + leaving) <= _ROW_SUM_TOLERANCE * leaving)
        rule = "Each diagonal entry must be 0, or minus the sum of the rest of its row"
        yield Requirement(holds, diagonal, rule)
        holds = (state >= 0) & (state < states) & (state == state.round())
        yield Requirement(holds, state, f"initial must be a state from 0 to {states - 1}")

    def _must_end(self) -> bool:
        """Whether every state leads to one that cannot be left."""
        if is_traced(self.rates):
            return False
        leads_to = self._moves > 0
        ends, before = ~leads_to.any(-1), None
        while before is None or (ends != before).any():
            ends, before = ends | (leads_to & ends[..., None, :]).any(-1), ends
        return bool(ends.all())

    def _most_events(self) -> None:
        return None

    def _start(self) -> Counts:
        return (self.initial.astype(int),) * 2

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.rates, self._cumulative, self.initial), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "MarkovChain":
        chain = cls.__new__(cls)
        chain.rates, chain._cumulative, chain.initial = leaves
        return chain
