"""A part of a regression as a distribution of a model, whose parameters are links to the model's causes."""

from typing import Any

import jax
import numpy as np

from jaxrisk import distributions
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.families import COUNT_FAMILIES, LINKED
from jaxrisk.estimation.regression.links import link_function
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.model import Link

# By the keys of a parameter of the model, its derivative in the parameters of one part of the fit.
Slopes = dict[tuple[str, ...], np.ndarray]

# A factor to this power multiplies the predictor. Under the log link its logarithm adds to it.
_POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0}
# The link, and the sign of the predictor, that give one over a linked value.
_RECIPROCALS = {"log": ("log", -1), "identity": ("inverse", 1), "inverse": ("identity", 1)}
_CLASSES: dict[str, Any] = {
    "gamma": distributions.Gamma,
    "inverse_gaussian": distributions.InverseGaussian,
    "lognormal": distributions.LogNormal,
    "generalized_pareto": distributions.GeneralizedPareto,
    "pareto": distributions.Pareto,
    "weibull": distributions.Weibull,
    "loglogistic": distributions.LogLogistic,
    "burr": distributions.Burr,
    "exponential": distributions.Exponential,
    "normal": distributions.Normal,
}


def linked_law(
    part: RegressionPart, rows: np.ndarray, causes: list[str], exposure: float
) -> tuple[Any, Slopes]:
    """The count or the recorded loss. `rows` take the coefficients to the intercept and the slopes."""
    name = "shape" if part.family == "pareto" else LINKED.get(part.family, "mean")
    linked, slopes = _linked(part, rows, causes, exposure, name)
    if part.family in COUNT_FAMILIES:
        if part.dispersion is None:
            return distributions.Poisson(linked), slopes
        slopes["dispersion",] = unit_slope(part, "dispersion")
        return distributions.NegativeBinomial(linked, float(part.dispersion)), slopes
    arguments = {name: linked}
    for extra, value in part._extras.items():
        if part.family == "normal":
            arguments["sd"], more = _normal_sd(part, rows, causes)
            slopes |= more
            continue
        power = 1 if extra != "dispersion" else 0.5 if part.family == "lognormal" else -1
        key = {1: extra, 0.5: "sigma", -1: "shape"}[power]
        arguments[key] = float(value) ** power
        slopes[key,] = power * float(value) ** (power - 1) * unit_slope(part, extra)
    if anchor := {"generalized_pareto": "location", "pareto": "scale"}.get(part.family):
        arguments[anchor] = float(part._floor)
    law = _CLASSES[part.family](**arguments)
    if not part._is_truncated:
        return law, slopes
    within = {("base", *keys): row for keys, row in slopes.items()}
    return distributions.Truncated(law, lower=float(part.threshold)), within


def unit_slope(part: RegressionPart, name: str) -> np.ndarray:
    """The derivative of one of the parameters that follow the coefficients."""
    extras = part.parameter_names[len(part.coefficients) :]
    return np.eye(len(part.parameter_names))[len(part.coefficients) + extras.index(name)]


def _normal_sd(part: RegressionPart, rows: np.ndarray, causes: list[str]) -> tuple[Any, Slopes]:
    """It is the mean times the root of the dispersion."""
    sd, slopes = _linked(part, rows, causes, float(part.dispersion) ** 0.5, "sd")
    if not causes:
        in_log_factor = [sd]
    elif part.link == "log":
        in_log_factor = [1.0] + [0.0] * len(causes)
    else:
        in_log_factor = [_POWERS[sd.link] * float(x) for x in (sd.intercept, *sd.slopes.values())]
    unit = unit_slope(part, "dispersion") / (2 * float(part.dispersion))
    return sd, {
        keys: row + slope * unit for (keys, row), slope in zip(slopes.items(), in_log_factor, strict=True)
    }


def _linked(
    part: RegressionPart, rows: np.ndarray, causes: list[str], factor: float, name: str
) -> tuple[Any, Slopes]:
    """The linked value times a factor, as a link or a number. For a Pareto it is one over that value."""
    lost = np.isneginf(part.coefficients)
    if rows[:, lost].any():
        if rows[1:, lost].any() or (rows[0, lost] < 0).any():
            raise InputError("has no value here: the fitted table had no loss in a group that it rests on.")
        return 0.0, {}
    values = rows[:, ~lost] @ np.asarray(part.coefficients)[~lost]
    rows = np.pad(rows, ((0, 0), (0, len(part.parameter_names) - len(lost))))
    link = part.link
    if not causes:
        value, slope = map(float, jax.jvp(link_function(link).inverse, (values[0],), (np.float64(1),)))
        if part.family == "pareto":
            value, slope = 1 / value, -slope / value**2
        return factor * value, {(name,): factor * slope * rows[0]}
    if not isinstance(link, str):
        raise InputError("its link is a function, but a model holds only named links. Fit again with one.")
    if part.family == "pareto":
        if link not in _RECIPROCALS:
            raise InputError(f"a Pareto's shape cannot follow from the link {link}. Fit again with log.")
        link, sign = _RECIPROCALS[link]
        values, rows = sign * values, sign * rows
    if link == "log":
        values[0] += np.log(factor)
    elif link in _POWERS:
        values, rows = (factor ** _POWERS[link] * x for x in (values, rows))
    elif name == "sd":
        raise InputError(f"a normal's sd cannot follow from the link {link}. Fit again with log.")
    elif factor != 1:
        raise InputError(f"an exposure cannot be folded into the link {link}. Hold it at 1.")
    keys = [(name, "intercept"), *((name, "slopes", cause) for cause in causes)]
    found = Link(link, values[0], dict(zip(causes, values[1:], strict=True)))
    return found, dict(zip(keys, rows, strict=True))
