"""A Poisson regression under the log link, by iteratively reweighted least squares in NumPy.

    X'WX step = X'(n - mean),    W = diag(mean)

This is Newton's method on a concave likelihood, so where the steps vanish is the maximum. Nothing is
compiled. Whatever is in doubt here is left to the general search.
"""

import numpy as np

from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.likelihood import is_log_poisson
from jaxrisk.estimation.regression.maximum_likelihood import Solution
from jaxrisk.numerics.optimize import Optimum, Status

_MOST_STEPS = 25  # As in R's glm.
# A step that moves no log mean by more than this leaves an error of its square.
_LAST_STEP = 1e-7
# The normal equations lose this factor of the covariance's precision, which leaves ten digits.
_WORST_CONDITION = 1e6
# So many columns fit in a 64-bit key, beside the number of a group.
_BITS = 30
# From here on two terms of Stirling's series are exact to round-off, and log n! is not.
_STIRLING = 300


@np.errstate(all="ignore")  # A step that overflows fails the test of the condition.
def reweighted_fit(data: RegressionData, lost: np.ndarray, held: np.ndarray) -> Solution | None:
    """The optimum with the `held` coefficients at 0. None for another model, or an ill-conditioned one."""
    side, free = data.frequency, ~(lost | held)
    if not is_log_poisson(data) or not free.any():
        return None
    design, count, lost = _Grouped(side.rows), data.count, lost & ~held
    weights = side.weights * ~side.rows[:, lost].any(axis=1)
    volume, observed = weights * data.exposure, weights * count
    # Each row's rate, drawn towards the overall one. The first step also brings it into the span of X.
    predictor = np.log((observed + 0.5) / (volume + 0.5 * volume.sum() / observed.sum()))
    coefficients, moved = np.zeros(len(free)), np.inf
    for steps in range(_MOST_STEPS):
        mean = volume * np.exp(predictor)
        inverse = _inverse(design.gram(mean), free)
        if inverse is None:
            return None
        gradient = design.summed(observed - mean if steps else observed - mean + mean * predictor)
        coefficients += inverse @ gradient
        if moved < _LAST_STEP and steps > 1:
            robust = inverse @ design.gram((observed - mean) ** 2) @ inverse
            value = weights[weights > 0] @ _log_probability(count, mean / weights)[weights > 0]
            size = np.abs(gradient[free]).max() / weights.sum()
            report = map(np.asarray, (value, Status.CONVERGED.value, steps, size))
            optimum = Optimum(np.where(lost, -np.inf, coefficients), *report)  # type: ignore[arg-type]
            return Solution(optimum, inverse, (robust + robust.T) / 2)
        previous, predictor = predictor, design.times(coefficients)
        moved = np.abs(predictor - previous).max()
    return None


class _Grouped:
    """A design whose columns of 0 and 1 are kept once for each pattern that they take together.

    A product then costs a pass over the rows for each numeric column, however many levels the factors have.
    """

    def __init__(self, rows: np.ndarray) -> None:
        import pandas as pd

        self.is_numeric = np.ones(rows.shape[1], bool)
        keys = np.zeros(len(rows), np.int64)
        for at, column in enumerate(rows.T):
            ones = column == 1
            if (ones | (column == 0)).all():
                self.is_numeric[at] = False
                keys <<= 1
                keys |= ones
            if at % _BITS == _BITS - 1:
                keys = pd.factorize(keys)[0].astype(np.int64)
        self.group, distinct = pd.factorize(keys)
        member = np.empty(len(distinct), int)
        member[self.group] = np.arange(len(rows))
        self.patterns, self.numeric = rows[member] * ~self.is_numeric, rows.T[self.is_numeric]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X coefficients."""
        return (self.patterns @ coefficients)[self.group] + np.dot(
            coefficients[self.is_numeric], self.numeric
        )

    def summed(self, values: np.ndarray) -> np.ndarray:
        """X' values."""
        sums = np.bincount(self.group, values) @ self.patterns
        sums[self.is_numeric] = self.numeric @ values
        return sums

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' diag(weights) X."""
        gram = self.patterns.T * np.bincount(self.group, weights) @ self.patterns
        weighted = self.numeric * weights
        for at, column in zip(np.flatnonzero(self.is_numeric), weighted, strict=True):
            gram[at] = gram[:, at] = np.bincount(self.group, column) @ self.patterns
        gram[np.ix_(self.is_numeric, self.is_numeric)] = weighted @ self.numeric.T
        return gram


def _inverse(gram: np.ndarray, free: np.ndarray) -> np.ndarray | None:
    """That of the free rows and columns, with zeros in the others."""
    norms = np.sqrt(np.diag(gram)[free])
    scaled = gram[np.ix_(free, free)] / np.outer(norms, norms)
    if not np.isfinite(scaled).all():
        return None
    curvatures, axes = np.linalg.eigh(scaled)
    if not curvatures[0] * _WORST_CONDITION > curvatures[-1]:
        return None
    root = np.zeros((len(free), len(norms)))
    root[free] = axes / np.sqrt(curvatures) / norms[:, None]
    return root @ root.T


def _log_probability(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """As its value at mean = count, less half the deviance, so that a large count keeps its digits."""
    from scipy.special import gammaln

    values, some = -mean, count > 0
    n, ratio = count[some], mean[some] / count[some]
    series = 1 / (360 * n**3) - 1 / (12 * n) - np.log(2 * np.pi * n) / 2
    saturated = np.where(n < _STIRLING, n * np.log(n) - n - gammaln(n + 1), series)
    values[some] = saturated - n * (ratio - 1 - np.log(ratio))
    return values
