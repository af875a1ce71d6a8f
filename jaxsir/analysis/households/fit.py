"""`fit_households`: from a table to the posterior, the maximum and a check."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy.special import xlogy

from jaxsir.analysis.checking.result import ALARM_LEVEL
from jaxsir.analysis.fit_warning import warn_of
from jaxsir.analysis.fitting.prior_warnings import overlap
from jaxsir.analysis.households import posterior
from jaxsir.analysis.households.posterior import NAMES, Counts
from jaxsir.analysis.households.result import HouseholdFit
from jaxsir.data.cells import as_cell
from jaxsir.data.groups.households import HEADINGS, Outcomes, outcomes_in
from jaxsir.data.options import ReadOptions
from jaxsir.data.reading import naming, table_in
from jaxsir.likelihood.households import ALL, LARGEST_HOUSEHOLD, require_ascertainment
from jaxsir.models.observed.priors import Space
from jaxsir.numerics.stopwatch import stopwatch
from jaxsir.numerics.validation import InputError, require_key

_DRAWS, _REPLICATES, _SILENT_OVERLAP = 100_000, 2_000, 0.85


def fit_households(
    key: Array,
    source: Any,
    *,
    ascertainment: str | None = None,
    priors: Any = None,
    group: str | None = None,
    group_size: str | None = None,
    column: str | None = None,
    count_column: str | None = None,
    where: Any = None,
) -> HouseholdFit:
    """Fit Longini and Koopman's model to the numbers infected in households, and check it.

    Args:
        source: A file, a dict of columns or a data frame. It has the columns `size`, `infected`
            and perhaps `households`, or one row a person with `household` and `infected`.
        ascertainment: As for `likelihood.household_log_likelihood`. By default "all", unless
            every household has a case, when it must be given.
        priors: On `escape_outside` and `escape_inside`, which are uniform by default. A number
            holds one.
        group: With one row a person, the column of households.
        group_size, column, count_column: Other headings for `size`, `infected` and `households`.
            The first and the last may be "none".
        where: As for `read_cases`.

    Raises:
        ValueError: If the table is impossible, or could be meant in two ways.

    Warns:
        FitWarning: With each of the result's `warnings`.
    """
    require_key(key)
    require_ascertainment(ALL if ascertainment is None else ascertainment)
    options = ReadOptions(column=column, count_column=count_column, where=where).checked()
    group, group_size = (None if name is None else as_cell(name) for name in (group, group_size))
    headings = [*options.headings, *filter(None, [group, group_size]), *HEADINGS, "household"]
    with naming(source):
        outcomes = outcomes_in(table_in(source, headings, options), options, group, group_size)
        counts = _counted(outcomes, ascertainment)
    rng = np.random.default_rng(posterior.seed_of(key))
    with jax.enable_x64(True), stopwatch() as seconds:
        priors = posterior.priors_of(priors, counts.ascertainment)
        draws = posterior.drawn(rng, counts, priors, _DRAWS)
        best, height = posterior.maximum(counts, priors, np.median([*draws.values()], 1))
        table, p_value = _checked(rng, counts, draws)
        space = Space.of({n: prior for n, prior in priors.items() if not isinstance(prior, float)})
        doubts = [*outcomes.warnings, *_doubts(counts, space, draws, p_value)]
        words = posterior.in_words(priors)
    rates = "community_attack_rate", "secondary_attack_rate"
    result = HouseholdFit(
        draws=draws | {rate: 1 - draws[name] for rate, name in zip(rates, NAMES, strict=True)},
        maximum=best,
        log_likelihood=height,
        table=table,
        p_value=p_value,
        ascertainment=counts.ascertainment,
        priors=words,
        warnings=doubts,
        seconds=seconds,
    )
    return _warned(result)


def _warned(result: HouseholdFit) -> HouseholdFit:
    warn_of(result.warnings)
    return result


def _counted(outcomes: Outcomes, ascertainment: str | None) -> Counts:
    rows = np.flatnonzero(outcomes.households > 0)
    if not len(rows):
        raise InputError("Every count of households is 0.")
    for row in rows[outcomes.size[rows] > LARGEST_HOUSEHOLD]:
        raise InputError(
            f"{outcomes.places[row]}: a household of {outcomes.size[row]:,} is past the limit of "
            f"{LARGEST_HOUSEHOLD}. Leave it out, or divide it into its rooms or classes."
        )
    spared = rows[outcomes.infected[rows] == 0]
    if ascertainment is None and not len(spared):
        raise InputError(
            "Every household has a case, so say how they were found. Pass --ascertainment "
            "index-case if an index case's contacts were followed, each-case if households with "
            "more cases were likelier to be found, any-case if all with a case were found alike, "
            "or all if they were chosen whatever happened."
        )
    if ascertainment not in (None, ALL) and len(spared):
        raise InputError(
            f"{outcomes.places[spared[0]]}: nobody is infected, but with --ascertainment "
            f"{ascertainment} every household has a case. Count the index case, both among the "
            "infected and in the size."
        )
    table = np.zeros((outcomes.size[rows].max() + 1,) * 2)
    np.add.at(table, (outcomes.size[rows], outcomes.infected[rows]), outcomes.households[rows])
    return Counts(table, ascertainment or ALL)


@jax.jit
def _log_laws(counts: Counts, sizes: Array, logs: Array) -> Array:
    return lax.map(lambda pair: counts.log_laws(*pair)[sizes], logs)


def _checked(
    rng: np.random.Generator, counts: Counts, draws: dict[str, np.ndarray]
) -> tuple[list[dict[str, Any]], float]:
    """Each draw gives a table of the same sizes, and measures it and the data by their deviance."""
    sizes = np.flatnonzero(counts.table.sum(1))
    logs = posterior.log_of(np.stack([draws[name][:_REPLICATES] for name in NAMES], 1))
    chances = np.exp(np.asarray(_log_laws(counts, sizes, logs)))
    chances /= chances.sum(-1, keepdims=True)
    observed = counts.table[sizes].astype(np.int64)
    expected = chances * observed.sum(1, keepdims=True)
    replicates = rng.multinomial(observed.sum(1), chances)

    def deviance(table: np.ndarray) -> np.ndarray:
        return np.sum(xlogy(table, table) - xlogy(table, expected), (1, 2))

    as_far = np.sum(deviance(replicates) >= deviance(observed) - 1e-9)
    lower, upper = np.quantile(replicates, [0.025, 0.975], 0, method="inverted_cdf")
    columns = {"observed": observed, "expected": expected.mean(0), "lower": lower, "upper": upper}
    table = [
        {"size": size, "infected": infected}
        | {name: values[place, infected].item() for name, values in columns.items()}
        for place, size in enumerate(sizes.tolist())
        for infected in range(counts.ascertainment != ALL, size + 1)
    ]
    return table, float((as_far + 1) / (_REPLICATES + 1))


def _doubts(
    counts: Counts, space: Space, draws: dict[str, np.ndarray], p_value: float
) -> Iterator[str]:
    if p_value < ALARM_LEVEL:
        yield (
            f"The model fits these households poorly (p = {p_value:.3f}), so its intervals are too "
            "narrow. The risk may differ with a household's size or between households, or they "
            "may have been found in another way: see --ascertainment, or fit a part with --where."
        )
    sizes = np.flatnonzero(counts.table.sum(1))
    if len(space.names) == 2 and sizes.max() == 2 and counts.ascertainment != ALL:
        yield (
            "Households of two that were found by a case cannot part infection inside from "
            "infection outside, so the maximum is one of many. Give a prior on escape_outside."
        )
    for name, values in space.sample(20_000).items():
        if (share := overlap(draws[name], values)) > _SILENT_OVERLAP:
            yield (
                f"The data say little about {name}: its posterior overlaps its prior by "
                f"{share:.0%}, so the answer depends on the prior, and the maximum means little."
            )
