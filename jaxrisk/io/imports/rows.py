"""The rows of a table to import, and their faults, which are gathered so that all are refused at once."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.tables import TableSource, Where, numbers, place, read_table
from jaxrisk.tables.columns import distinct
from jaxrisk.tables.grid import as_text, listed
from jaxrisk.tables.numerals import ERROR_CELL, MISSING, numeral

if TYPE_CHECKING:
    import pandas as pd

_FAULTS_SHOWN = 50
_RETURN_PERIOD = re.compile(r"return ?period|recurrence|years between|\b(?:1|one|once) in\b|^rp\b|^years$")


def names_return_periods(column: str) -> bool:
    """Whether a heading suggests years between losses, and not losses a year."""
    return bool(_RETURN_PERIOD.search(re.sub(r"[_-]", " ", column.strip().lower())))


def read_rows(table: TableSource, where: Where) -> pd.DataFrame:
    """A table of scenarios or events. Their round numbers add up by chance, most often to the largest row."""
    frame = read_table(table, where=where, keep_sums=True)
    source = frame.attrs.get("source", "the table")
    if lines := frame.attrs.get("skipped_sums"):
        raise InputError(
            f"{source} was read without {listed(lines)}, which may add up by chance. "
            "Call read_table with keep_sums=True.",
            "table",
        )
    if not len(frame):
        raise InputError(f"{source} has no rows. Check the file.")
    return frame


class RowFaults:
    """What is wrong with the rows of one table."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._found: list[tuple[int, str]] = []

    def add(self, row: int, column: str | None, reason: str) -> None:
        """Note a fault of the row at this position."""
        self._found.append((int(row), f": {reason}" if column is None else f", column {column!r}: {reason}"))

    def texts(self, column: str) -> list[str]:
        """Each cell of a column, trimmed. An empty one is ""."""
        cells = distinct(self.frame, column)
        return [as_text(cell) for cell in cells.cells[cells.codes]]

    def numbers(self, column: str, remedy: str, skipped: np.ndarray | None = None) -> np.ndarray:
        """A column's numbers, none negative. A faulty cell is NaN, as are the `skipped`."""
        wanted = np.ones(len(self.frame), bool) if skipped is None else ~skipped
        if self.frame[column].dtype.kind not in "iuf":
            for row, text in enumerate(self.texts(column)):
                if wanted[row] and text.lower() not in MISSING and not numeral(text).is_number:
                    what = "is a spreadsheet error" if ERROR_CELL.fullmatch(text) else "is not a number"
                    self.add(row, column, f"{text[:60]!r} {what}. {remedy}")
                    wanted[row] = False
        values = np.full(len(self.frame), np.nan)
        if wanted.any():
            values[wanted] = numbers(self.frame.loc[wanted, [column]], column, allow_empty=True)
        for at in np.flatnonzero(wanted & ~(values >= 0)):
            what = "the cell has no value" if np.isnan(values[at]) else f"{values[at]:.12g} is negative"
            self.add(int(at), column, f"{what}. {remedy}")
        return np.where(values >= 0, values, np.nan)

    def refuse(self) -> None:
        """Raise one `InputError` with a line for each fault, if there are any."""
        found = sorted(self._found, key=lambda fault: fault[0])
        lines = [place(self.frame, row) + text for row, text in found[:_FAULTS_SHOWN]]
        if len(found) > len(lines):
            lines.append(f"There are {len(found) - len(lines):,} more faults.")
        if lines:
            raise InputError("\n".join(lines))
