"""A fit in a file, and back. docs/saving.md describes the format."""

import json
import math
import os
import secrets
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxsir.analysis.fitting.fit import Period, posterior_of
from jaxsir.analysis.fitting.result import Fit, FitWarning, require_fit
from jaxsir.analysis.saving import distribution_json, netcdf
from jaxsir.analysis.saving.netcdf import Variable
from jaxsir.analysis.summary import Summary
from jaxsir.data.cases import Cases
from jaxsir.mcmc.posterior import Posterior
from jaxsir.models.priors import Prior
from jaxsir.numerics.atomic_writes import drafting
from jaxsir.numerics.validation import InputError

FORMAT_VERSION = 1
SUFFIXES = (".nc", ".csv")
_PLAIN_FIELDS = ("priors", "prior_overlap", "sampler", "seed", "converged", "warnings", "seconds")
_DRAW = ("chain", "draw")


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to a `.nc` file, which ArviZ and `load_fit` open, or its draws to a `.csv`.

    A file that is already there is replaced only once the new one is whole, and has been read back.

    Raises:
        ValueError: For a bad path, or a file that does not read back.

    Warns:
        FitWarning: If a period or prior did not read back, and must be given to `load_fit`.
    """
    require_fit(fit)
    target = Path(path)
    with drafting(target, *SUFFIXES) as draft:
        if target.suffix.lower() == ".nc":
            _write_fit(fit, draft, target)
        elif not _wrote_draws(fit, draft):
            raise InputError(f"{target}: the draws did not read back. Save them on another disk.")


def _write_fit(fit: Fit, draft: Path, target: Path) -> None:
    """Write and prove the whole fit, or else all but its distributions, or else its draws."""
    posterior, code = fit._posterior, _code_of(fit._posterior)
    model = _model_record(posterior)
    bare = model | {"priors": model["priors"] | dict.fromkeys(code["priors"])}
    bare["period"] = None if posterior.family.name == "custom" else model["period"]
    for record in [model] if bare == model else [model, bare]:
        netcdf.write(draft, _groups(fit), _attributes(fit, record))
        priors = {
            name: law for name, law in code["priors"].items() if record["priors"][name] is None
        }
        if _reads_back(fit, draft, None if record["period"] else code["period"], priors):
            if record is not model:
                message = (
                    f"{target} could not hold this fit's distributions. Give them to load_fit."
                )
                warnings.warn(message, FitWarning, stacklevel=3)
            return
    rescue = target.with_name(f"{target.stem}-draws-{secrets.token_hex(4)}.csv")
    save_fit(fit, rescue)
    raise InputError(
        f"{target}: the fit did not read back, so nothing was replaced. Its draws are in {rescue}."
    )


def _code_of(posterior: Posterior) -> dict[str, Any]:
    """The period and priors that are distributions or functions, as `load_fit` takes them."""
    family = posterior.family
    return {
        "period": family.builder if family.given is None else family.given.unpack(),
        "priors": {_name_of(p): p.other.unpack() for p in posterior.priors.each if p.other},
    }


def _reads_back(fit: Fit, path: Path, period: Period | None, priors: Mapping[str, Any]) -> bool:
    try:
        loaded = load_fit(path, period=period, priors=priors)
        np.testing.assert_equal(_groups(loaded), _groups(fit))
    except distribution_json.FAILURES:
        return False
    return True


def load_fit(
    path: str | os.PathLike[str],
    *,
    period: Period | None = None,
    priors: Mapping[str, dist.Distribution] | None = None,
) -> Fit:
    """The fit in a `.nc` file. It serves wherever the original would, but cannot be resumed.

    Args:
        path: A file from `save_fit` or `--out`.
        period, priors: A file holds no code. If the fit used a function, or a distribution
            that is not NumPyro's own, give that again here. Nothing else may be given.

    Raises:
        ValueError: If the file is missing, damaged, not a fit, or from a later version.
    """
    path = Path(path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    try:
        attributes = netcdf.read_attributes(path)
        _require_known_format(attributes.get("jaxsir_format"), path)
        record, groups = json.loads(attributes["jaxsir_fit"]), netcdf.read_groups(path)
        return _fit_of(record, groups, _model_of(record["model"], period, priors or {}))
    except InputError:
        raise
    except (LookupError, OSError, RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{path}: this is not a whole netCDF file of a fit. It may be damaged, or cut short. "
            "Make it again with --out FILE.nc."
        ) from None


def _wrote_draws(fit: Fit, path: Path) -> bool:
    """Write a CSV file, and say whether it reads back."""
    columns = dict(zip(_DRAW, np.indices(fit.draws["beta"].shape), strict=True)) | fit.draws
    if fit.infection_times is not None:
        times = np.moveaxis(fit.infection_times, -1, 0)
        columns |= {f"infection_time_{case}": values for case, values in enumerate(times)}
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(columns) + "\n")
        for chain in zip(*columns.values(), strict=True):
            rows = zip(*(values.tolist() for values in chain), strict=True)
            file.writelines(",".join(map(repr, row)) + "\n" for row in rows)
    try:
        found = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, unpack=True, encoding="utf-8")
    except ValueError:
        return False
    return len(found) == len(columns) and all(
        np.array_equal(read, np.ravel(values), equal_nan=True)
        for read, values in zip(found, columns.values(), strict=True)
    )


def _groups(fit: Fit) -> dict[str, dict[str, Variable]]:
    groups = {
        "posterior": {name: Variable(_DRAW, values) for name, values in fit.draws.items()},
        "observed_data": {"removal_times": Variable(("case",), fit.cases.removal_times)},
        "constant_data": {"population": Variable((), np.array(fit.cases.population))},
    }
    if fit.infection_times is not None:
        groups["posterior"]["infection_times"] = Variable((*_DRAW, "case"), fit.infection_times)
    if fit._ages is not None:
        groups["hidden_cases"] = {"ages": Variable(("chain", "continued_draw", "case"), fit._ages)}
    return groups


def _attributes(fit: Fit, model: dict[str, Any]) -> dict[str, Any]:
    record = {name: getattr(fit, name) for name in _PLAIN_FIELDS} | {
        "cases": {k: v for k, v in fit.cases.to_dict().items() if k != "removal_times"},
        "model": model,
        "quantities": list(fit.draws),
        "summary": {
            name: {column: None if math.isnan(value) else value for column, value in row.items()}
            for name, row in fit.summary().items()
        },
        "stride": fit._stride,
    }
    return {
        "inference_library": "jaxsir",
        "inference_library_version": metadata.version("jaxsir"),
        "jaxsir_format": FORMAT_VERSION,
        "jaxsir_fit": json.dumps(record),
    }


def _model_record(posterior: Posterior) -> dict[str, Any]:
    """The arguments of `fit`, with null for a period or prior that is code."""
    family, priors = posterior.family, posterior.priors
    period: Any = None if family.name == "custom" else family.name
    if family.given is not None:
        period = distribution_json.to_json(family.given.unpack())
    record: dict[str, Any] = {"period": period, "shape": None, "latent": 0.0, "priors": {}}
    for prior in priors.each:
        name = _name_of(prior)
        if name in ("shape", "latent") and prior.is_fixed:
            record[name] = float(prior.value) if name == "latent" or family.has_shape else None
            continue
        if name in ("shape", "latent"):
            record[name] = "estimate"
        record["priors"][name] = _prior_record(prior)
    return record


def _name_of(prior: Prior) -> str:
    return "gamma" if prior.on == "1/mean_period" else prior.on


def _prior_record(prior: Prior) -> Any:
    if prior.other is not None:
        return distribution_json.to_json(prior.other.unpack())
    if prior.gamma is None:
        return float(prior.value)
    arguments = dict(zip(("concentration", "rate"), map(float, prior.gamma), strict=True))
    return {"class": "Gamma", "arguments": arguments}


def _require_known_format(version: Any, path: Path) -> None:
    if version is None:
        raise InputError(
            f"{path}: this netCDF file was not written by jaxsir, or has been altered."
        )
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path}: this fit is in format {int(version)}, and this version of jaxsir reads up to "
            f"format {FORMAT_VERSION}. Upgrade jaxsir."
        )


def _model_of(
    record: dict[str, Any], period: Period | None, priors: Mapping[str, Any]
) -> dict[str, Any]:
    missing = ["period"] * (record["period"] is None)
    missing += [f'priors["{name}"]' for name, saved in record["priors"].items() if saved is None]
    given = ["period"] * (period is not None) + [f'priors["{name}"]' for name in priors]
    if wanted := [name for name in missing if name not in given]:
        raise InputError(
            f"This fit used code that a file cannot hold. Open it in Python, and give "
            f"jaxsir.load_fit the same {' and '.join(wanted)} again."
        )
    if unwanted := [name for name in given if name not in missing]:
        raise InputError(f"The file holds its own {' and '.join(unwanted)}. Leave that out.")
    with jax.enable_x64(True):
        saved = {
            name: distribution_json.from_json(description)
            for name, description in record["priors"].items()
        }
        period = distribution_json.from_json(record["period"]) if period is None else period
    return record | {"period": period, "priors": saved | dict(priors)}


def _fit_of(
    record: dict[str, Any], groups: dict[str, dict[str, np.ndarray]], model: dict[str, Any]
) -> Fit:
    cases = Cases.from_dict(record["cases"] | groups["observed_data"])
    summary = {
        name: {column: math.nan if value is None else value for column, value in row.items()}
        for name, row in record["summary"].items()
    }
    with jax.enable_x64(True):
        posterior = posterior_of(cases, **model)
    return Fit(
        cases=cases,
        draws={name: groups["posterior"][name] for name in record["quantities"]},
        infection_times=groups["posterior"].get("infection_times"),
        **{name: record[name] for name in _PLAIN_FIELDS},
        _summary=Summary(summary),
        _posterior=posterior,
        _stride=record["stride"],
        _ages=groups.get("hidden_cases", {}).get("ages"),
    )
