"""The rate of infection in SIR and SEIR, which is constant from one change in beta to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Counts
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics.tables import Table, count_while


class Transmission(NamedTuple):
    """Rates for each susceptible: from each case at first, and from outside.

    Attributes:
        changes: The times of any changes and then infinity, and the factor on beta before each.
    """

    contact: Array
    imports: Array | None
    changes: tuple[Table, Table] | None

    @classmethod
    def of(cls, model: SIR | SEIR) -> "Transmission":
        """That of one model."""
        changes: Any = None
        if model.change_at is not None:
            ends = jnp.append(model.change_at.astype(float), jnp.inf)
            changes = Table(ends), Table(jnp.append(1.0, model.changes.astype(float)).cumprod())
        share = 1 / model.population
        imports = None if model.imports is None else model.imports.astype(float) * share
        return cls(model.beta.astype(float) * share, imports, changes)

    def at(self, time: Array, until: Array) -> tuple["Transmission", Array]:
        """The rates from `time` on, and when they next change, or else `until`."""
        if self.changes is None:
            return self, until
        ends, factors = self.changes
        passed = count_while(lambda place: ends[place] <= time, ends.length - 1, time.shape)
        now = Transmission(self.contact * factors[passed], self.imports, None)
        return now, jnp.minimum(ends[passed], until)

    def rate(self, counts: Counts) -> Array:
        """The total rate of infection."""
        susceptible, infectious = counts[0].astype(float), counts[-3]
        force = unfused(self.contact * infectious.astype(float))
        return unfused(susceptible * (force if self.imports is None else force + self.imports))


def unfused(rate: Array) -> Array:
    """A product that may feed a sum. Fused with it in some programs only, it would round apart."""
    return jnp.abs(rate)
