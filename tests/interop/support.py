"""The models of the reference posteriors, written in NumPyro, and a comparison with them."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from tests.support import REFERENCE, Z, cases_named, monte_carlo_error, name_of

POSTERIORS = {name_of(entry): entry for entry in REFERENCE["posteriors"]}
MARKOV = [name for name, entry in POSTERIORS.items() if entry["period"] == "exponential"]


def cases_of(entry):
    return cases_named(entry["data"], entry["resolution"], until=entry.get("until"))


def rates(entry):
    """Beta and gamma, under the priors that `fit` would use."""
    shape = entry.get("shape", 1)
    gamma = numpyro.sample("gamma", dist.Gamma(*map(float, entry.get("prior_gamma", (1, 0.001)))))
    if "until" in entry:
        r0 = numpyro.sample("R0", dist.Gamma(2.0, 0.5))
        return numpyro.deterministic("beta", r0 * gamma / shape), gamma
    beta = numpyro.sample("beta", dist.Gamma(1.0, 0.001))
    numpyro.deterministic("R0", beta * shape / gamma)
    return beta, gamma


def assert_matches_reference(draws, entry):
    """Means and spreads are right, within errors that are themselves small."""
    for name in ("beta", "gamma", "R0"):
        values, expected = np.asarray(draws[name]), entry[name]
        # The reference is rounded, and for Gamma periods it has a Monte Carlo error of its own.
        slack = expected["sd"] * (0.01 if entry["period"] == "gamma" else 0.001)
        for statistic, function in (("mean", np.mean), ("sd", np.std)):
            error = monte_carlo_error(values, statistic)
            print(
                f"{name} {statistic}: {function(values):.5g} +- {error:.2g} ({expected[statistic]})"
            )
            assert error < 0.06 * expected["sd"]
            assert function(values) == pytest.approx(expected[statistic], abs=Z * error + slack)
