"""Any model of counts in compartments, with transitions at rates that depend on those counts."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.compartments import intervals, overflow
from jaxsir.models.compartments.expressions import Expression
from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.models.compartments.structure import (
    PI,
    TIME,
    Rate,
    Structure,
    Transition,
    events_left,
    structure_of,
)
from jaxsir.models.sir import LARGEST_POPULATION
from jaxsir.numerics.packing import broadcast, common_shape
from jaxsir.numerics.validation import InputError, Requirement, as_numbers, enforce, is_traced

Names = str | Sequence[str] | None


@jax.tree_util.register_pytree_node_class
class CompartmentModel:
    """A Markov model of named compartments and transitions, and its state at time 0.

    A transition that would take a count below zero cannot happen, whatever its rate.

    Args:
        initial: Each compartment's count at time 0.
        transitions: A `Transition` for each name.
        parameters: Values that the rates use. These and the counts may be arrays or be traced,
            and are broadcast to one `batch_shape`.
        infected: The compartments that hold the infection; by default, all. `final_size` counts
            their first members and all who join them, and extinction is their being empty.
        infectious: Those of them that `peak` counts; by default, all.
        removed: Other compartments whose first members count in `final_size`.

    Raises:
        ValueError: For a name that is unknown, a rate that cannot be read, or an impossible count.

    Example:
        >>> decay = Transition({"X": -1}, "k * X")
        >>> CompartmentModel({"X": 100}, {"decay": decay}, {"k": [0.1, 0.2]}).batch_shape
        (2,)
    """

    initial: dict[str, Any]
    parameters: dict[str, Any]
    _structure: Structure

    def __init__(
        self,
        initial: Mapping[str, ArrayLike],
        transitions: Mapping[str, Transition],
        parameters: Mapping[str, ArrayLike] | None = None,
        *,
        infected: Names = None,
        infectious: Names = None,
        removed: Names = None,
    ) -> None:
        parameters = {} if parameters is None else parameters
        given = {"initial": initial, "transitions": transitions, "parameters": parameters}
        for name, each in given.items():
            if not isinstance(each, Mapping) or not (each or name == "parameters"):
                raise InputError(f"{name} must be a dict with an entry for each name.")
        roles = {"infected": infected, "infectious": infectious, "removed": removed}
        self._structure = structure_of(initial, transitions, parameters, roles)
        arrays = {name: as_numbers(v, name) for name, v in {**initial, **parameters}.items()}
        batch = common_shape({name: value.shape for name, value in arrays.items()})
        self.initial = {name: broadcast(arrays[name], batch) for name in initial}
        self.parameters = {n: broadcast(arrays[n].astype(float), batch) for n in parameters}
        enforce(self._requirements())

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names, in order."""
        return self._structure.compartments

    @property
    def transitions(self) -> tuple[str, ...]:
        """The names, in the order by which `Events.type` numbers them."""
        return self._structure.transitions

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of models that this holds; `()` for one model."""
        return np.shape(self.initial[self.compartments[0]])

    @property
    def population(self) -> Any:
        """Everyone at time 0."""
        return total_of([count.astype(float) for count in self.initial.values()])

    def __repr__(self) -> str:
        values = (f"{name}={value}" for name, value in (self.initial | self.parameters).items())
        return f"CompartmentModel({', '.join(values)}; {', '.join(self.transitions)})"

    def _requirements(self) -> Iterator[Requirement]:
        for name, count in self.initial.items():
            holds = (count >= 0) & (count == count.round())
            yield Requirement(holds, count, f"{name} must start at a whole number, 0 or more")
        message = f"The counts must start at a total of at most {LARGEST_POPULATION:,}"
        yield Requirement(self.population <= LARGEST_POPULATION, self.population, message)
        for name, value in self.parameters.items():
            yield Requirement(abs(value) < np.inf, value, f"{name} must be finite")

    def _must_end(self) -> bool:
        return events_left(self._structure.changes) is not None

    def _most_events(self) -> int | None:
        if is_traced(self.initial) or (weights := events_left(self._structure.changes)) is None:
            return None
        return int(np.ceil(np.max(np.stack(list(self.initial.values()), -1) @ weights)))

    def _start(self) -> Counts:
        counts = [count.astype(int) for count in self.initial.values()]
        counted = self._structure.infected + self._structure.removed
        return *counts, total_of([counts[column] for column in counted])

    def _guarded(self, *, is_continuous: bool = False) -> "CompartmentModel":
        """This model, with any rate marked whose parts may leave the range of floats."""
        dtype = np.dtype(float if is_continuous else jax.dtypes.canonicalize_dtype(float))
        # The largest count before a run stops with an overflow, as a power of two.
        most = 333.0 if is_continuous else 8.0 * dtype.itemsize - 2
        if not self._structure.can_grow:
            most = overflow.size_of(self.population).most
        sizes = {TIME: overflow.Size(0, 20, is_timed=True), PI: overflow.size_of(math.pi)}
        sizes |= dict.fromkeys(self.initial, overflow.Size(-100 * is_continuous, most))
        sizes |= {name: overflow.size_of(value) for name, value in self.parameters.items()}
        rates = []
        for label, rate in zip(self.transitions, self._structure.rates, strict=True):
            with _naming(label):
                rates.append(overflow.guarded(rate, tuple(map(sizes.get, rate.names)), dtype))
        leaves, structure = self.tree_flatten()
        return self.tree_unflatten(replace(structure, rates=tuple(rates)), leaves)

    def _each_rate(
        self, evaluate: Callable[[Rate, list[Any]], Any], counts: Sequence[Any], time: Any
    ) -> list[Any]:
        """`evaluate(rate, the values of its names)` for each transition, element by element."""
        values = {TIME: time, PI: math.pi} | self.parameters
        values |= {name: n.astype(float) for name, n in zip(self.initial, counts, strict=False)}
        shape, results = jnp.shape(counts[0]), []

        def stretched(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), tree)

        for label, rate in zip(self.transitions, self._structure.rates, strict=True):
            arguments, axes = [values[name] for name in rate.names], shape[:0]
            function = partial(evaluate, rate)
            # A user's function is written for one run, and may sum or index what it is given.
            if shape and not isinstance(rate.function, Expression):
                arguments, function = stretched(arguments), jax.vmap(function, axis_size=shape[0])
                axes = shape
            with _naming(label):
                result = function(arguments)
            if (found := jax.tree.leaves(result)[0].shape) not in (axes, shape):
                found = found[len(axes) :]
                raise InputError(f'The rate of "{label}" must be one number, not {found}.')
            results.append(stretched(result))
        return results

    def _formulas(self, counts: Sequence[Any], time: Any = None) -> list[Array]:
        """Each rate as it was written, whether or not its transition can happen."""
        return self._each_rate(overflow.value_of, counts, time)

    def _rates(self, counts: Counts, time: Any = None) -> list[Array]:
        """Each transition's rate, element by element; NaN where it is negative."""
        return self._where_possible(counts, self._formulas(counts, time))

    def _where_possible(self, counts: Counts, formulas: Sequence[Array]) -> list[Array]:
        rates = []
        for rate, change in zip(formulas, self._structure.changes, strict=True):
            enough = [count >= -by for count, by in zip(counts, change, strict=True) if by < 0]
            rate = jnp.where(rate < 0, jnp.nan, rate)
            rates.append(jnp.where(reduce(jnp.logical_and, enough), rate, 0) if enough else rate)
        return rates

    def _highest(self, counts: Counts, start: Array, end: Array) -> list[Array]:
        """A bound on each of `_rates` from one time to another, which may be infinite."""
        window = intervals.Interval(start, end)
        return self._where_possible(counts, self._each_rate(intervals.highest, counts, window))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Structure]:
        return (tuple(self.initial.values()), self.parameters), self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: tuple[Any, ...]) -> "CompartmentModel":
        model = cls.__new__(cls)
        model.initial = dict(zip(structure.compartments, leaves[0], strict=True))
        model._structure, model.parameters = structure, leaves[1]
        return model


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Name the transition whose function cannot be bounded, or whose constants defeat Python."""
    try:
        yield
    except intervals.UnboundedError as error:
        raise InputError(f'The rate of "{label}" {error}') from None
    except ArithmeticError as error:
        raise InputError(
            f'The rate of "{label}" has a constant that Python or JAX cannot hold '
            f"({type(error).__name__}). Write the rate as text, where powers may be of any size."
        ) from error
