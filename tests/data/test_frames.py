import datetime
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxsir import read_cases
from jaxsir.numerics.validation import InputError
from tests.data.support import times

DAYS = ["2021-04-03", "2021-04-03", "2021-04-04"]
DATES = [datetime.date.fromisoformat(day) for day in DAYS]
COUNTS = {"date": DATES[1:], "cases": [2, 1]}


@pytest.mark.parametrize(
    "source",
    [
        DAYS,
        COUNTS,
        [{"onset": day, "age": 30} for day in DAYS],
        [["date", "cases"], [DATES[0], 2], [DATES[2], 1]],
        np.rec.fromarrays([np.array(DAYS[1:], "M8[D]"), [2, 1]], names="date,cases"),
        pd.DataFrame(COUNTS),
        pd.DataFrame(COUNTS).set_index("date"),
        pd.DataFrame({"date": [*DAYS[1:], None, "Total"], "cases": [2, 1, None, 3]}),
        pd.DataFrame({"onset": pd.to_datetime(DAYS), "stay": pd.to_timedelta([1, 2, 3], "D")}),
        pd.Series(DATES, index=[5, 9, 2]),
        pd.Series(pd.to_datetime(DAYS)).value_counts(),
        pd.to_datetime(DAYS),
        pl.DataFrame(COUNTS),
        pl.DataFrame({"onset": DAYS, "age": [3, None, 5], "contacts": [["a"], [], ["b"]]}),
        pl.Series(DATES),
    ],
)
def test_dates_are_read_from_python_objects(source):
    assert times(read_cases(source, population=9)) == DAYS


@pytest.mark.parametrize(
    "source",
    [
        [2.5, np.inf, 0.25],
        jnp.array([2.5, np.inf, 0.25]),
        np.array([[1, 2.5], [2, np.inf], [3, 0.25]]),
        jnp.array([[1, 2.5], [2, np.inf], [3, 0.25]]),
        [("Ann", 2.5), ("Bo", np.inf), ("Cy", 0.25)],
        pd.DataFrame([[1, 2.5], [2, np.inf], [3, 0.25]]),
        pl.DataFrame({"label": [1, 2, 3], "removal": [2.5, np.inf, 0.25]}),
    ],
)
def test_everyone_is_read_from_python_objects(source):
    cases = read_cases(source)
    assert (times(cases), cases.population) == ([0.25, 2.5], 3)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (None, "takes a path"),
        (b"1\n2\n", "takes a path"),
        ([], "no cases"),
        ({}, "no cases"),
        (pd.DataFrame({"day": []}), "no cases"),
        (np.zeros((2, 2, 2)), "list of rows"),
        ([[1, 2.5], [np.nan, np.nan]], "index 1: the row is empty"),
        (np.array([[1, 4], [2, 0]]), "--count-column"),
        ({DAYS[0]: 2}, "must be a list"),
        ({"day": [1, 2], "cases": [1]}, "same length"),
        (pd.Series([2, 1], pd.to_datetime(DAYS[1:])), "--count-column"),
        (pd.Series([1, None], dtype="Int64"), "index 1: the removal time is missing"),
        (pd.DataFrame({"id": [1, 2], "onset": pd.to_datetime([DAYS[0], None])}), "index 1"),
        (pl.DataFrame({"day": [1, 2], "cases": [1, None]}), "index 1: the count is missing"),
        (pl.LazyFrame(COUNTS), "collect"),
    ],
)
def test_bad_objects_are_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        read_cases(source, population=9)


@pytest.mark.thorough
def test_the_reader_imports_no_table_library_until_it_needs_one():
    code = "import sys, jaxsir; print({'openpyxl', 'pandas', 'polars'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"
