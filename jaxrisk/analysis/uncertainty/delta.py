"""The delta method: the log of a figure is taken as normal, with variance g' C g / figure^2.

Here g is the figure's gradient and C the covariance of the estimates. Under rival models, each has such a
law about its own figure, and the interval is that of their mixture.
"""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxrisk.aggregation import loosened
from jaxrisk.aggregation.derivatives import differentiable
from jaxrisk.analysis.results import ConfidenceInterval
from jaxrisk.analysis.uncertainty.problem import MEASURES, IntervalProblem
from jaxrisk.model import with_parameters
from jaxrisk.model.names import dotted
from jaxrisk.model.walk import slots
from jaxrisk.numerics.roots import bisect

# An interval needs far fewer digits than its figure, so the many rival models get small grids.
_RIVAL_RTOL = 1e-4


class Linearisation(NamedTuple):
    """Figures by model, level and measure, their gradients by path on a last axis, and models' weights."""

    values: np.ndarray
    gradients: np.ndarray
    weights: np.ndarray


def linearise(problem: IntervalProblem) -> Linearisation:
    """One forward pass for each model, and a backward one for each of its figures."""
    paths, weights = problem.rivals()
    if not paths:
        found = [_figures(problem)]
    else:
        problem = problem._replace(rtol=loosened(problem.portfolio, problem.rtol, _RIVAL_RTOL))
        rows = np.eye(len(paths))[weights > 0]
        models = (with_parameters(problem.portfolio, dict(zip(paths, row, strict=True))) for row in rows)
        found = [_figures(problem._replace(portfolio=model)) for model in models]
    values, gradients = map(np.array, zip(*found, strict=True))
    return Linearisation(values, gradients, weights[weights > 0])


def _figures(problem: IntervalProblem) -> tuple[np.ndarray, np.ndarray]:
    portfolio, covariance, levels, given, do, rtol, _ = problem
    total, gradient_of = differentiable(portfolio, levels, given, do, rtol)
    figures = [(measure, level) for level in levels for measure in MEASURES]
    values = np.array([float(getattr(total, measure)(level)) for measure, level in figures])
    gradients = np.zeros((len(values), len(covariance.paths)))
    for at in np.flatnonzero(np.isfinite(values)):
        gradients[at] = by_path(portfolio, gradient_of(*figures[at]), covariance.paths)
    gradients[:, covariance.standard_errors == 0] = 0
    return values.reshape(len(levels), -1), gradients.reshape(len(levels), len(MEASURES), -1)


def by_path(model: Any, gradient: Any, paths: Sequence[str], prefix: str = "") -> np.ndarray:
    """A gradient's entries for these paths, as if taken through `with_parameters`; 0 for those it lacks."""
    found: dict[str, float] = {}
    wanted = set(paths)
    for slot, raw in zip(slots(model), jax.tree.leaves(gradient), strict=True):
        slopes, names = np.atleast_1d(raw), [prefix + path for path in slot.paths]
        kept = np.array([name not in wanted for name in names])
        if slot.constraint.sums_to_one and kept.any() and not kept.all():
            rest = np.asarray(slot.value)[kept]
            slopes = slopes - np.average(slopes[kept], weights=rest if rest.any() else None)
        found.update(zip(names, slopes, strict=True))
    return np.array([found.get(path, 0.0) for path in paths])


def interval(
    problem: IntervalProblem, linear: Linearisation, level: int, measure: int
) -> ConfidenceInterval | str:
    """The interval of one figure, or the reason why there is none."""
    values, gradients = linear.values[:, level, measure], linear.gradients[:, level, measure]
    finite, weights = np.isfinite(values), linear.weights
    if not finite.any():
        return "it is infinite"
    if not np.isfinite(gradients).all():
        return "it has no finite derivative in some estimate"
    logged = bool(np.all(values > 0))
    centres = np.log(values) if logged else values
    gradients = gradients / (values[:, None] if logged else 1)
    terms = gradients * (gradients @ problem.covariance.matrix)
    errors = np.sqrt(np.maximum(terms.sum(axis=1), 0))
    if not errors.any() and np.ptp(centres) == 0:
        return "a small change in the estimates does not move it, though a larger one may"
    tail = (1 - problem.confidence) / 2
    ends = [mixture_quantile(centres, errors, weights, p) for p in (tail, 1 - tail)]
    with np.errstate(over="ignore"):
        lower, upper = (np.exp(ends) if logged else np.array(ends)).tolist()
    if not finite.all():
        return ConfidenceInterval(lower, upper, math.inf, OrderedDict())
    parts = dict(zip(problem.covariance.paths, (weights @ terms).tolist(), strict=True))
    centre = weights @ centres
    if problem.between is not None:
        parts[dotted("causes", problem.between)] = float(weights @ (centres - centre) ** 2)
    variance = sum(parts.values())
    error = math.sqrt(variance) * (math.exp(centre) if logged else 1)
    return ConfidenceInterval(lower, upper, error, ranked_shares(parts, variance))


def mixture_quantile(centres: np.ndarray, errors: np.ndarray, weights: np.ndarray, level: float) -> float:
    """The quantile of a mixture of normal laws. Some may have no spread, or lie at infinity."""
    finite = np.isfinite(centres)
    centres, errors, weights = centres[finite], errors[finite], weights[finite]
    if weights.sum() <= level:
        return math.inf
    own = centres + scipy.special.ndtri(level / weights.sum()) * errors

    def too_low(x: float) -> bool:
        with np.errstate(divide="ignore", invalid="ignore"):
            cdfs = np.where(errors > 0, scipy.special.ndtr((x - centres) / errors), x >= centres)
        return weights @ cdfs < level

    return float(bisect(too_low, own.min(), own.max(), 60)[1])  # A double has 53 bits.


def ranked_shares(parts: Mapping[str, float], variance: float) -> OrderedDict[str, float]:
    """Each part of a variance as its share, the largest first."""
    order = sorted(parts, key=lambda path: -abs(parts[path]))
    return OrderedDict((path, parts[path] / variance + 0.0) for path in order)
