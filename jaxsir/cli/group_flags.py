"""The flags that say who shares a group, for the commands that simulate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jaxsir.cli import common
from jaxsir.cli.flags import option
from jaxsir.data.groups import people
from jaxsir.data.groups.labels import Grouping, name_of
from jaxsir.numerics.validation import InputError, whole_number

Ascertainment = Annotated[
    str | None, option("all|any-case|each-case|index-case", "How the households were found.")
]


@dataclass(frozen=True, kw_only=True)
class GroupFlags:
    """A table of people, or of the sizes of groups."""

    people: Annotated[str | None, option("FILE", "One row a person, with their groups.")] = None
    sizes: Annotated[str | None, option("FILE", "The sizes of groups, in place of --people.")] = (
        None
    )
    group: Annotated[
        str | None, option("COLUMN[,COLUMN]", "The groupings. Each has a rate, beta_COLUMN.")
    ] = None

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """Those of the table, if there is one."""
        common.at_most_one({"--people": self.people, "--sizes": self.sizes})
        names = [] if self.group is None else self.group.split(",")
        if self.people is not None and not names:
            raise InputError("--people needs --group, with the columns that hold the groups.")
        if self.people is not None:
            return people.groupings_of_people(self.people, names)
        if len(names) > (self.sizes is not None):
            raise InputError("--group needs --people FILE or, for one grouping, --sizes FILE.")
        if self.sizes is None:
            return {}
        return {name_of(self.group or "household"): people.grouping_of_sizes(self.sizes)}

    def everyone(self, population: int | None) -> tuple[int, dict[str, np.ndarray]]:
        """The population, by default those listed, and their groups. It prints any warnings."""
        from jaxsir.models.sir import LARGEST_POPULATION

        listed = len(next(iter(self.groupings.values())).codes)
        population = whole_number(
            listed if population is None else population,
            f"With {listed:,} listed, --population",
            listed,
            LARGEST_POPULATION,
        )
        for warning in dict.fromkeys(w for each in self.groupings.values() for w in each.warnings):
            common.warn(warning)
        return population, {
            name: np.pad(each.codes, (0, population - listed), constant_values=-1)
            for name, each in self.groupings.items()
        }
