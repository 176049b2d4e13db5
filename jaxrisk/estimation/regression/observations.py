"""The counts, totals and exposures of a table, checked row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.covariates import read_covariate
from jaxrisk.estimation.regression.formula import Formula, lags_of, reach
from jaxrisk.notices import Kind, collected, notify
from jaxrisk.tables import dates, find_column, labels, numbers, place
from jaxrisk.tables.columns import first_column

if TYPE_CHECKING:
    import pandas as pd

_DATE_COLUMNS = ("period", "date", "quarter", "month", "year")
_MOST_PERIODS = 1200  # A century of months.


class Column(NamedTuple):
    """A column's name, the option that gave it, and the rows in which it is needed."""

    name: str
    option: str
    needed: np.ndarray


def observed_rows(frame: pd.DataFrame) -> np.ndarray:
    """False in the rows that `by_period` put first for the sake of lags, and which have no count."""
    if {"observed", "count"} <= set(frame.columns) and frame["observed"].dtype.kind == "b":
        return frame["observed"].to_numpy(dtype=bool) | frame["count"].notna().to_numpy()
    return np.ones(len(frame), bool)


def rows_with_lags(frame: pd.DataFrame, formula: Formula) -> np.ndarray:
    """False in the first rows, where a lag reaches before the table, or an empty cell before the losses."""
    found, earlier = np.arange(len(frame)) >= reach(formula), ~observed_rows(frame)
    for name, lags in lags_of(formula).items() if earlier.any() else ():
        values = read_covariate(frame, name)
        for at in np.flatnonzero(earlier & np.isnan(getattr(values, "codes", values)))[-1:]:
            found[: at + max(lags) + 1] = False
    return found


def period_names(frame: pd.DataFrame) -> np.ndarray | None:
    """The name of each row, if the table is one short series of periods in order."""
    column = first_column(frame, _DATE_COLUMNS)
    if column is None or len(frame) > _MOST_PERIODS:
        return None
    try:
        with collected():
            rising = (np.diff(dates(frame, column)).astype(int) > 0).all()
        return labels(frame, column) if rising else None
    except InputError:
        return None


def require_time_order(frame: pd.DataFrame) -> None:
    """A lag counts rows, so a table that has dates must run forward, one period at a time."""
    for name in _DATE_COLUMNS:
        try:
            column = find_column(frame, name, "")
            days = dates(frame, column)
        except InputError:
            continue
        for at in np.flatnonzero(np.diff(days).astype(int) < 0)[:1]:
            reason = f"{column} goes back in time, but a lag counts rows. Give one series, oldest row first."
            raise InputError(reason, place(frame, at + 1))
        steps = np.diff(days).astype(int)
        for at in np.flatnonzero(steps > 1.5 * np.min(steps[steps > 0], initial=10**6))[:1]:
            gap = (
                f"{place(frame, at + 1)}: {column} skips a period, but a lag counts rows. Add those missing."
            )
            notify(Kind.PREDICTION, gap)
        return


def read_observations(
    frame: pd.DataFrame, count: Column | None, total: Column | None, exposure: Column | None, average: bool
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """The three columns. In a row that does not need it, a count or total is 0 and an exposure is 1.

    If `average`, the second column is the mean loss. Either way it may be empty beside a count of 0.
    """
    counts, exposures = _read(frame, count), _read(frame, exposure)
    totals = _read(frame, total, may_be_empty=(counts == 0) & (count is not None))
    if average:  # The mean of no losses is arbitrary, and some tables fill it in.
        totals = np.where(counts == 0, 0, totals)

    def refuse(wrong: np.ndarray, reason: str) -> None:
        for at in np.flatnonzero(wrong)[:1]:
            columns = ((count, counts), (total, totals), (exposure, exposures))
            shown = [column and f"{column.name} is {values[at]:.12g}" for column, values in columns]
            others = f" There are {wrong.sum():,} such rows." if wrong.sum() > 1 else ""
            raise InputError(reason.format(*shown) + others, place(frame, at))

    refuse((counts < 0) | (counts % 1 != 0), "{0}, but a count must be a whole number, 0 or more.")
    refuse(totals < 0, "{1}, but a total of losses cannot be negative. Take a recovery off its own loss.")
    refuse(exposures < 0, "{2}, but an exposure cannot be negative.")
    if count and total:
        disagree = total.needed & ((counts > 0) != (totals > 0))
        refuse(disagree, "{0} but {1}. A total is above 0 exactly when its count is. Correct one of them.")
    if exposure:
        impossible = exposure.needed & (exposures == 0) & ((counts if count else totals) > 0)
        refuse(impossible, ("{0}" if count else "{1}") + " but {2}. Without exposure there can be no loss.")
    exposures = np.where(exposure.needed, exposures, 1) if exposure else np.ones(len(frame))
    totals = totals * counts if average else totals
    return counts if count else None, totals if total else None, exposures


def _read(frame: pd.DataFrame, column: Column | None, may_be_empty: Any = False) -> np.ndarray:
    if column is None:
        return np.zeros(len(frame))
    values = numbers(frame, find_column(frame, column.name, column.option), allow_empty=True)
    values = np.where(np.isnan(values) & may_be_empty, 0, values)
    for at in np.flatnonzero(column.needed & np.isnan(values))[:1]:
        raise InputError(f"the cell in column {column.name!r} is empty. Fill it in.", place(frame, at))
    return np.where(column.needed, values, 0)
