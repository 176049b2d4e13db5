"""The covariance of a fitted cell's parameters, under the paths that they have in the model."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import Severity, Spliced, Truncated
from jaxrisk.estimation.severity.families import Family
from jaxrisk.estimation.severity.goodness_of_fit import log_survivals
from jaxrisk.estimation.severity.likelihood import log_exceedance
from jaxrisk.estimation.severity.losses import Losses, padded
from jaxrisk.estimation.severity.results import CellFit, FrequencyFit
from jaxrisk.model import Covariance
from jaxrisk.model.covariance import estimated
from jaxrisk.model.estimation import Estimation, Sample
from jaxrisk.model.names import dotted
from jaxrisk.notices import Kind, Notice
from jaxrisk.numerics.programs import program

POISSON_BOUNDARY = (
    "A negative binomial was asked for, but the counts vary no more than a Poisson's. "
    "The interval takes the dispersion as exactly 0."
)
_CHOSEN_FAMILY = "The severity's family was chosen by AIC. The interval takes that choice as right."
_WARNED = "The fit came with warnings. The interval takes its families as right all the same."
# A caveat is printed with every interval, and a fit of many cells may have a hundred warnings.
_MOST_WARNINGS = 8


def cell_covariance(
    name: str, found: CellFit, periods: float, count_family: str, ground_up: bool
) -> Covariance:
    """The covariance of the frequency and the severity together.

    The counts and the amounts are independent. But the model's mean count is the recorded one times a
    factor that depends on the severity's parameters, and through it the two are correlated.
    """
    from scipy.linalg import block_diag

    frequency, severity, losses = found.frequency, found.severity, found._data
    assert frequency is not None
    paths = frequency_paths(name, frequency) + [
        parameter_path(("cells", name, "severity"), severity.distribution, key)
        for key in severity.standard_errors
    ]
    matrix = block_diag(frequency.covariance, severity.covariance)
    if np.ptp(losses.thresholds) > 0 or (ground_up and losses.floor > 0):
        slopes, spread = _factor_errors(found, ground_up)
        mean = frequency.parameters["mean"] * severity.frequency_factor
        jacobian = np.eye(len(paths))
        jacobian[0, 0], jacobian[0, -len(slopes) :] = severity.frequency_factor, mean * slopes
        matrix = jacobian @ matrix @ jacobian.T
        matrix[0, 0] += mean**2 * spread
    caveats = (_CHOSEN_FAMILY,) * (len(found.ranking) > 1)
    caveats += (POISSON_BOUNDARY,) * (frequency.family != count_family)
    sample = _sample(losses, periods)
    return estimated(paths, matrix, Estimation({} if sample is None else {name: sample}, None, caveats))


def with_warnings(covariance: Covariance, messages: Sequence[str]) -> Covariance:
    """The covariance with a fit's warnings as caveats, so that they reach whoever is given the model."""
    if not messages:
        return covariance
    kept = list(messages)
    if len(kept) > _MOST_WARNINGS + 1:
        kept[_MOST_WARNINGS:] = [f"there were {len(kept) - _MOST_WARNINGS:,} more."]
    caveats = (_WARNED, *(Notice(Kind.FIT, message) for message in kept))
    return covariance._with(_estimation=covariance._estimation | Estimation(caveats=caveats))


def frequency_paths(name: str, frequency: FrequencyFit) -> list[str]:
    """The paths of a cell's fitted frequency, in the order of its covariance."""
    return [dotted("cells", name, "frequency", key) for key in frequency.standard_errors]


def parameter_path(keys: tuple[str, ...], severity: Severity, name: str) -> str:
    """The path of a fitted parameter, such as `mu` or `tail.shape`, in a severity that may be wrapped."""
    part, dot, rest = name.partition(".")
    if dot and isinstance(severity, Spliced):
        return parameter_path((*keys, part), getattr(severity, part), rest)
    return dotted(*keys, "base", name) if isinstance(severity, Truncated) else dotted(*keys, name)


def _sample(losses: Losses, periods: float) -> Sample | None:
    """None if thresholds or limits differ by loss, since a model does not say how those arise."""
    limits = np.unique(losses.amounts[losses.censored])
    if np.ptp(losses.thresholds) > 0 or (len(limits) and limits[0] < losses.amounts.max()):
        return None
    return Sample(len(losses), periods, losses.floor, limits[0] if len(limits) else None)


def _factor_errors(found: CellFit, ground_up: bool) -> tuple[np.ndarray, float]:
    """The gradient of the log of the frequency factor, and its relative variance at given parameters.

    The factor is the mean of 1 / P(a loss is recorded). It varies with the thresholds that happen to occur.
    """
    (estimate,), losses = found.severity._estimates, found._data
    thresholds, counts = np.unique(losses.thresholds, return_counts=True)
    logs = log_survivals(estimate.distribution, thresholds)
    weights = np.exp(logs.min() - logs)
    shares = counts * weights / (counts @ weights)
    signs = -shares
    signs[0] += not ground_up  # The model is then of the losses above the lowest threshold.
    thresholds, signs = padded(thresholds, 8), padded(signs, 8, fill=0)
    slopes = _slopes(estimate.family, estimate.values, estimate.floor, thresholds, signs)
    return np.asarray(slopes), max(float(np.sum(shares**2 / counts)) - 1 / len(losses), 0.0)


@program(0)
def _slopes(family: Family, values: Array, floor: Array, thresholds: Array, signs: Array) -> Array:
    def total(values: Array) -> Array:
        return jnp.dot(signs, log_exceedance(family.with_values(values, floor), thresholds))

    return jax.jacfwd(total)(values)
