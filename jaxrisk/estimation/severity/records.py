"""From a table's columns to the losses of each cell."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.tables import find_column, place
from jaxrisk.tables.columns import label_codes, negative_remedy, numbers_in, places
from jaxrisk.tables.notices import note_input

if TYPE_CHECKING:
    import pandas as pd

_FAR_ABOVE = 1.1  # Costs and interest may take a capped loss a little past its limit.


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
    amounts = numbers_in(table, column, inside)
    thresholds = _by_row(table, inside, threshold, "threshold", 0.0)
    limits = _by_row(table, inside, limit, "limit", np.inf)
    for wrong, reason in (
        (amounts < 0, f"is negative. {negative_remedy()}"),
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
    if isinstance(limit, str) and (above := inside & (amounts > _FAR_ABOVE * limits)).any():
        note_input(
            f"{place(table, at := int(np.argmax(np.where(above, amounts / limits, 0))))}: this loss is "
            f"{amounts[at] / limits[at]:.3g} times its limit, so it was not capped. Such losses, on "
            f"{places(table, above)}, were still fitted as known only to reach their limits. "
            f"If the amounts are whole losses, leave out {as_typed('limit')}."
        )
    codes, names = np.zeros(len(table), dtype=int), ["all"]
    if cell is not None:
        codes, names = label_codes(table, find_column(table, cell, "cell"), inside)
    every = Losses(np.minimum(amounts, limits), thresholds, amounts >= limits, np.arange(len(table)))
    cells = {}
    for code, name in enumerate(names):
        rows = inside & (codes == code)
        kept = every.where(rows & (amounts >= thresholds))
        cells[name] = kept, int(rows.sum()) - len(kept)
    return cells


def check_number(value: object, option: str) -> float:
    """An amount of money that an option gives."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"must be a finite number that is not negative, but is {value!r:.60}.", option)
    return float(value)


def _by_row(
    table: pd.DataFrame, inside: np.ndarray, given: float | str | None, option: str, none: float
) -> np.ndarray:
    if not isinstance(given, str):
        return np.full(len(table), none if given is None else check_number(given, option))
    column = find_column(table, given, option)
    # An empty limit plainly means none, but an empty threshold may be one that was forgotten.
    values = numbers_in(table, column, inside, allow_empty=option == "limit")
    if (negative := inside & (values < 0)).any():
        at = int(np.argmax(negative))
        raise InputError(f"{place(table, at)}, column {column!r}: a {option} cannot be {values[at]:.15g}.")
    return np.where(np.isnan(values), none, values)
