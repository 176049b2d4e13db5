"""From a ledger of postings to a table with one row for each loss, at one year's prices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.tables.calendars import bound, day_after
from jaxrisk.tables.columns import (
    date_spans,
    distinct,
    find_column,
    label_codes,
    numbers_in,
    place,
    places,
)
from jaxrisk.tables.inflation import Inflation, price_factors
from jaxrisk.tables.ledger_checks import ledger_warnings
from jaxrisk.tables.notices import note_input

if TYPE_CHECKING:
    import pandas as pd

# Postings that cancel leave this much of their size, from binary rounding.
_CANCELLED = 1e-12


class Ledger(NamedTuple):
    """The losses, and their thresholds and limits, each as a number or as a column's name."""

    frame: pd.DataFrame
    terms: dict[str, Any]
    prices: int | None


def ledger(
    frame: pd.DataFrame,
    *,
    amount: str,
    terms: dict[str, Any] | None = None,
    date: str | None = None,
    cell: str | None = None,
    start: Any = None,
    end: Any = None,
    event: str | None = None,
    inflation: Inflation = None,
    prices: int | None = None,
) -> Ledger:
    """The table with its amounts as numbers. Outside the window from `start` to `end`, an amount may be NaN.

    `terms` are the thresholds and limits by the names of their options. Inflation moves them with each loss.
    """
    terms = dict(terms or {})
    if inflation is None and prices is not None:
        raise InputError(f"is the year that {as_typed('inflation')} brings amounts to. Give both.", "prices")
    if inflation is not None and date is None:
        raise InputError(
            f"needs the date of each loss. Name its column with {as_typed('date')}.", "inflation"
        )
    if frame.attrs.get("is_ledger") or not len(frame):
        return Ledger(frame, terms, None)
    amount = find_column(frame, amount, "amount")
    date = None if date is None else find_column(frame, date, "date")
    if line := frame.attrs.get("merged", {}).get(amount):
        raise InputError(
            f"{frame.attrs['source']}, line {line}, column {amount!r}: one amount is merged over several "
            "rows. Give each loss one row, or each row its own amount."
        )
    inside = np.ones(len(frame), dtype=bool) if date is None else _inside(frame, date, start, end)
    if event is not None:
        event = find_column(frame, event, "event")
        first = _first_postings(frame, event, date, inside)
        inside = inside[first]
    if not inside.any():  # The window's own check says why.
        return Ledger(frame, terms, None)
    frame = _with(frame, amount, numbers_in(frame, amount, inside))
    roles = {name: given for name, given in (terms | {"cell": cell}).items() if isinstance(given, str)}
    roles = {name: find_column(frame, given, name) for name, given in roles.items()}
    source = f"{frame.attrs['source']}: " if "source" in frame.attrs else ""
    named = [*roles.values(), *frame.attrs.get("selected_by", ())]
    for warning in ledger_warnings(frame if inside.all() else frame[inside], amount, event, named):
        note_input(source + warning)

    amounts = frame[amount].to_numpy()
    if event is not None:
        for option, column in roles.items():
            _check_alike(frame, column, option, first, inside)
        sums, sizes = (np.bincount(first, x, len(frame)) for x in (amounts, np.abs(amounts)))
        leading = first == np.arange(len(frame))
        amounts = np.where(np.abs(sums) <= _CANCELLED * sizes, 0.0, sums)[leading]
        frame, inside = frame[leading], inside[leading]
    if (amounts[inside] <= 0).all() and (amounts[inside] < 0).any():
        note_input(f"{source}every amount in {amount!r} is negative, so they were taken as losses.")
        amounts = 0.0 - amounts
    if event is not None and (recovered := inside & (amounts <= 0)).any():
        note_input(
            f"{source}left out the events whose postings add up to 0 or less, which begin on "
            f"{places(frame, recovered)}."
        )
        frame, amounts, inside = frame[~recovered], amounts[~recovered], inside[~recovered]

    if inflation is not None and date is not None and inside.any():
        factors, prices = price_factors(frame, date, inside, inflation, prices)
        amounts = amounts * factors
        for option, given in terms.items():
            if given is not None:
                terms[option] = f"{option} at {prices} prices"
                frame = _with(
                    frame, terms[option], _term(frame, roles.get(option, given), option, inside) * factors
                )
        moved = "".join(
            f", and each {option.split('_')[-1]} with its loss" for option in terms if terms[option]
        )
        note_input(f"{source}the amounts were brought to the prices of {prices}{moved}.")
    frame = _with(frame, amount, amounts)
    frame.attrs = frame.attrs | {"is_ledger": True}
    return Ledger(frame, terms, prices)


def _with(frame: pd.DataFrame, column: str, values: np.ndarray) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame[column] = values
    return frame


def _term(frame: pd.DataFrame, given: Any, option: str, inside: np.ndarray) -> np.ndarray:
    """A threshold or a limit for each row. An empty limit plainly means none."""
    if isinstance(given, str):
        return numbers_in(frame, given, inside, allow_empty=option == "limit")
    try:
        return np.broadcast_to(np.asarray(given, dtype=float), len(frame))
    except (TypeError, ValueError):
        raise InputError(f"is {given!r:.60}. Give a number, or the name of a column.", option) from None


def _inside(frame: pd.DataFrame, date: str, start: Any, end: Any) -> np.ndarray:
    inside = np.ones(len(frame), dtype=bool)
    if start is None and end is None:
        return inside
    begins, months = date_spans(frame, date)
    if start is not None:
        inside &= (
            day_after(begins, months) > bound(start, "start", frame.attrs.get("day_first"), note_input)[0]
        )
    if end is not None:
        inside &= begins < bound(end, "end", frame.attrs.get("day_first"), note_input)[1]
    return inside


def _first_postings(frame: pd.DataFrame, event: str, date: str | None, inside: np.ndarray) -> np.ndarray:
    """For each row, the position of its event's earliest posting."""
    codes, _ = label_codes(frame, event, inside)
    order = np.arange(len(frame)) if date is None else np.argsort(date_spans(frame, date)[0], kind="stable")
    events, earliest = np.unique(codes[order], return_index=True)
    first = order[earliest][np.searchsorted(events, codes)]
    return np.where(codes < 0, np.arange(len(frame)), first)


def _check_alike(
    frame: pd.DataFrame, column: str, option: str, first: np.ndarray, inside: np.ndarray
) -> None:
    """An event is one loss, so it has one cell, one threshold and one limit."""
    cells = distinct(frame, column)
    if (differs := inside & (cells.codes != cells.codes[first]) & ~cells.equals("")).any():
        at = int(differs.argmax())
        note_input(
            f"{place(frame, at)}, column {column!r}: this posting differs from its event's first, on "
            f"{places(frame, np.arange(len(frame)) == first[at])}. The first gives the {option}."
        )
