"""Signs that the rows of a ledger are not one loss each, in one currency. Each yields a warning."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import as_typed
from jaxrisk.tables.columns import distinct, folded, places
from jaxrisk.tables.grid import Column
from jaxrisk.tables.layout import tell_doubts
from jaxrisk.tables.numerals import CURRENCY
from jaxrisk.tables.totals import summaries

if TYPE_CHECKING:
    import pandas as pd

_EVENT_NAME = re.compile(
    r"(?:(?:loss|risk)?(?:event|incident|claim|case|loss))?[-.]?(id|no|nr|number|ref|reference|key|#)?\.?"
)
_CURRENCY_NAME = re.compile(
    r"(?:loss|local|original|transaction)?(?:currency|ccy|curr?|währung|devise)(?:code)?"
)
_NO_LOSS = re.compile(
    r"(?:\w+ )?(?:recover(?:y|ies)|reimbursement|refund|reversal|gain|near[- _]?miss)\w*", re.I
)
_MOST_CATEGORIES = 200
_MOST_POSTINGS = 50  # With more rows for each value, on average, a column names kinds of event.


def ledger_warnings(frame: pd.DataFrame, amount: str, event: str | None, named: list[str]) -> Iterator[str]:
    """`named` are the columns that the user gave a role, and so knows of."""
    yield from _identical_rows(frame, amount)
    others = list(frame.columns.drop(amount))
    categories = {name: labels for name in others if (labels := _categories(frame[name]))}
    for name, labels in categories.items():
        yield from _currencies(name, labels, amount)
    recoveries = []
    if not (frame[amount] < 0).any():  # Otherwise they are being taken off.
        recoveries = [
            text for name in categories if name not in named for text in _no_losses(name, categories[name])
        ]
    yield from recoveries
    # Summing would add recoveries that have no sign to their losses.
    if event is None and not recoveries:
        yield from (text for name in others if name not in named for text in _postings(frame, name))
    if "usual_decimal" not in frame.attrs:  # The reader has not seen this table, and has dropped no totals.
        yield from _totals(frame, amount)


def _categories(column: pd.Series) -> list[str]:
    """The labels of a column that has few."""
    if column.dtype.kind in "biufMm" or column.iloc[:1000].astype(str).nunique() > _MOST_CATEGORIES:
        return []
    return [label for label in map(str.strip, column.dropna().astype(str).unique()) if label]


def _currencies(name: str, labels: list[str], amount: str) -> Iterator[str]:
    currencies = list(dict.fromkeys(label.upper() for label in labels))
    are_currencies = all(re.fullmatch(CURRENCY, currency, re.IGNORECASE) for currency in currencies)
    if len(currencies) > 1 and (are_currencies or _CURRENCY_NAME.fullmatch(folded(name))):
        yield (
            f"the column {name!r} names several currencies: {', '.join(currencies[:12])}. "
            f"Unless {amount!r} is already converted to one, the figures are wrong."
        )


def _no_losses(name: str, labels: list[str]) -> Iterator[str]:
    others = [label for label in labels if _NO_LOSS.fullmatch(label)]
    if others and len(labels) > len(others):
        loss = next(label for label in labels if label not in others)
        yield (
            f"rows with {others[0]!r} in the column {name!r} were taken as losses. "
            f"If they are not, select the losses, as with {as_typed('where', f'{name}={loss}')}."
        )


def _identical_rows(frame: pd.DataFrame, amount: str) -> Iterator[str]:
    """Rounded amounts repeat by chance, so the count is set against that of independent columns."""
    suspects = frame[frame[amount].duplicated(keep=False)]
    try:
        repeats = suspects.duplicated().to_numpy()
    except TypeError:  # A data frame may hold lists.
        return
    if not repeats.any():
        return
    pairs = len(frame) * (len(frame) - 1) / 2
    shares = [_equal_pairs(frame[name].factorize()[0]) / pairs for name in frame.columns]
    expected = pairs * np.prod(shares)
    groups = suspects.groupby(list(frame.columns), dropna=False, sort=False, observed=True).ngroup()
    if _equal_pairs(groups.to_numpy()) > 2 * expected + 3 * np.sqrt(expected):
        count = "1 row is" if repeats.sum() == 1 else f"{repeats.sum():,} rows are"
        yield (
            f"{count} identical to an earlier row, and counted again: {places(suspects, repeats)}. "
            "Delete any that was entered twice."
        )


def _equal_pairs(codes: np.ndarray) -> float:
    counts = np.bincount(codes + 1).astype(float)
    return float(counts @ (counts - 1) / 2)


def _postings(frame: pd.DataFrame, name: str) -> Iterator[str]:
    found = _EVENT_NAME.fullmatch(folded(name))
    if not found or (not found[1] and frame[name].dtype.kind in "biufMm"):
        return
    events = frame[name].dropna()
    count = events.nunique()
    if not len(events) / _MOST_POSTINGS <= count < len(events):
        return
    # A bare "event" may describe the loss, and then it has no digits.
    if found[1] or all(re.search(r"\d", str(label)) for label in events.iloc[:100]):
        yield (
            f"{len(events):,} rows name only {count:,} different events in the column {name!r}, and each "
            f"row was taken as a loss. To sum each event's postings, give {as_typed('event', name)}."
        )


def _totals(frame: pd.DataFrame, amount: str) -> list[str]:
    names = [name for name in frame.columns if name == amount or frame[name].dtype.kind not in "biuf"]
    warnings: list[str] = []
    try:
        columns: list[Column] = [distinct(frame, name, as_days=True) for name in names]
    except TypeError:
        return warnings
    found = summaries(names, columns)
    found = found._replace(adding_up=found.adding_up | found.certain)
    tell_doubts(found, frame.index.to_numpy(), "row", warnings.append)
    return warnings
