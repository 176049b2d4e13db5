"""From a table's columns to the losses of each cell."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.tables import find_column, labels, numbers, place

if TYPE_CHECKING:
    import pandas as pd


def losses_by_cell(
    table: pd.DataFrame,
    inside: np.ndarray,
    amount: str,
    cell: str | None,
    threshold: float | str | None,
    limit: float | str | None,
) -> dict[str, tuple[Losses, int]]:
    """The losses of each cell among the rows that are `inside`, and how many fell below their threshold."""
    column = find_column(table, amount, "amount")
    amounts = numbers(table, column)
    thresholds = _by_row(table, threshold, "threshold", 0.0)
    limits = _by_row(table, limit, "limit", np.inf)
    for wrong, reason in (
        (amounts < 0, "is negative. Take a recovery off its own loss, or delete the row."),
        (
            (amounts == 0) & (thresholds == 0),
            f"is no loss. Delete the row, or give a {as_typed('threshold')} above 0.",
        ),
        (
            limits <= thresholds,
            "has a limit that is not above its threshold. "
            f"Check {as_typed('limit')} and {as_typed('threshold')}.",
        ),
    ):
        if (wrong := wrong & inside).any():
            at = int(np.argmax(wrong))
            others = f" There are {wrong.sum():,} such rows." if wrong.sum() > 1 else ""
            raise InputError(f"{place(table, at)}, column {column!r}: {amounts[at]:.15g} {reason}{others}")
    names = np.full(len(table), "all") if cell is None else labels(table, find_column(table, cell, "cell"))
    every = Losses(np.minimum(amounts, limits), thresholds, amounts >= limits, np.arange(len(table)))
    cells = {}
    for name in dict.fromkeys(names.tolist()):
        rows = inside & (names == name)
        kept = every.where(rows & (amounts >= thresholds))
        cells[name] = kept, int(rows.sum()) - len(kept)
    return cells


def check_number(value: object, option: str) -> float:
    """An amount of money that an option gives."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"must be a finite number that is not negative, but is {value!r:.60}.", option)
    return float(value)


def _by_row(table: pd.DataFrame, given: float | str | None, option: str, none: float) -> np.ndarray:
    if not isinstance(given, str):
        return np.full(len(table), none if given is None else check_number(given, option))
    column = find_column(table, given, option)
    # An empty limit plainly means none, but an empty threshold may be one that was forgotten.
    values = numbers(table, column, allow_empty=option == "limit")
    if np.any(values < 0):
        at = int(np.argmax(values < 0))
        raise InputError(f"{place(table, at)}, column {column!r}: a {option} cannot be {values[at]:.15g}.")
    return np.where(np.isnan(values), none, values)
