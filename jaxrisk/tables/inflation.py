"""The factors that bring amounts to one year's prices, from a yearly rate or from a price index."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.tables.columns import date_spans, numbers, place
from jaxrisk.tables.notices import note_input
from jaxrisk.tables.reading import TableSource, read_table

if TYPE_CHECKING:
    import pandas as pd

Inflation: TypeAlias = "float | TableSource | None"

_HIGHEST_RATE = 1.0  # A rate of 3 is far more likely to mean 3% than 300%.
_STEEP_FALL = 0.1  # Prices seldom fall so far from one period to the next, but rates of inflation often do.


def price_factors(
    table: pd.DataFrame, date: str, rows: np.ndarray, inflation: Inflation, prices: int | None
) -> tuple[np.ndarray, int]:
    """The factor of each of the `rows`, and 1 for any other; and the year whose prices they give."""
    days, lengths = date_spans(table, date)
    months = days.astype("datetime64[M]").astype(int)
    years, factors = months // 12 + 1970, np.ones(len(table))
    if prices is None:
        prices = int(years[rows].max())
    elif (
        isinstance(prices, bool)
        or not isinstance(prices, int | np.integer)
        or abs(prices - years.max()) > 500
    ):
        raise InputError(f"is {prices!r:.60}. Give a year, such as {years.max()}.", "prices")
    if isinstance(inflation, Real | float):
        if not -_HIGHEST_RATE < float(inflation) < _HIGHEST_RATE:
            raise InputError(f"is {inflation:g}. Give a yearly rate such as 0.03, for 3%.", "inflation")
        factors[rows] = (1 + float(inflation)) ** (prices - years[rows])
        return factors, prices
    assert inflation is not None
    index = _Index(read_table(inflation))
    levels, base = index.mean(months[rows], np.maximum(lengths[rows], 1)), index.latest_mean(prices)
    if np.isnan(levels).any():
        at = int(np.flatnonzero(rows)[np.isnan(levels).argmax()])
        raise InputError(
            f"{place(table, at)}: {index.source} has no price level for {table[date].iloc[at]}. "
            f"Extend the index, or leave the loss out with {as_typed('start')} or {as_typed('end')}."
        )
    factors[rows] = base / levels
    return factors, prices


class _Index:
    """A price level for each month, from a table by year, by quarter or by month."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.source = table.attrs.get("source", "the index")
        if len(table.columns) != 2 or not len(table):
            raise InputError(
                f"{self.source} has the columns {', '.join(table.columns)}. "
                "Give a table of two: the year, quarter or month, and then the price level.",
                "inflation",
            )
        days, lengths = date_spans(table, table.columns[0])
        starts, levels = days.astype("datetime64[M]").astype(int), numbers(table, table.columns[1])
        # Statistical offices date a year or a quarter by one of its days, so the spacing tells its length.
        steps = np.diff(np.unique(starts))
        usual = next(length for length in (12, 3, 1) if not (steps % length).any())
        lengths = np.where(lengths == 0, usual, lengths)
        starts -= starts % lengths
        self.first = int(starts.min())
        self.levels = np.full(int((starts + lengths).max()) - self.first, np.nan)
        for at, (start, length, level) in enumerate(zip(starts - self.first, lengths, levels, strict=True)):
            if not np.isnan(self.levels[start : start + length]).all():
                raise InputError(f"{place(table, at)}: this period already has a price level. Keep one.")
            if level <= 0:
                raise InputError(
                    f"{place(table, at)}: a price level cannot be {level:g}. Give levels, not rates."
                )
            self.levels[start : start + length] = level
        if (jumps := np.abs(np.diff(np.log(self.levels))) > np.log(2)).sum() > 1:
            month = np.datetime64(self.first + int(jumps.argmax()) + 1, "M")
            raise InputError(
                f"{self.source} doubles or halves at {month}, and again later, as rates of inflation do. "
                "Give price levels, such as 100, 102.5 and 106.1.",
                "inflation",
            )
        if (falls := np.diff(np.log(self.levels)) < np.log(1 - _STEEP_FALL)).any():
            month = np.datetime64(self.first + int(falls.argmax()) + 1, "M")
            note_input(
                f"{self.source} falls steeply at {month}. Check that it holds price levels, and not rates."
            )

    def mean(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The mean level over each stretch of months, or NaN where the index lacks one of them."""
        total = np.zeros(len(starts))
        padded = np.append(self.levels, np.nan)
        for month in range(int(lengths.max(initial=0))):
            at = starts + month - self.first
            total += np.where(month < lengths, padded[np.where((at >= 0) & (at < len(padded)), at, -1)], 0.0)
        return total / lengths

    def latest_mean(self, year: int) -> float:
        """The mean level of a year, over the months that the index has reached."""
        levels = self.mean((year - 1970) * 12 + np.arange(12), np.ones(12, dtype=int))
        if np.isnan(levels).all():
            raise InputError(
                f"{self.source} has no price level for {year}. Add one, or give another year.", "prices"
            )
        return float(np.nanmean(levels))
