"""The limit of a likelihood of totals alone, as the losses become ever more and ever smaller.

A sum of gamma or inverse Gaussian losses stays in its family. So as the expected count grows, and a loss's
mean and shape shrink to match, the total tends to one draw from that family, which is never 0. No finite
parameters give that law, yet it may fit better than any that do.
"""

import numpy as np

from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.estimation.regression.likelihood import blocks
from jaxrisk.estimation.regression.starting_values import starting_values


def limiting_log_likelihood(data: RegressionData, lost: np.ndarray, held: np.ndarray) -> float:
    """The best in that limit, with Poisson counts. Minus infinity where the model has no such limit."""
    if data.likelihood != "compound" or data.severity.family == "lognormal":
        return -np.inf
    from scipy.linalg import orth
    from scipy.optimize import minimize
    from scipy.special import xlogy

    layout, rows = blocks(data), data.frequency.rows
    used = (data.frequency.weights > 0) & ~np.any(rows[:, lost[: rows.shape[1]]] > 0, axis=1)
    kept = used & (data.total > 0)
    inflated = "zero_probability" in EXTRAS[data.frequency.family]
    if kept.sum() < used.sum() and not (inflated and not held[layout["frequency", "zero_probability"].span]):
        return -np.inf
    start, bases, predictors = starting_values(data, held | lost), [], []
    for name, side in data.sides.items():
        span = layout[name, "mean"].span
        columns = side.rows[kept][:, ~(held | lost)[span]]
        basis = orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300)) if columns.size else columns
        # The way to the limit multiplies every row's mean by one factor.
        if side.link != "log" or not np.allclose(basis @ basis.sum(axis=0), 1):
            return -np.inf
        bases.append(basis * np.sqrt(kept.sum()))
        predictors.append(side.rows[kept] @ start[span])
    gamma, total = data.severity.family == "gamma", data.total[kept]
    shift = np.log(start[-1]) / (1 if gamma else 2)
    first = predictors[0] + np.log(data.exposure[kept]) - shift, predictors[1] + shift

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.split(x, [bases[0].shape[1]])
        count, size = (at + basis @ step for at, basis, step in zip(first, bases, steps, strict=True))
        values, in_count, in_size = (_gamma if gamma else _inverse_gaussian)(total, count, size)
        return -values.mean(), -np.r_[in_count @ bases[0], in_size @ bases[1]] / len(total)

    with np.errstate(all="ignore"):
        found = minimize(objective, np.zeros(sum(b.shape[1] for b in bases)), jac=True, tol=1e-9)
    sizes = np.array([kept.sum(), used.sum() - kept.sum()])
    value = float(xlogy(sizes, sizes / used.sum()).sum() - found.fun * len(total))
    return value if np.isfinite(value) else -np.inf


def _gamma(total: np.ndarray, count: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log density with shape exp(count) and scale exp(size), and its slopes in those two."""
    from scipy.special import digamma, gammaln

    shape, ratio = np.exp(count), total / np.exp(size)
    values = shape * np.log(ratio) - ratio - gammaln(shape) - np.log(total)
    return values, shape * (np.log(ratio) - digamma(shape)), ratio - shape


def _inverse_gaussian(total: np.ndarray, count: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same with mean exp(count + size) and shape exp(2 count)."""
    precision, ratio = np.exp(2 * count) / total, total / np.exp(count + size)
    misfit, in_size = precision * (ratio - 1) ** 2 / 2, precision * (ratio - 1) * ratio
    return count - np.log(2 * np.pi * total**3) / 2 - misfit, 1 - 2 * misfit + in_size, in_size
