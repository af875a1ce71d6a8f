"""Data sets that come with jaxsir."""

from typing import NamedTuple

import numpy as np


class DataSet(NamedTuple):
    """Removal times, and the size of the population."""

    removal_times: np.ndarray
    population: int


# Smallpox in Abakaliki, Nigeria, 1967: days between removals in a community of 120
# (Thompson and Foege 1968, as given by Bailey 1975).
_ABAKALIKI_GAPS = "13 7 2 3 0 0 1 4 5 3 2 0 2 0 5 3 1 4 0 1 1 1 2 0 1 5 0 5 5"

DATA_SETS = {"abakaliki": DataSet(np.cumsum([0.0, *map(float, _ABAKALIKI_GAPS.split())]), 120)}
