"""Covers applied to simulated losses one by one, as a claims department would."""

import functools
from collections.abc import Callable

import numpy as np

from jaxrisk.model import Portfolio
from jaxrisk.model.cover import covers_on

# Called with some losses, the positions at which each period's begin, and those periods.
Claim = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class Claims:
    """By cover, the sum so far in each of `size` periods of the amounts in its layer."""

    def __init__(self, portfolio: Portfolio, generator: np.random.Generator, size: int) -> None:
        self.portfolio, self.generator = portfolio, generator
        self.sums = {name: np.zeros(size) for name in portfolio.covers or ()}

    def of(self, cell: str) -> Claim | None:
        """What takes the losses of a cell, if any cover applies to it."""
        names = list(covers_on(self.portfolio.covers, cell))
        return functools.partial(self._add, names) if names else None

    def _add(self, names: list[str], losses: np.ndarray, starts: np.ndarray, periods: np.ndarray) -> None:
        for name in names:
            cover = self.portfolio.covers[name]
            amounts = np.clip(losses - float(cover.deductible), 0, float(cover._width))
            if cover.payment_probability is not None:
                amounts *= self.generator.random(len(losses)) < float(cover.payment_probability)
            self.sums[name][periods] += np.add.reduceat(amounts, starts)

    def settled(self, gross: np.ndarray) -> np.ndarray:
        """The totals on the portfolio's basis."""
        recovered = np.zeros(len(gross))
        for name, sums in self.sums.items():
            cover = self.portfolio.covers[name]
            start = float(cover.aggregate_deductible) if cover._is_aggregate else 0.0
            recovered += float(cover.share) * np.clip(sums - start, 0, float(cover._aggregate_width))
        return recovered if self.portfolio._ceded else gross - recovered
