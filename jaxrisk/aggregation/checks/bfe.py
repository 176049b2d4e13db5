"""The BFE convolution algorithm for one cell: LBA up to the first count that matters, then CDF."""

from collections.abc import Sequence

import numpy as np

from jaxrisk.aggregation.checks.convolution import (
    binary_factorization,
    compound_density_factorization,
    log_based_aggregation,
)
from jaxrisk.distributions import Fixed, Frequency

# The probability of the counts that are left out at each end. It is below the round-off that is allowed for.
_LOG_NEGLIGIBLE = np.log(1e-15)
_TILTS = np.geomspace(1e-9, 100, 256)
# Counts are taken in blocks, so that one program and a fixed amount of memory serve any range of them.
_BLOCK = 32
_BLOCKS_A_SCAN = 16  # They share its convolutions, which makes a count cost under a quarter of one.
_MOST_WORK = 2**28  # Convolutions times points.


class Bfe:
    """Any frequency, through the probabilities of its counts alone."""

    name = "bfe"
    takes_gains = True

    def most_points(self, frequencies: Sequence[Frequency]) -> float:
        convolutions = sum((high - low) / 4 + _BLOCK for low, high in map(_counts_that_matter, frequencies))
        return min(_MOST_WORK / convolutions, 2**18)

    def compound(self, frequency: Frequency, masses: np.ndarray, zero: int) -> tuple[np.ndarray, float]:
        low, high = map(int, _counts_that_matter(frequency))
        before = log_based_aggregation(masses, low, zero=zero)
        if isinstance(frequency, Fixed):
            return np.asarray(before), 1.0
        stride = log_based_aggregation(masses, _BLOCK, zero=zero)
        blocks = 1 if high - low < 4 * _BLOCK else _BLOCKS_A_SCAN
        offsets = np.arange(float(blocks * _BLOCK)).reshape(blocks, _BLOCK)
        further = np.zeros(len(masses))
        for first in reversed(range(low, high + 1, offsets.size)):
            probabilities = np.exp(frequency.log_density(first + offsets))
            mixtures = np.asarray(compound_density_factorization(masses, probabilities, zero=zero))
            for mixture in mixtures[(high - first) // _BLOCK :: -1]:  # Horner's rule, in the stride.
                further = mixture + np.asarray(binary_factorization(further, stride, zero=zero))
        return np.asarray(binary_factorization(before, further, zero=zero)), 1.0


def _counts_that_matter(frequency: Frequency) -> tuple[float, float]:
    """The least and the greatest, from Chernoff's bound: P(N >= k) <= E[exp(t N)] exp(-t k) for t > 0."""
    if isinstance(frequency, Fixed):
        return frequency.count, frequency.count
    tilts = np.concatenate([-_TILTS, _TILTS])
    lows, highs = np.split((np.asarray(frequency._log_pgf(tilts)) - _LOG_NEGLIGIBLE) / tilts, 2)  # type: ignore[arg-type]
    return max(np.floor(lows.max()), 0), np.ceil(highs.min())
