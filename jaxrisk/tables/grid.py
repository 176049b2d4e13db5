"""A file's cells, held by column. Each distinct cell is read once, which makes a long table quick."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.tables.numerals import Numerals, numeral, numerals_of, shapes_of

TOO_LARGE = "Keep only the rows and columns that you need, or in Python pass a data frame."
_SAMPLE = 200  # Enough cells to tell what a column holds.
_LINES_SHOWN = 12


class Row(NamedTuple):
    """A row's line in its file, and its cells: text, or numbers from a workbook. An empty cell is ""."""

    line: int
    cells: list[Any]

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def quoted(self) -> str:
        return repr(", ".join(map(as_text, self.filled))[:60])


class Column:
    """The distinct `cells` of a column, in the order of the rows, and each row's position among them."""

    def __init__(self, codes: np.ndarray, cells: np.ndarray) -> None:
        self.codes, self.cells = codes.astype(np.int32, copy=False), cells

    @classmethod
    def of(cls, cells: Sequence[Any] | np.ndarray) -> Column:
        import pandas as pd

        return cls(*pd.factorize(np.asarray(cells, dtype=object)))

    def take(self, rows: Any) -> Column:
        import pandas as pd

        codes, used = pd.factorize(self.codes[rows])
        return Column(codes, self.cells[used])

    def mapped(self, change: Callable[[Any], Any]) -> Column:
        """The column with each cell changed. Cells that become equal are one."""
        cells = np.fromiter(map(change, self.cells), dtype=object, count=len(self.cells))
        if (cells == self.cells).all():
            return self
        merged = Column.of(cells)
        return Column(merged.codes[self.codes], merged.cells)

    def stripped(self) -> Column:
        """A column of text, without the space around its cells."""
        joined = "".join(self.cells)
        return self if joined.split() == [joined] else self.mapped(str.strip)

    @cached_property
    def shapes(self) -> tuple[np.ndarray, list[str]]:
        return shapes_of(self.cells)

    @cached_property
    def numerals(self) -> Numerals:
        return numerals_of(self.cells, self.shapes)

    @cached_property
    def sample(self) -> list[Any]:
        """Cells from evenly spaced rows, without the empty ones."""
        cells = self.cells[self.codes[:: max(len(self.codes) // _SAMPLE, 1)]]
        return [cell for cell in cells if cell != ""]

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most of the cells are numbers."""
        return 2 * sum(numeral(cell).is_number for cell in self.sample) > len(self.sample)

    def equals(self, cell: Any) -> np.ndarray:
        """Which rows hold this cell."""
        return (self.cells == cell)[self.codes]

    def matches(self, pattern: re.Pattern[str]) -> np.ndarray:
        """Which rows hold a cell of this form, which must not tell one digit from another."""
        codes, shapes = self.shapes
        return np.array([bool(pattern.fullmatch(shape)) for shape in shapes], dtype=bool)[codes][self.codes]


class Grid(NamedTuple):
    """The rows of a file that are not empty: their lines, how many cells each has, and the columns."""

    lines: np.ndarray
    widths: np.ndarray
    columns: list[Column]

    @classmethod
    def of(cls, rows: Iterable[Row]) -> Grid:
        lines, records = [], []
        for row in rows:
            lines.append(row.line)
            records.append(tuple(row.cells))
        widths = np.array(list(map(len, records)), dtype=int)
        check_cells(len(records) * int(widths.max(initial=0)))
        columns = [Column.of(cells) for cells in itertools.zip_longest(*records, fillvalue="")]
        return cls(np.array(lines, dtype=int), widths, columns)

    def row(self, at: int) -> Row:
        columns = self.columns[: self.widths[at]]
        return Row(int(self.lines[at]), [column.cells[column.codes[at]] for column in columns])

    def take(self, rows: Any) -> Grid:
        return Grid(self.lines[rows], self.widths[rows], [column.take(rows) for column in self.columns])

    def without(self, rows: np.ndarray) -> Grid:
        return self.take(~rows) if rows.any() else self


def as_text(cell: Any) -> str:
    """A cell as a label, in which a whole number has no decimals."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def check_cells(count: int) -> None:
    """Refuse a table of too many cells, before they are made."""
    if count > limits.TABLE_CELLS:
        raise InputError(
            f"has {count:,} cells, with the empty ones, and the limit is {limits.TABLE_CELLS:,}. {TOO_LARGE}"
        )


def listed(lines: Sequence[Any] | np.ndarray, word: str = "line") -> str:
    """As in "line 5", or "lines 5, 9 and 14". A long list is cut short."""
    shown = [str(line) for line in lines[:_LINES_SHOWN]]
    shown += [f"{len(lines) - len(shown):,} more"] * (len(lines) > len(shown))
    return f"{word} {shown[0]}" if len(shown) == 1 else f"{word}s {', '.join(shown[:-1])} and {shown[-1]}"
