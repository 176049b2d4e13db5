"""A fitted frequency with one loss fewer."""

import functools
from typing import Any

import numpy as np

from jaxrisk.estimation.severity.frequency import fit_frequency
from jaxrisk.estimation.severity.results import FrequencyFit


class CountRefits:
    """The period of each loss, or -1 for one that is not counted. The window stays as it is."""

    def __init__(self, family: str, bins: np.ndarray, exposures: np.ndarray) -> None:
        self.family, self.bins, self.exposures = family, bins, exposures
        self.counts = np.bincount(bins[bins >= 0], minlength=len(exposures))
        self._without_one_in = functools.cache(self._fit)
        self.whole: FrequencyFit = self._without_one_in(-1)

    def _fit(self, period: int) -> FrequencyFit:
        counts = self.counts - (np.arange(len(self.counts)) == period)
        return fit_frequency(self.family, counts, self.exposures)

    def without(self, loss: int) -> FrequencyFit:
        """The frequency fitted to the other losses."""
        return self._without_one_in(int(self.bins[loss]))

    def changes(self) -> dict[str, Any]:
        """By parameter, its change if each loss were left out. A Poisson has a dispersion of 0."""
        fits = [self.without(loss).parameters for loss in range(len(self.bins))]
        return {
            name: np.array([fit.get(name, 0.0) for fit in fits]) - value
            for name, value in self.whole.parameters.items()
        }
