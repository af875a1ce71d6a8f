"""The laws of an observation, given the hidden state.

NumPyro's densities of counts subtract log factorials, which in single precision leaves nothing at
a million, and some are undefined at a mean of 0. So the usual ones are worked out here from the
excess over the mean (Loader 2000). Any other distribution is asked for its own.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jaxsir.models.compartments.expressions import Expression
from jaxsir.models.observed.formulas import arithmetic, call_in
from jaxsir.models.periods import support
from jaxsir.numerics.random import poisson, streams
from jaxsir.numerics.random.binomial import binomials

FORMS = {
    "Exact": "x",
    "Poisson": "mean",
    "Binomial": "n, p",
    "NegativeBinomial": "mean, size",
    "Normal": "mean, sd",
}
_BUILDERS = {
    "Exact": dist.Delta,
    "Poisson": dist.Poisson,
    "Binomial": lambda n, p, **options: dist.BinomialProbs(p, n, **options),
    "NegativeBinomial": dist.NegativeBinomial2,
    "Normal": dist.Normal,
}
# From here on, Stirling's series is good to single precision.
_SHIFT = 4


@dataclass(frozen=True)
class Law:
    """One of `FORMS`, as a function from named values to a distribution."""

    name: str
    arguments: tuple[Expression, ...]
    text: str

    @classmethod
    def read(cls, text: str, where: str) -> "Law":
        """The law that `text` spells. `where` starts any refusal."""
        name, arguments = call_in(text, FORMS, where)
        return cls(name, tuple(arithmetic(each, where) for each in arguments), text)

    @property
    def names(self) -> tuple[str, ...]:
        """Those that its arguments use."""
        return tuple(dict.fromkeys(name for each in self.arguments for name in each.names))

    def __call__(self, /, **values: Any) -> dist.Distribution:
        arguments = (jnp.asarray(each(**values), float) for each in self.arguments)
        return _BUILDERS[self.name](*arguments, validate_args=False)


def log_density(law: dist.Distribution, seen: Array, is_whole: bool = True) -> Array:
    """Of one value, or NaN if the law's arguments are impossible. An ODE's trials are not whole."""
    kind, is_count = type(law), (seen >= 0) & (seen == jnp.round(seen))
    if kind is dist.Delta:
        return jnp.where(jnp.isnan(law.v), jnp.nan, jnp.where(law.v == seen, 0.0, -jnp.inf))
    if kind is dist.Poisson:
        is_sound, density = law.rate >= 0, _poisson(seen, seen - law.rate, law.rate)
    elif kind is dist.BinomialProbs:
        trials, chance = jnp.asarray(law.total_count, float), law.probs
        is_sound = (trials >= 0) & (chance >= 0) & (chance <= 1)
        is_sound &= (trials == jnp.round(trials)) | (not is_whole)
        density = _binomial(seen, trials - seen, chance, 1 - chance)
        is_count &= seen <= trials
    elif isinstance(law, dist.GammaPoisson):
        mean, size = law.mean, law.concentration
        is_sound = (mean >= 0) & (size > 0)
        density = _binomial(seen, size, mean / (mean + size), size / (mean + size))
        density -= jnp.log1p(seen / size)
    else:
        return support.log_density(law, seen)
    return jnp.where(is_sound, jnp.where(is_count, density, -jnp.inf), jnp.nan)


def _binomial(hits: Array, misses: Array, chance: Array, complement: Array) -> Array:
    """Of any real numbers of each, as two Poisson counts given their total."""
    trials, excess = hits + misses, hits * complement - misses * chance
    both = _poisson(hits, excess, trials * chance) + _poisson(misses, -excess, trials * complement)
    return both - _poisson(trials, jnp.zeros_like(trials), trials)


def _poisson(count: Array, excess: Array, mean: Array) -> Array:
    """Of any real count, which is `mean + excess`."""
    # Each branch gets values on which it has a gradient.
    is_small, is_empty = count < _SHIFT, mean == 0
    mean = jnp.where(is_empty, 1, mean)
    large = poisson.log_mass(jnp.maximum(count, _SHIFT), jnp.where(is_small, 0, excess), mean)
    few = jnp.clip(count, 0, _SHIFT)
    small = few * jnp.log(mean) - mean - poisson.log_factorial(few)
    density = jnp.where(is_small, small, large)
    return jnp.where(is_empty, jnp.where(count == 0, 0, -jnp.inf), density)


def draw(key: Array, law: dist.Distribution) -> Array:
    """One value, or NaN if the law's own arguments are impossible."""
    kind, (key, own) = type(law), jax.random.split(key)
    stream, is_sound = streams.from_key(own), ~jnp.isnan(log_density(law, jnp.zeros(())))
    if kind is dist.BinomialProbs:
        trials, chance = (jnp.where(is_sound, a, 0)[None] for a in (law.total_count, law.probs))
        (value,) = binomials(stream, jnp.round(trials).astype(int), chance, 1 - chance)
    elif kind is dist.Poisson or isinstance(law, dist.GammaPoisson):
        mean = jnp.asarray(law.mean, float)
        if kind is not dist.Poisson:
            mean *= streams.gammas(streams.from_key(key), law.concentration, 1)[0]
            mean /= law.concentration
        is_sound &= mean < jnp.iinfo(jnp.zeros((), int).dtype).max / 2
        (value,) = poisson.poissons(stream, jnp.where(is_sound, mean, 0)[None])
    else:
        value = law.sample(key)
    return jnp.where(is_sound, jnp.asarray(value, float), jnp.nan)
