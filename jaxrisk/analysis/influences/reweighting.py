"""An average without one of its losses, from the subsets that were already weighed.

The subsets are fitted again in a batch, and each one's share is multiplied by its new weight over its old.
Without the external loss j, the subsets s and s + j become one, so the old weight is that of both.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from jaxrisk.errors import NumericalError
from jaxrisk.estimation.averaging.data import PooledLosses, can_fit
from jaxrisk.estimation.averaging.model_space import ModelSpace
from jaxrisk.estimation.averaging.posterior import MOST_UNCONVERGED, Posterior, explore
from jaxrisk.estimation.averaging.subset_fits import Fitter, cost_of_fit
from jaxrisk.estimation.averaging.weights import Scorer

# Terms of the likelihood over all passes, which bounds the subsets that are kept: some seconds of work.
_WORK = 2**23
_FEWEST_SUBSETS, _MOST_SUBSETS = 256, 2**15
# Internal losses of one threshold differ only in amount, and this many stand for all, on a spline.
_KNOTS = 48


class Reweighting:
    """Losses are numbered with the internal ones first. `factors` gives the `outside` of a `Scorer`."""

    def __init__(self, posterior: Posterior, factors: Callable[[PooledLosses], Any]) -> None:
        self.posterior, self.scorer, self.factors = posterior, posterior.scorer, factors
        losses, self.family = self.scorer.fitter.losses, self.scorer.fitter.family
        self.losses, self.internal = losses, len(losses.internal)
        self.groups = [
            np.flatnonzero(losses.internal_thresholds == t) for t in np.unique(losses.internal_thresholds)
        ]
        self.knots = [group[_knots(np.log(losses.internal[group]))] for group in self.groups]
        self.passes = sum(map(len, self.knots)) + len(losses.external)
        cost = max(cost_of_fit(self.family, losses), len(losses.external) // 16)
        size = int(np.clip(_WORK // (self.passes * cost), _FEWEST_SUBSETS, _MOST_SUBSETS))
        self.subsets, self.shares = _thinned(posterior, size)
        fits, self.log_weights = self.scorer.score(self.subsets)
        self.base = self.shares @ fits.values

    def changes(self, progress: Callable[[float, int], None] | None) -> np.ndarray:
        """The change in the averaged parameters if each loss were left out; NaN if there is then no fit."""
        from scipy.interpolate import CubicSpline

        found = np.full((self.internal + len(self.losses.external), len(self.base)), np.nan)
        for done, loss in enumerate([*np.concatenate(self.knots), *range(self.internal, len(found))], 1):
            found[loss] = self.change(loss)
            if progress is not None:
                progress(done, self.passes)
        logs = np.log(self.losses.internal)
        for group, knots in zip(self.groups, self.knots, strict=True):
            others, sound = np.setdiff1d(group, knots), knots[np.isfinite(found[knots]).all(axis=1)]
            if len(others) and len(sound) > 1:
                found[others] = CubicSpline(logs[sound], found[sound])(logs[others])
            elif len(sound):
                found[others] = np.where(logs[others, None] == logs[sound[0]], found[sound[0]], np.nan)
        return found

    def change(self, loss: int) -> np.ndarray:
        """Likewise for one loss."""
        subsets, old, column = self.subsets, self.log_weights, loss - self.internal
        try:
            scorer = self._without(loss)
            if column >= 0:
                flipped = np.abs(subsets - np.eye(1, subsets.shape[1], column))
                old = np.logaddexp(old, self.scorer.score(flipped)[1] + _allowed(self.scorer.space, flipped))
                subsets = np.delete(subsets, column, axis=1)
            fits, new = scorer.score(subsets)
        except NumericalError:
            return np.full(len(self.base), np.nan)
        shares = scipy.special.softmax(np.log(self.shares) + new + _allowed(scorer.space, subsets) - old)
        failed = shares @ ~fits.converged > MOST_UNCONVERGED
        return np.where(failed, np.nan, shares @ fits.values - self.base)

    def refit(self, loss: int) -> np.ndarray:
        """The averaged parameters without a loss. New chains would bury the change in their own noise."""
        if self.posterior.chains or len(self.subsets) == self.scorer.space.count:
            return self.posterior.estimate + self.change(loss)
        try:
            return explore(self._without(loss), None, 0, 1, lambda _: None).estimate
        except NumericalError:
            return np.full(len(self.base), np.nan)

    def _without(self, loss: int) -> Scorer:
        losses, space = self.losses, self.scorer.space
        source, at = ("internal", loss) if loss < self.internal else ("external", loss - self.internal)
        fields = (source, f"{source}_thresholds")
        losses = losses._replace(**{name: np.delete(getattr(losses, name), at) for name in fields})  # type: ignore[arg-type]
        if not len(losses.internal) or not can_fit(self.family, losses.internal, losses.internal_thresholds):
            raise NumericalError("the other internal losses are too few for the family.")
        if source == "external":
            left = space.losses - 1
            types = None if space.types is None else np.delete(space.types, at, axis=0)
            space = dataclasses.replace(
                space,
                losses=left,
                least=min(space.least, left),
                most=min(space.most, left),
                types=None if types is None else types[:, types.any(axis=0)],
                probabilities=None if space.probabilities is None else np.delete(space.probabilities, at),
            )
        return Scorer(Fitter(self.family, losses), space, self.factors(losses))


def _allowed(space: ModelSpace, subsets: np.ndarray) -> np.ndarray:
    sizes = subsets.sum(axis=1)
    return np.where((sizes >= space.least) & (sizes <= space.most), 0, -np.inf)


def _knots(logs: np.ndarray) -> np.ndarray:
    """The positions of different amounts, in order: all, or some that are spread evenly over their range."""
    values, first = np.unique(logs, return_index=True)
    if len(values) <= _KNOTS:
        return first
    return first[np.unique(np.searchsorted(values, np.linspace(values[0], values[-1], _KNOTS)))]


def _thinned(posterior: Posterior, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All subsets, or a systematic sample of at most `size` with every heavy one; and their shares."""
    keeps_all = not posterior.chains and posterior.scorer.space.count <= size
    kept, shares, passed = [], [], 0.5
    for subsets, _, _, log_shares in posterior.blocks():
        chances = np.exp(log_shares - posterior.running.shift) / posterior.sums.weight
        odds = np.ones(len(chances)) if keeps_all else np.minimum(size * chances, 1)
        marks = np.cumsum(np.r_[passed, odds])
        taken, passed = np.diff(np.floor(marks)) > 0, marks[-1]
        kept.append(subsets[taken])
        shares.append(np.maximum(chances[taken] / odds[taken], 1e-300))
    return np.concatenate(kept), np.concatenate(shares) / np.concatenate(shares).sum()
