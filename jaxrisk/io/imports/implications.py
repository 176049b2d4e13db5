"""What a scenario's severity implies beyond what was stated, for an expert to challenge.

With a Poisson count of mean m a year, losses above x come m P(X > x) times a year. So the single loss that is
exceeded once in T years is the severity's quantile at 1 - 1 / (m T).
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array

from jaxrisk.distributions import Severity
from jaxrisk.errors import as_typed
from jaxrisk.model.imported import ImportedScenario, QuantileMatch
from jaxrisk.numerics.kernels import elementwise, rowwise
from jaxrisk.numerics.pytree import stack_alike

_YEARS = np.array([200.0, 1000.0])
# A figure this many times the largest stated amount comes of the family's form, and not of the expert. A
# lognormal whose 95% quantile is 13 times its median stays below it, with up to 10 losses a year.
_ABSURD = 30.0
# Experts' amounts are seldom better than this.
_LARGE_MISS = 0.2


def implications(
    rates: np.ndarray, severities: Sequence[Severity], levels: Mapping[str, float], amounts: np.ndarray
) -> list[ImportedScenario]:
    """For severities of one family. `levels` has that of each column of `amounts`, if those are quantiles."""
    (batch,), _ = stack_alike(severities)
    rare = 1 - 1 / np.maximum(rates[:, None] * _YEARS, 1)
    asked = np.hstack([rare, np.tile([*levels.values()], (len(rates), 1))])
    found = np.where(asked > 0, elementwise(_quantile, (), batch, asked), 0).tolist()
    means, scenarios = rowwise(_mean, (), (batch,), size=1024).tolist(), []
    for rate, mean, row, stated in zip(rates.tolist(), means, found, amounts.tolist(), strict=True):
        matches = {
            column: QuantileMatch(level, amount, fitted, fitted / amount - 1)
            for (column, level), amount, fitted in zip(levels.items(), stated, row[2:], strict=False)
        }
        scenarios.append(ImportedScenario(rate, mean, rate * mean, row[0], row[1], matches))
    return scenarios


def _quantile(severity: Severity, levels: Array) -> Array:
    return severity.quantile(levels)


def _mean(severity: Severity) -> Array:
    return severity.mean


def doubts_about(scenario: ImportedScenario, family: str) -> list[str]:
    """Warnings for a scenario that goes far beyond what was stated, or that its family fits badly."""
    if not scenario.quantiles:  # A PERT ends at its stated high.
        return []
    doubts, largest = [], max(match.stated for match in scenario.quantiles.values())
    remedy = f"Check its amounts, state a rarer one, or choose another {as_typed('family')}."
    figures = {"1-in-1,000-year loss": scenario.loss_1_in_1000, "mean loss": scenario.mean_loss}
    what, figure = max(figures.items(), key=lambda pair: pair[1])
    if math.isinf(figure):
        doubts.append(f"it has an infinite {what} as a {family}. {remedy}")
    elif figure > _ABSURD * largest:
        doubts.append(
            f"it implies a {what} of {figure:,.0f}, which is {figure / largest:,.0f} times its largest "
            f"stated amount. {remedy}"
        )
    column, worst = max(scenario.quantiles.items(), key=lambda pair: abs(pair[1].miss))
    if abs(worst.miss) > _LARGE_MISS:
        doubts.append(
            f"it does not suit the family {family}: the best fit misses {column!r} by {worst.miss:+.0%}. "
            f"Check its amounts, or choose another {as_typed('family')}."
        )
    return doubts
