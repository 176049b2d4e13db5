"""Goodness-of-fit statistics of truncated and censored losses, from their probability transforms."""

from typing import Any

import numpy as np

from jaxrisk.distributions import Severity, Truncated
from jaxrisk.estimation.severity.likelihood import is_cut
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.numerics.kernels import entrywise

_MOST_EXTREMES = 10  # More would test the body, which the two distances do.


def log_survivals(severity: Severity, x: np.ndarray) -> np.ndarray:
    """log P(X > x), which is 0 at a threshold that cuts nothing."""
    if len(x) > 1 and np.ptp(x) == 0:  # As thresholds usually are.
        return np.repeat(log_survivals(severity, x[:1]), len(x))
    return np.where(is_cut(severity, x), entrywise(_log_survival, (), severity, x), 0)


def _log_survival(severity: Severity, x: Any) -> Any:
    return severity.log_survival(x)


def _hazards(severity: Severity, losses: Losses) -> np.ndarray:
    """-log P(X > loss | X >= its threshold): standard exponentials, if the law is right."""
    if isinstance(severity, Truncated) and severity.upper is None and severity.lower <= losses.floor:
        severity = severity.base  # The truncation cancels, and would need a program of its own.
    return log_survivals(severity, losses.thresholds) - log_survivals(severity, losses.amounts)


def product_limit(
    values: np.ndarray, entries: np.ndarray, censored: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct exact values, and the Kaplan-Meier survival just after each.

    A value is at risk only from its entry on. Without entries or censoring it is the share above.
    """
    points, ended = np.unique(values[~censored], return_counts=True)
    at_risk = np.searchsorted(np.sort(entries), points, "right") - np.searchsorted(np.sort(values), points)
    return points, np.cumprod(1 - ended / at_risk)


def distances(severity: Severity, losses: Losses) -> tuple[float, float]:
    """The Kolmogorov-Smirnov and Anderson-Darling statistics of u = P(X <= loss | X >= its threshold).

    With G the product-limit cdf of u, they are the largest |G - u| and the integral of
    n (G - u)^2 / (u (1 - u)), both over the range that censoring leaves in view.
    """
    hazards = _hazards(severity, losses)
    on_edge = hazards <= 0
    # A loss rounded onto its threshold would make the integral infinite for every family alike.
    hazards[on_edge] = hazards[~on_edge].min() * (np.arange(on_edge.sum()) + 0.5) / max(on_edge.sum(), 1)
    points, survival = product_limit(hazards, np.zeros(len(losses)), losses.censored)
    knots = np.concatenate([[0], points, [hazards.max() if survival[-1] > 0 else np.inf]])
    u, steps = -np.expm1(-knots), np.concatenate([[0], 1 - survival])
    del hazards, points, survival  # A million losses take 8 MB in each.
    largest = max(np.abs(steps - u[:-1]).max(), np.abs(steps - u[1:]).max())
    rising = np.sum(steps[1:] ** 2 * np.diff(np.log(u[1:])))
    falling = np.sum((1 - steps[steps < 1]) ** 2 * np.diff(knots)[steps < 1])
    return float(largest), float(len(losses) * (rising + falling - u[-1]))


def least_likely_extremes(severity: Severity, losses: Losses) -> tuple[float, np.ndarray]:
    """The least, over k, of the chance that k losses lie as far out as the farthest k do; and their amounts.

    The distances above weigh the body, and can pass a law under which the largest losses never happen.
    A censored loss counts at its limit, which can only raise the chance.
    """
    from scipy.special import bdtrc

    hazards = _hazards(severity, losses)
    farthest = np.argsort(-hazards)[: np.clip(len(losses) // 10, 1, _MOST_EXTREMES)]
    chances = bdtrc(np.arange(len(farthest)), len(losses), np.exp(-hazards[farthest]))
    return float(chances.min()), losses.amounts[farthest[: chances.argmin() + 1]]
