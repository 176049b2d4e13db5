"""A copula applied to simulated periods, by giving each cell's totals the ranks of draws from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk.aggregation.checks.loss_draws import Causes
from jaxrisk.aggregation.network.tabulate import depends_on
from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio
from jaxrisk.model.copula import full_matrix, members_of


class Reordering:
    """A cell's totals are exchanged only among periods in which its own causes are in the same states."""

    def __init__(
        self, portfolio: Portfolio, fixed: Mapping[str, Any], generator: np.random.Generator
    ) -> None:
        self.copula, self.generator = portfolio.copula, generator
        self.parents = {
            name: sorted(depends_on(cell.frequency) | depends_on(cell.severity))
            for name in members_of(self.copula, portfolio.cells)
            for cell in [portfolio.cells[name]]
        }
        for name, causes in self.parents.items():
            for cause in (c for c in causes if portfolio.causes[c].states is None and c not in fixed):
                raise InputError(
                    f"the cell {name!r} follows the continuous cause {cause!r}, so no two simulated periods "
                    "are alike, and none can be reordered. Use the method fft, with loadings or one "
                    "correlation, or set that cause.",
                    "copula",
                )

    def summed(self, totals: Mapping[str, np.ndarray], causes: Causes, size: int) -> np.ndarray:
        """The sum of the copula's cells in each period, from their totals as they were drawn apart."""
        found = np.zeros(size)
        for (name, parents), scores in zip(self.parents.items(), self._scores(size), strict=True):
            states = [causes[cause] for cause in parents]
            found[np.lexsort([scores, *states])] += totals[name][np.lexsort([totals[name], *states])]
        return found

    def _scores(self, size: int) -> Any:
        copula, count, normal = self.copula, len(self.parents), self.generator.standard_normal
        if copula is None:
            return ()
        degrees = copula.degrees_of_freedom
        divisors = 1 if degrees is None else np.sqrt(self.generator.chisquare(degrees, size))
        if copula._pairs is not None or (copula.correlation or 0) < 0:
            spreads, axes = np.linalg.eigh(full_matrix(copula, count))
            return (axes * np.sqrt(np.maximum(spreads, 0))) @ normal((count, size)) / divisors
        loadings = np.full(count, np.sqrt(copula.correlation)) if copula.loadings is None else copula.loadings
        factor = normal(size)
        return ((a * factor + np.sqrt(1 - a**2) * normal(size)) / divisors for a in loadings)
