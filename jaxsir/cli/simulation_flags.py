"""The flags that say which model to simulate."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

import numpyro.distributions as dist

import jaxsir
from jaxsir import ready_made
from jaxsir.cli import common
from jaxsir.cli.common import Period
from jaxsir.cli.flags import option
from jaxsir.models.periods.families import named_period, unit_mean
from jaxsir.numerics.validation import InputError, enforce, non_negative, positive
from jaxsir.simulation.methods import Model


@dataclass(frozen=True, kw_only=True)
class SimulatedModel:
    """A named model and its values, or a file."""

    model: Annotated[
        str | None,
        option("sir|seir|sis|FILE.toml", "By default sir, or seir with a latent period."),
    ] = None
    population: Annotated[int | None, option("N", "Everyone, the initial cases too.")] = None
    initial: Annotated[int, option("K", "The number infectious at time 0.")] = 1
    beta: Annotated[float | None, option("B", "The contact rate.")] = None
    r0: Annotated[float | None, option("R", "R0, in place of --beta.")] = None
    gamma: Annotated[float | None, option("G", "The period's rate.")] = None
    mean_period: Annotated[float | None, option("M", "The mean period, in place of --gamma.")] = (
        None
    )
    period: Period = "exponential"
    shape: Annotated[float | None, option("A", "The shape of a gamma or weibull period.")] = None
    latent: Annotated[float | None, option("C", "A fixed latent period.")] = None
    latent_rate: Annotated[float | None, option("K", "The rate of an exponential one.")] = None

    def built(self) -> tuple[Model, str]:
        """The model, and lines that describe it."""
        common.at_most_one({"--latent": self.latent, "--latent-rate": self.latent_rate})
        has_latent = bool(self.latent) or self.latent_rate is not None
        name = ("seir" if has_latent else "sir") if self.model is None else self.model.lower()
        if self.model is not None and name.endswith(".toml"):
            return self._from_file(self.model)
        if name not in ("sir", "seir", "sis"):
            raise InputError(f'--model takes sir, seir, sis or FILE.toml, not "{self.model}".')
        if has_latent != (name == "seir") and self.latent != 0:
            raise InputError("--model seir, and no other, needs --latent C or --latent-rate K.")
        if self.population is None:
            raise InputError("Give --population N, counting the initial cases too.")
        units = unit_mean(self.period, self.shape)
        flag, scale = _one_of({"--gamma": self.gamma, "--mean-period": self.mean_period})
        enforce([positive(scale, flag)])
        gamma = scale if self.mean_period is None else units / scale
        flag, transmission = _one_of({"--beta": self.beta, "--r0": self.r0})
        enforce([non_negative(transmission, flag)])
        beta = transmission if self.r0 is None else transmission * gamma / units
        latent = f", latent period {self.latent:.4g}" if self.latent else ""
        latent += "" if self.latent_rate is None else f", latent rate {self.latent_rate:.4g}"
        return self._named(name, self.population, beta, gamma), (
            f"Model:   {name.upper()} among {self.population:,}, from {self.initial:,} infectious, "
            f"with {self.period} periods\nRates:   beta {beta:.4g}, gamma {gamma:.4g}, mean period "
            f"{units / gamma:.4g}, R0 {beta * units / gamma:.4g}{latent}"
        )

    def _named(self, name: str, population: int, beta: float, gamma: float) -> Model:
        period, is_markov = (
            named_period(self.period, self.shape, gamma),
            self.period == "exponential",
        )
        sir = jaxsir.SIR(population, beta, period, initial=self.initial)
        if name == "sis":
            if not is_markov:
                raise InputError("--model sis needs exponential periods. Leave out --period.")
            return ready_made.sis(population, beta, gamma, initial=self.initial)
        latent: Any = None
        if self.latent_rate is not None:
            enforce([positive(self.latent_rate, "--latent-rate")])
            if is_markov:
                rates = beta, gamma, self.latent_rate
                return ready_made.seir(population, *rates, initial=self.initial)
            latent = dist.Exponential(self.latent_rate)
        elif self.latent:
            enforce([non_negative(self.latent, "--latent")])
            latent = dist.Delta(self.latent)
        if latent is None:
            return sir
        return jaxsir.SEIR(population, beta, period, latent, initial=self.initial)

    def _from_file(self, path: str) -> tuple[Model, str]:
        for each in fields(self):
            if each.name != "model" and getattr(self, each.name) != each.default:
                flag = f"--{each.name.replace('_', '-')}"
                raise InputError(f"{path} gives the whole model, so {flag} cannot apply to it.")
        model = jaxsir.read_model(path)
        counts = ", ".join(f"{name} {int(count):,}" for name, count in model.initial.items())
        return model, f"Model:   {path}: {', '.join(model.transitions)}\nStart:   {counts}"


def _one_of(options: dict[str, float | None]) -> tuple[str, float]:
    common.at_most_one(options)
    for flag, value in options.items():
        if value is not None:
            return flag, value
    raise InputError(f"Give {' or '.join(options)}.")
