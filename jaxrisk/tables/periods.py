"""From dated loss events to counts and totals by period, beside the covariates of each period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.tables.calendars import bound
from jaxrisk.tables.columns import date_spans, find_column, first_column, negative_remedy, numbers, place
from jaxrisk.tables.grid import as_text
from jaxrisk.tables.inflation import Inflation
from jaxrisk.tables.ledger import ledger
from jaxrisk.tables.notices import note_input
from jaxrisk.tables.reading import TableSource, read_table
from jaxrisk.tables.selection import Where

if TYPE_CHECKING:
    import pandas as pd

MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MADE = ("period", "count", "total", "observed")


def by_period(
    events: TableSource,
    *,
    date: str,
    amount: str,
    period: str = "quarter",
    covariates: TableSource | None = None,
    covariate_date: str | None = None,
    start: Any = None,
    end: Any = None,
    event: str | None = None,
    where: Where = None,
    inflation: Inflation = None,
    prices: int | None = None,
) -> pd.DataFrame:
    """The `count` and `total` of the losses in each `period`: "month", "quarter" or "year".

    Periods run from `start` to `end`, both included, and by default from the first event's to the last's.
    One without events has zeros. `covariates` has a row for each period, dated by its column
    `covariate_date` (by default the one named like `date`, or "period", or like `period`). Its earlier rows
    are kept for lags, with `observed` false and no count or total, and its later rows serve the lags of a
    forecast. `event`, `where`, `inflation` and `prices` are as in `fit`.
    """
    table = ledger(
        read_table(events, where=where),
        amount=amount, date=date, start=start, end=end, event=event, inflation=inflation, prices=prices,
    ).frame  # fmt: skip
    window = window_of(table, date, period, start, end)
    amounts = checked_amounts(table[window.inside], find_column(table, amount, "amount"))
    return period_table(window, window.inside, amounts, covariates, (covariate_date, date))


class Window(NamedTuple):
    """The ordinals of the first and the last period that were observed, and of each event's period."""

    period: str
    first: int
    last: int
    when: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        """Which events lie in it."""
        return (self.first <= self.when) & (self.when <= self.last)


def window_of(table: pd.DataFrame, date: str, period: str, start: Any, end: Any) -> Window:
    """The periods from `start` to `end`, which default to the first event's and the last's."""
    if period not in MONTHS:
        raise InputError(f"there is no period {period!r}. {suggest(period, MONTHS)}", "period")
    when = ordinals(table, find_column(table, date, "date"), period)
    if not len(when) and (start is None or end is None):
        raise InputError("has no rows. Give events, or both `start` and `end`.", "events")
    day_first = table.attrs.get("day_first")
    first = int(when.min()) if start is None else _bound(start, "start", period, day_first)
    last = int(when.max()) if end is None else _bound(end, "end", period, day_first)
    span = f"{period_label(first, period)} to {period_label(last, period)}"
    if last < first:
        raise InputError(f"there are no periods from {span}. Give a start that comes before the end.")
    window = Window(period, first, last, when)
    if (outside := ~window.inside).any():
        row = place(table, int(np.argmax(outside)))
        note_input(f"left out {outside.sum():,} of {len(when):,} events, outside {span}; the first is {row}.")
    return window


def period_table(
    window: Window,
    events: np.ndarray,
    amounts: np.ndarray,
    covariates: TableSource | None,
    dates: tuple[str | None, str],
) -> pd.DataFrame:
    """The result of `by_period` for the `events`, by mask or by position, that have these `amounts`.

    `dates` are the names of the covariates' column of dates, if it was given, and of the events'.
    """
    import pandas as pd

    names = [period_label(ordinal, window.period) for ordinal in range(window.first, window.last + 1)]
    bins = window.when[events] - window.first
    counts, totals = (np.bincount(bins, weights, len(names)) for weights in (None, amounts))
    result = pd.DataFrame({"period": names, "count": counts, "total": totals.astype(float)}, index=names)
    if covariates is None:
        return result
    others = read_table(covariates)
    column = _date_column(others, dates[0], (dates[1], "period", window.period, "date"))
    return _join(result, others, column, window.period, window.first)


def later_covariates(table: pd.DataFrame) -> pd.DataFrame | None:
    """The covariates from the last row of a result of `by_period` on, if they go further than the losses."""
    import pandas as pd

    after, columns = table.attrs.get("later_covariates", (None, None))
    if after is None or "period" not in table.columns or table["period"].iloc[-1] != after:
        return None
    later = pd.DataFrame(columns)
    later.attrs = table.attrs
    return later


def period_label(ordinal: int, period: str) -> str | int:
    """The name of a period that is counted from the start of 1970. A year is a number, fit for a trend."""
    year, month = divmod(int(ordinal) * MONTHS[period], 12)
    year += 1970
    return {"month": f"{year}-{month + 1:02}", "quarter": f"{year}Q{month // 3 + 1}"}.get(period, year)


def ordinals(table: pd.DataFrame, column: str, period: str) -> np.ndarray:
    """The period in which each row lies, counted from the start of 1970."""
    days, months = date_spans(table, column)
    if np.any(months > MONTHS[period]):
        at = int(np.argmax(months > MONTHS[period]))
        raise InputError(
            f"{place(table, at)}, column {column!r}: {as_text(table[column].iloc[at])!r} does not say in "
            f"which {period} it lies. Give finer dates, or choose a longer period."
        )
    return days.astype("datetime64[M]").astype(int) // MONTHS[period]


def checked_amounts(table: pd.DataFrame, column: str) -> np.ndarray:
    """The amounts of events, none of which may be negative."""
    amounts = numbers(table, column)
    if np.any(amounts < 0):
        at = int(np.argmax(amounts < 0))
        raise InputError(
            f"{place(table, at)}, column {column!r}: {amounts[at]:.15g} is negative. {negative_remedy()}"
        )
    if np.any(amounts == 0):
        where, count = place(table, int(np.argmax(amounts == 0))), np.sum(amounts == 0)
        note_input(
            f"events with an amount of 0 were counted as losses: {count:,}, of which the first is {where}."
        )
    return amounts


def _bound(value: Any, option: str, period: str, day_first: bool | None) -> int:
    edge = bound(value, option, day_first, note_input)[option == "end"]
    month = edge.astype("datetime64[M]")
    ordinal, rest = divmod(int(month.astype(int)), MONTHS[period])
    if rest or month != edge:
        raise InputError(
            f"{value!r} cuts a {period} short, which would understate its losses. "
            f"Name a whole one, such as {period_label(ordinal, period)}.",
            option,
        )
    return ordinal - (option == "end")


def _date_column(table: pd.DataFrame, given: str | None, usual: tuple[str, ...]) -> str:
    if given is not None:
        return find_column(table, given, "covariate_date")
    if (found := first_column(table, usual)) is not None:
        return found
    raise InputError(f"is needed to date the covariates. Choose from: {', '.join(table)}.", "covariate_date")


def _join(result: pd.DataFrame, others: pd.DataFrame, column: str, period: str, first: int) -> pd.DataFrame:
    source = others.attrs.get("source", "the table of covariates")
    for name in others.columns.drop(column):
        if name.casefold() in _MADE:
            raise InputError(f"{source} has a column {name!r}, a name that the result needs. Rename it.")
    rows: dict[int, int] = {}
    for at, ordinal in enumerate(ordinals(others, column, period).tolist()):
        if rows.setdefault(ordinal, at) != at:
            raise InputError(
                f"{place(others, at)}: {period_label(ordinal, period)} already has a row, at "
                f"{place(others, rows[ordinal])}. Give one row for each {period}."
            )
    stop = first + len(result)
    if missing := [ordinal for ordinal in range(first, stop) if ordinal not in rows]:
        more = f" or {len(missing) - 1:,} more" if missing[1:] else ""
        raise InputError(
            f"{source} has no row for {period_label(missing[0], period)}{more}. "
            f"Give one for each {period}, or narrow the window with its start and end."
        )
    # A lag counts rows, so the history stops at its first gap.
    earliest = first
    while earliest - 1 in rows:
        earliest -= 1
    names = [period_label(ordinal, period) for ordinal in range(earliest, stop)]
    joined = result.reindex(names).assign(period=names, observed=np.arange(earliest, stop) >= first)
    beside = others.drop(columns=column).iloc[[rows[ordinal] for ordinal in range(earliest, stop)]]
    joined = joined.join(beside.set_axis(names))
    joined.attrs = {key: value for key, value in others.attrs.items() if key != "source"}
    latest = stop
    while latest in rows:
        latest += 1
    if latest > stop:
        later = others.drop(columns=column).iloc[[rows[ordinal] for ordinal in range(stop - 1, latest)]]
        joined.attrs["later_covariates"] = names[-1], later.select_dtypes(exclude="datetime").to_dict("list")
    return joined
