"""Running sums over weighted subsets, in memory that does not grow with their number."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.estimation.averaging.subset_fits import Fits

# Up to this many fits are kept one by one.
_KEPT_APART = 4096
_MOST_PENDING = 2**18  # Fits that may wait to be merged, which bounds the memory.
# A model adds at most its weight to any probability, so even millions this light move no figure.
_NEGLIGIBLE = 1e-16
# Cells to a standard deviation, by the number of parameters: some thousands of cells in all.
_RESOLUTION = {1: 256, 2: 16, 3: 5}
_REACH = 8.0  # The grid ends at sinh(this), some 1,500 standard deviations.


class Sums(NamedTuple):
    """Weighted sums over subsets. Parameters are measured from a centre, so squares keep their digits.

    `second` and `within` are matrices, flattened.
    """

    weight: Any
    first: Any
    second: Any
    within: Any
    inclusion: Any
    penalised: Any
    log_weight: Any


def weighted_sums(weights: Any, subsets: np.ndarray, fits: Fits, log_weights: Any, centre: Any) -> Sums:
    """The sums of one block, in NumPy or under a derivative."""
    offsets = fits.values - centre
    products = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), -1)
    terms = (offsets, products, fits.covariances, subsets, fits.penalised, log_weights)
    return Sums(weights.sum(), *(weights @ term for term in terms))


class WeightedFits(NamedTuple):
    """The positions of fits, their weights, and the flattened covariance of each one's parameters."""

    positions: np.ndarray
    weights: np.ndarray
    covariances: np.ndarray

    def whitened(self) -> np.ndarray:
        """The positions in uncorrelated coordinates with variance 1."""
        shares = self.weights / self.weights.sum()
        offsets = self.positions - shares @ self.positions
        spreads, directions = np.linalg.eigh((offsets.T * shares) @ offsets)
        return offsets @ (directions / np.sqrt(np.maximum(spreads, 1e-12 * spreads[-1] + 1e-24)))

    def merged(self, coarseness: float = 1.0) -> "WeightedFits":
        """Neighbours replaced by their mean, on a grid that widens away from the middle."""
        kept = self.weights > _NEGLIGIBLE * self.weights.sum()
        fitted = WeightedFits(*(field[kept] for field in self))
        if len(fitted.weights) <= _KEPT_APART and coarseness == 1:
            return fitted
        size = self.positions.shape[1]
        resolution = _RESOLUTION[size] / coarseness
        places = (np.clip(np.arcsinh(fitted.whitened()), -_REACH, _REACH) + _REACH) * resolution
        cells = (np.floor(places) @ (math.ceil(2 * _REACH * resolution) + 1.0) ** np.arange(size)).astype(int)
        weights = np.bincount(cells, fitted.weights)
        filled = weights > 0

        def means(rows: np.ndarray) -> np.ndarray:
            totals = [np.bincount(cells, fitted.weights * column)[filled] for column in rows.T]
            return np.stack(totals, axis=1) / weights[filled, None]

        return WeightedFits(means(fitted.positions), weights[filled], means(fitted.covariances))


class RunningSums:
    """The sums, the `top` subsets and the fitted of fits. Weights are held divided by exp(`shift`)."""

    def __init__(self, centre: np.ndarray, top: int) -> None:
        self.centre, self._top = centre, top
        self.shift = -math.inf
        self.sums: Any = None
        self.unconverged, self._count = 0.0, 0
        self.best: dict[tuple[int, ...], tuple[float, np.ndarray]] = {}
        self._pending: list[WeightedFits] = []

    def add(self, subsets: np.ndarray, fits: Fits, log_weights: np.ndarray, log_shares: np.ndarray) -> None:
        """Count a block. A subset's share is its weight if all are enumerated, and else its visits."""
        shift = max(self.shift, log_shares.max())
        fade, weights = math.exp(self.shift - shift), np.exp(log_shares - shift)
        sums = weighted_sums(weights, subsets, fits, log_weights, self.centre)
        if self.sums is not None:
            sums = jax.tree.map(lambda old, new: fade * old + new, self.sums, sums)
        self.shift, self.sums, self._count = shift, sums, self._count + len(subsets)
        self.unconverged = fade * self.unconverged + weights @ ~fits.converged
        self._pending = [fitted._replace(weights=fade * fitted.weights) for fitted in self._pending]
        if weights.sum() > _NEGLIGIBLE * sums.weight:
            self._pending.append(WeightedFits(fits.position, weights, fits.covariances).merged())
        if sum(len(fitted.weights) for fitted in self._pending) > _MOST_PENDING:
            self._pending = [self._joined()]
        self._rank(subsets, fits, log_weights)

    @property
    def merges(self) -> bool:
        """Whether there are so many fits that the fitted may have merged some."""
        return self._count > _KEPT_APART

    def fitted(self, share: float) -> WeightedFits:
        """The fits, with weights that sum to their family's `share`."""
        fitted = self._joined()
        return fitted._replace(weights=share * (fitted.weights / fitted.weights.sum()))

    def _joined(self) -> WeightedFits:
        return WeightedFits(*map(np.concatenate, zip(*self._pending, strict=True))).merged()

    def _rank(self, subsets: np.ndarray, fits: Fits, log_weights: np.ndarray) -> None:
        full = len(self.best) == self._top
        bar = min((entry[0] for entry in self.best.values()), default=math.inf) if full else -math.inf
        rows = np.flatnonzero(log_weights > bar)
        for row in rows[np.argsort(-log_weights[rows], kind="stable")[: self._top]]:
            self.best[tuple(np.flatnonzero(subsets[row]))] = log_weights[row], fits.values[row].copy()
        self.best = dict(sorted(self.best.items(), key=lambda item: -item[1][0])[: self._top])
