"""Simulated totals in bounded memory, and the figures and confidence intervals that follow from them."""

import bisect
import math
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95
_SCORE = 1.959963984540054  # The normal quantile for that confidence.
# With fewer totals beyond the value at risk, a sample says nothing of how far the tail may go.
_FEWEST_BEYOND = 10

Interval = tuple[float, float]


class SampleFigures(NamedTuple):
    """The figures at one level, with their confidence intervals."""

    value_at_risk: float
    expected_shortfall: float
    value_at_risk_interval: Interval
    expected_shortfall_interval: Interval


class SimulatedTotals:
    """Totals in sorted bins, each with its count, its sum, and its least and greatest member.

    A bin holds the totals whose leading bits agree. At first that is all 64, so the sample is exact.
    Whenever there are more than `most_bins`, bits are dropped.
    """

    def __init__(self, most_bins: int = 2**20) -> None:
        self.most_bins, self.dropped = most_bins, 0
        self.bins = np.zeros((4, 0))
        self.waiting: list[np.ndarray] = []
        self.size = self.waiting_size = 0

    def add(self, totals: np.ndarray) -> None:
        """Take in more totals."""
        self.waiting.append(totals + 0.0)  # No -0, whose bits differ from those of 0.
        self.size += len(totals)
        self.waiting_size += len(totals)
        if self.waiting_size >= self.most_bins or len(self.waiting) >= 4096:
            self._merge()

    def _merge(self) -> None:
        if not self.waiting:
            return
        new = np.sort(np.concatenate(self.waiting))
        bins = np.concatenate([self.bins, [np.ones(len(new)), new, new, new]], axis=1)
        counts, sums, lows, highs = bins[:, np.argsort(bins[2], kind="stable")]
        while True:
            keys = lows.view(np.uint64) >> self.dropped
            starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
            if len(starts) <= self.most_bins:
                break
            self.dropped += 1
        added = np.add.reduceat([counts, sums], starts, axis=1)
        self.bins = np.array([*added, lows[starts], np.maximum.reduceat(highs, starts)])
        self.waiting, self.waiting_size = [], 0

    def moments(self) -> tuple[float, float]:
        """The sample's mean and standard deviation."""
        self._merge()
        return self._moments(self.bins[1] / self.bins[0])[:2]

    def figures(self, level: float, mean: float, has_variance: bool) -> SampleFigures:
        """The figures at a level. `mean` is the exact one, which counts only if there is no variance."""
        self._merge()
        counts, sums, lows, highs = self.bins
        ranks, centres = np.cumsum(counts), np.clip(sums / counts, lows, highs)
        value = float(centres[np.searchsorted(ranks, level * self.size * (1 - 2e-15))])
        # The number of totals below the true quantile is binomial, whatever their distribution.
        first, last = (
            _binomial_quantile(p, self.size, level) for p in ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
        )
        interval = (
            float(lows[np.searchsorted(ranks, first)]) if first >= 1 else -math.inf,
            float(highs[np.searchsorted(ranks, last + 1)]) if last < self.size else math.inf,
        )
        if not has_variance and not math.isfinite(mean):
            return SampleFigures(value, mean, interval, (mean, mean))
        # An excess without a variance has no central limit, but the mean less the limited total has one.
        terms = np.maximum(centres - value, 0) if has_variance else mean - np.minimum(centres, value)
        excess, spread, skewness = self._moments(terms)
        scores = np.array([_skewed_score(score, skewness, self.size) for score in (_SCORE, -_SCORE)])
        ends = excess - np.array([max(scores[0], _SCORE), min(scores[1], -_SCORE)]) * spread / self.size**0.5
        shortfall, low, high = (value + max(float(part), 0) / (1 - level) for part in (excess, *ends))
        if counts[centres > value].sum() < _FEWEST_BEYOND:
            low, high = interval[0], math.inf
        elif low == value:
            low = interval[0]
        return SampleFigures(value, shortfall, interval, (low, high))

    def _moments(self, values: np.ndarray) -> tuple[float, float, float]:
        weights = self.bins[0] / self.size
        with np.errstate(all="ignore"):
            mean = weights @ values
            scale = np.abs(values - mean).max() or 1.0
            second, third = (weights @ ((values - mean) / scale) ** power for power in (2, 3))
        return float(mean), float(scale * second**0.5), float(third / second**1.5) if second else 0.0


def _binomial_quantile(probability: float, trials: int, chance: float) -> int:
    """As in `scipy.stats`, which takes a second to import."""
    from scipy.special import betaincc

    return bisect.bisect_left(range(trials), probability, key=lambda k: betaincc(k + 1, trials - k, chance))


def _skewed_score(score: float, skewness: float, size: int) -> float:
    """The quantile of a Studentized mean that matches a normal score, by Hall's cubic transformation."""
    bend = skewness / math.sqrt(size)
    return 3 / bend * (np.cbrt(1 + bend * (score - bend / 6)) - 1) if abs(bend) > 1e-8 else score
