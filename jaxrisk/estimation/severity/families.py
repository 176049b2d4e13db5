"""The severities that can be fitted, each as a function of an unconstrained, unit-free position.

Amounts are divided by a `unit`, a scale of the data such as their geometric mean. The coordinates are
chosen so that the ridges toward a family's limits are straight, which lets Newton steps follow them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import FAMILIES as DISTRIBUTIONS
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.errors import InputError, suggest
from jaxrisk.numerics.elementary import at_least


@dataclasses.dataclass(frozen=True)
class Family:
    """How to fit one family. It is hashable, so it can be a static argument.

    Attributes:
        name: As in a model file.
        parameters: The names of those that are estimated.
        decode: From a position and the unit to their values.
        encode: Its inverse.
        guess: From the `Moments` of the losses to a position.
        anchor: The parameter that is not estimated but set to the `floor`, where the support begins.
    """

    name: str
    parameters: tuple[str, ...]
    decode: Callable[[Array, Any], Sequence[Array]]
    encode: Callable[[Array, Any], Sequence[Array]]
    guess: Callable[["Moments"], Sequence[Any]]
    anchor: str | None = None

    # Functions cannot be pickled, and their reprs change with each process. The name stands for them.

    def __reduce__(self) -> tuple[Any, ...]:
        return family_named, (self.name,)

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def values(self, position: Array, unit: Any = 1.0) -> Array:
        """The `parameters`, in the user's unit."""
        return jnp.stack(list(self.decode(position, unit)))

    def with_values(self, values: Any, floor: Any = 0.0) -> Continuous:
        """The distribution that has these `parameters`, unchecked. `floor` is in the same unit."""
        fields = {name: values[index] for index, name in enumerate(self.parameters)}
        if self.anchor:
            fields[self.anchor] = floor
        return DISTRIBUTIONS[self.name].unchecked(**fields)  # type: ignore[return-value]

    def distribution(self, position: Any, unit: Any = 1.0, floor: Any = 0.0) -> Continuous:
        """The distribution in the user's unit, which `floor` is in too. A Pareto needs a positive floor."""
        return self.with_values(self.decode(position, unit), floor)

    def start(self, totals: Any, floor: Any) -> tuple[Array, ...]:
        """A position with a finite likelihood, from the sums of the losses' `powers`, in the fit's unit."""
        log_mean, log_square, mean, square = (totals[i] / totals[0] for i in range(1, 5))
        sd, log_sd = (jnp.sqrt(at_least(v, 1e-24)) for v in (square - mean**2, log_square - log_mean**2))
        return tuple(entry + 0 * mean for entry in self.guess(Moments(mean, sd, log_mean, log_sd, floor)))


@dataclasses.dataclass(frozen=True)
class Moments:
    """The moments of the losses and of their logs, which take no account of thresholds."""

    mean: Array
    sd: Array
    log_mean: Array
    log_sd: Array
    floor: Array


def powers(x: Any, xp: Any) -> Any:
    """1, log x, (log x)^2, x, x^2 and 1 / x, as rows. `xp` is NumPy or its counterpart in JAX."""
    return xp.stack([xp.ones_like(x), xp.log(x), xp.log(x) ** 2, x, x * x, 1 / x])


def _log_gap(high: Array, low: Array) -> Array:
    return jnp.log(jnp.where(high > low, high - low, 1))


def _weibull_guess(data: Moments) -> tuple[Array, Array]:
    shape = 1 / data.log_sd
    return jnp.log(shape), jnp.log(shape) - shape * data.log_mean - 0.5


# The standard deviation of a logistic variable with scale 1.
_LOGISTIC_SD = 1.8138

_ALL = (
    # mu / sigma^2 and log sigma. Toward the Pareto limit the first tends to minus its shape.
    Family(
        "lognormal",
        ("mu", "sigma"),
        lambda p, unit: (p[0] * jnp.exp(2 * p[1]) + jnp.log(unit), jnp.exp(p[1])),
        lambda v, unit: ((v[0] - jnp.log(unit)) / v[1] ** 2, jnp.log(v[1])),
        lambda data: (data.log_mean / data.log_sd**2, jnp.log(data.log_sd)),
    ),
    Family(
        "loglogistic",
        ("shape", "scale"),
        lambda p, unit: (jnp.exp(p[0]), unit * jnp.exp(p[1])),
        lambda v, unit: (jnp.log(v[0]), jnp.log(v[1] / unit)),
        lambda data: (jnp.log(_LOGISTIC_SD / data.log_sd), data.log_mean),
    ),
    # log(1 + shape), since the likelihood has no bound below a shape of -1.
    Family(
        "generalized_pareto",
        ("shape", "scale"),
        lambda p, unit: (jnp.expm1(p[0]), unit * jnp.exp(p[1])),
        lambda v, unit: (jnp.log1p(v[0]), jnp.log(v[1] / unit)),
        lambda data: (0.3, _log_gap(jnp.exp(data.log_mean), data.floor)),
        anchor="location",
    ),
    Family(
        "pareto",
        ("shape",),
        lambda p, unit: (jnp.exp(p[0]),),
        lambda v, unit: (jnp.log(v[0]),),
        lambda data: (-_log_gap(data.log_mean, jnp.log(data.floor)),),
        anchor="scale",
    ),
    # The logs of the shape and of the hazard at one unit, which tends to the shape of the Pareto limit.
    Family(
        "weibull",
        ("shape", "scale"),
        lambda p, unit: (jnp.exp(p[0]), unit * jnp.exp((p[0] - p[1]) * jnp.exp(-p[0]))),
        lambda v, unit: (jnp.log(v[0]), jnp.log(v[0]) - v[0] * jnp.log(v[1] / unit)),
        _weibull_guess,
    ),
    Family(
        "burr",
        ("shape", "tail_shape", "scale"),
        lambda p, unit: (jnp.exp(p[0]), jnp.exp(p[1]), unit * jnp.exp(p[2])),
        lambda v, unit: (jnp.log(v[0]), jnp.log(v[1]), jnp.log(v[2] / unit)),
        lambda data: (jnp.log(_LOGISTIC_SD / data.log_sd), 0.0, data.log_mean),
    ),
    Family(
        "gamma",
        ("shape", "scale"),
        lambda p, unit: (jnp.exp(p[0]), unit * jnp.exp(p[1])),
        lambda v, unit: (jnp.log(v[0]), jnp.log(v[1] / unit)),
        lambda data: (2 * jnp.log(data.mean / data.sd), jnp.log(data.sd**2 / data.mean)),
    ),
    # The logs of shape / mean^2 and of shape, the coefficients of x and 1 / x in the log density.
    Family(
        "inverse_gaussian",
        ("mean", "shape"),
        lambda p, unit: (unit * jnp.exp((p[1] - p[0]) / 2), unit * jnp.exp(p[1])),
        lambda v, unit: (jnp.log(v[1] * unit / v[0] ** 2), jnp.log(v[1] / unit)),
        lambda data: (jnp.log(data.mean / data.sd**2), jnp.log(data.mean**3 / data.sd**2)),
    ),
    Family(
        "exponential",
        ("mean",),
        lambda p, unit: (unit * jnp.exp(p[0]),),
        lambda v, unit: (jnp.log(v[0] / unit),),
        lambda data: (_log_gap(data.mean, data.floor),),
    ),
    # (mean - 1) / sd^2 and log sd. Toward the exponential limit the first tends to minus its rate.
    Family(
        "normal",
        ("mean", "sd"),
        lambda p, unit: (unit * (1 + p[0] * jnp.exp(2 * p[1])), unit * jnp.exp(p[1])),
        lambda v, unit: ((v[0] - unit) * unit / v[1] ** 2, jnp.log(v[1] / unit)),
        lambda data: ((data.mean - 1) / data.sd**2, jnp.log(data.sd)),
    ),
)
FAMILIES = {
    family.name: family for family in _ALL
}  # Those that a ranking compares unless it is told otherwise.

# Four parameters seldom have an estimate from a few hundred losses, so this one is fitted only when named.
# It begins as the lognormal, which has h = 0, and g = sigma.
_G_AND_H = Family(
    "g_and_h",
    ("location", "scale", "g", "h"),
    lambda p, unit: (unit * p[0], unit * jnp.exp(p[1]), p[2], jnp.exp(p[3])),
    lambda v, unit: (v[0] / unit, jnp.log(v[1] / unit), v[2], jnp.log(v[3])),
    lambda data: (jnp.exp(data.log_mean), data.log_mean + jnp.log(data.log_sd), data.log_sd, -2.5),
)
FITTABLE = FAMILIES | {_G_AND_H.name: _G_AND_H}


def family_named(name: str, path: str = "family") -> Family:
    """The family of this name, or an error that suggests one."""
    if name not in FITTABLE:
        raise InputError(f"{name!r} is not a severity that can be fitted. {suggest(name, FITTABLE)}", path)
    return FITTABLE[name]
