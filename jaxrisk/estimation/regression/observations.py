"""The counts, totals and exposures of a table, checked row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.notices import Kind, notify
from jaxrisk.tables import dates, find_column, numbers, place

if TYPE_CHECKING:
    import pandas as pd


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


def require_time_order(frame: pd.DataFrame) -> None:
    """A lag counts rows, so a table that has dates must run forward, one period at a time."""
    for name in ("period", "date", "quarter", "month", "year"):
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
    frame: pd.DataFrame, count: Column | None, total: Column | None, exposure: Column | None
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """The three columns. In a row that does not need it, a count or total is 0 and an exposure is 1."""
    counts, totals, exposures = (_read(frame, column) for column in (count, total, exposure))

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
    return counts if count else None, totals if total else None, exposures


def _read(frame: pd.DataFrame, column: Column | None) -> np.ndarray:
    if column is None:
        return np.zeros(len(frame))
    values = numbers(frame, find_column(frame, column.name, column.option), allow_empty=True)
    for at in np.flatnonzero(column.needed & np.isnan(values))[:1]:
        raise InputError(f"the cell in column {column.name!r} is empty. Fill it in.", place(frame, at))
    return np.where(column.needed, values, 0)
