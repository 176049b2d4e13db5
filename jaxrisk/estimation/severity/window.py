"""The observation window: the days on which losses were recorded, and the periods that they fall into."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.severity.results import Window
from jaxrisk.notices import collected
from jaxrisk.tables import date_spans, find_column, place
from jaxrisk.tables.calendars import bound, day_after
from jaxrisk.tables.grid import as_text
from jaxrisk.tables.notices import note_input
from jaxrisk.tables.periods import MONTHS, ordinals

if TYPE_CHECKING:
    import pandas as pd

# A stretch without losses, in which this many were due, has a chance below 0.1%.
_DUE = 7.0


class Calendar(NamedTuple):
    """The window, each row's period in it (-1 if outside), and the observed share of each period."""

    window: Window
    bins: np.ndarray
    exposures: np.ndarray
    warnings: list[str]


def calendar_of(table: pd.DataFrame, column: str, period: str, start: Any, end: Any) -> Calendar:
    """By default the window runs over whole periods, from the first row's to the last row's."""
    if period not in MONTHS:
        raise InputError(f"there is no period {period!r}. {suggest(period, MONTHS)}", "period")

    def first_day(ordinal: Any) -> Any:
        return (np.asarray(ordinal) * MONTHS[period]).astype("datetime64[M]").astype("datetime64[D]")

    when = ordinals(table, column, period)
    begins, months = date_spans(table, column)
    ends = day_after(begins, months)
    day_first = table.attrs.get("day_first")
    opens = first_day(when.min()) if start is None else bound(start, "start", day_first, note_input)[0]
    closes = first_day(when.max() + 1) if end is None else bound(end, "end", day_first, note_input)[1]
    inside = (begins >= opens) & (ends <= closes)
    if (cut := ~inside & (ends > opens) & (begins < closes)).any() and opens < closes:
        at = int(np.argmax(cut))
        raise InputError(
            f"{place(table, at)}, column {column!r}: {as_text(table[column].iloc[at])!r} lies partly outside "
            f"the window. Give finer dates, or move {as_typed('start')} or {as_typed('end')}."
        )
    if not inside.any():
        raise InputError(
            f"no row lies in the window from {opens} to {closes - 1}: the dates run from {begins.min()} to "
            f"{ends.max() - 1}. Check {as_typed('start')} and {as_typed('end')}."
        )
    first, last = np.array([opens, closes - 1]).astype("datetime64[M]").astype(int) // MONTHS[period]
    edges = first_day(np.arange(first, last + 2))
    exposures = np.diff(np.clip(edges, opens, closes)) / np.diff(edges)
    stated = start is not None and end is not None
    window = Window(str(opens), str(closes - 1), period, float(exposures.sum()), stated, int(np.sum(~inside)))
    marks = np.concatenate([[opens], np.sort(begins[inside]), [closes]])
    warnings = []
    due = inside.sum() / (closes - opens).astype(float)
    for option, given, gap, stretch in (
        (as_typed("start"), start, marks[1] - opens, f"before {marks[1]}"),
        (as_typed("end"), end, closes - ends[inside].max(), f"after {ends[inside].max() - 1}"),
    ):
        # A gap under 1% of the window cannot matter, and holidays make such gaps in a large table.
        if given is None and due * gap.astype(float) > max(_DUE, 0.01 * inside.sum()):
            warnings.append(
                f"there is no loss {stretch}, yet the window runs from {window.start} to {window.end}. "
                f"If none was recorded then, the frequency is too low: give {option}."
            )
    warnings += _gaps(when[inside], period)
    return Calendar(window, np.where(inside, when - first, -1), exposures, warnings)


def narrowing_warnings(whole: pd.DataFrame, date: str, window: Window, start: Any, end: Any) -> list[str]:
    """Selecting the rows of a rare cell may shorten the window, and so raise its frequency."""
    try:
        with collected():
            wide = calendar_of(whole, find_column(whole, date, "date"), window.period, start, end).window
    except InputError:  # The rows that were left out need no dates.
        return []
    if wide.periods <= window.periods:
        return []
    return [
        f"the selected rows make a window from {window.start} to {window.end}, but the whole table runs from "
        f"{wide.start} to {wide.end}. If losses were recorded all that time, the frequency is too high: "
        f"give {as_typed('start')} and {as_typed('end')}."
    ]


def _gaps(when: np.ndarray, period: str) -> list[str]:
    """A mistyped year stretches the window, and so lowers the frequency."""
    seen = np.unique(when)
    empty = int(np.diff(seen).max(initial=1)) - 1
    if empty < 2 or empty * len(when) / len(seen) < 3 * _DUE:
        return []
    return [
        f"{empty:,} {period}s in a row have no loss, and they count toward the frequency. "
        f"Check for a mistyped date, or give {as_typed('start')} and {as_typed('end')}."
    ]
