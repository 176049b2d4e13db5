"""From a file or a data frame to a table whose rows know their lines."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.files import read_bytes
from jaxrisk.tables import delimited, workbook
from jaxrisk.tables.decoding import decode, unpacked
from jaxrisk.tables.grid import TOO_LARGE, Column, as_text
from jaxrisk.tables.layout import Table, find_table
from jaxrisk.tables.notices import Notify, note_input
from jaxrisk.tables.numerals import Flaw, marks_shown, numeral, settle
from jaxrisk.tables.selection import Where, selected
from jaxrisk.tables.web_page import is_markup, page_grid

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
# A code such as 007, or an identifier with more digits than a float holds.
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
# A code such as 7.10, which has the form of a decimal number.
_DOTTED_CODE = re.compile(r"([0-9]{1,2}(\.[0-9]{1,2})?)?")
_CODE_NAME = re.compile(r"typ|code|categor|class|basel|level|line|\bid\b", re.IGNORECASE)


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_row: int | None = None,
    where: Where = None,
    keep_sums: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as people save it. A data frame keeps its index and its types.

    The index is each row's line in the file. A column whose cells are all plainly numbers is numeric. Any
    other stays text, dates too, so that a flaw or an ambiguity stops only an analysis that uses the column.
    Titles, units, totals and notes around the table are skipped with a warning.

    The options settle what a file leaves open: `decimal` is "." or ",", and `day_first` says whether
    01/02/2024 is in February. They stay with the table, in its `attrs`. `header_row` is the line of the
    column names. `where` selects rows, as in `{"type": "Loss", "unit": ["Retail", "Cards"]}`.

    With `keep_sums`, a row that is the sum of others is skipped only if it is called just "Total". That suits
    a table of round numbers, such as a scenario register, in which rows add up by chance.
    """
    import pandas as pd

    if decimal is not None and decimal not in _DECIMALS:
        raise InputError(f"is {decimal!r}. Give point or comma.", "decimal")
    decimal = decimal and _DECIMALS[decimal]
    if header_row is not None and (
        isinstance(header_row, bool) or not isinstance(header_row, int | np.integer)
    ):
        raise InputError(f"is {header_row!r:.60}. Give the number of a line, counted from 1.", "header_row")
    if isinstance(source, pd.DataFrame):
        frame = source.set_axis(_distinct([str(name) for name in source.columns]), axis="columns")
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            frame = _read_file(name, sheet, encoding, delimiter, decimal, header_row, keep_sums)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        frame.attrs["source"] = name
    else:
        raise InputError(f"must be a file's name or a pandas data frame, but is {source!r:.60}.", "table")
    options = {"decimal": decimal, "day_first": day_first}
    frame.attrs = frame.attrs | {key: value for key, value in options.items() if value is not None}
    return selected(frame, where)


def _read_file(
    name: str,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
    keep_sums: bool,
) -> pd.DataFrame:
    def tell(message: str) -> None:
        note_input(f"{name}: {message}")

    content = read_bytes(Path(os.path.expanduser(name)), limits.TABLE_BYTES, TOO_LARGE, _SUFFIXES)
    content = unpacked(content, limits.TABLE_BYTES, TOO_LARGE)
    merged: list[list[int]] = []
    if content.startswith(workbook.SIGNATURES):
        (grid, merged), delimiter = workbook.sheet_grid(content, sheet, tell), None
    else:
        text = decode(content, encoding, tell)
        del content
        grid, delimiter = (
            (page_grid(text, tell), None) if is_markup(text) else delimited.split(text, delimiter, tell)
        )
        del text
    table = find_table(grid, header_row, tell, keep_sums)
    del grid
    frame, names = _frame(table, delimiter, decimal, tell), _distinct(table.names)
    if table.sums:
        frame.attrs["skipped_sums"] = table.sums
    if merged:
        frame.attrs["merged"] = {names[at]: line for line, at in merged[::-1] if line in frame.index}
    if table.other_names:
        pairs = (pair for row in table.other_names for pair in zip(row, names, strict=False))
        frame.attrs["other_names"] = [(other, name) for other, name in pairs if other and name in frame]
    return frame


def _distinct(names: list[str]) -> list[str]:
    """Neither of two columns of one name keeps it, so that neither is taken in silence."""
    counts, result = Counter(names), []
    for at, name in enumerate(names, 1):
        if not name or counts[name] > 1:
            name = f"{name} (column {at})" if name else f"column {at}"
            while name in counts:  # Another column may really be called so.
                name += "'"
        result.append(name)
    return result


def _frame(table: Table, delimiter: str | None, decimal: str | None, tell: Notify) -> pd.DataFrame:
    import pandas as pd

    named = zip(_distinct(table.names), table.names, table.body.columns, strict=True)
    columns = {name: column for name, given, column in named if given or not column.equals("").all()}
    numeric = {
        name for name, column in columns.items() if all(numeral(s).is_number for s in column.shapes[1])
    }
    telling = (name for name in numeric if not _may_be_codes(name, columns[name], delimiter))
    shown = {mark for name in telling for mark in marks_shown(columns[name].numerals)}
    data, marks = {}, {}
    table.body.columns.clear()  # So that each column's text is freed as soon as it has been converted.
    for name in list(columns):
        column = columns.pop(name)
        cells, marks[name] = column.cells, _usual_mark(column.shapes[1], shown, delimiter)
        values = settle(cells, column.numerals, decimal, marks[name]) if name in numeric else None
        if isinstance(values, Flaw) and delimiter == delimited.ONE_COLUMN and all("." in c for c in cells):
            # With one column no delimiter shows the convention, and a clean CSV file must still open.
            flaw, values = values, settle(cells, column.numerals, decimal, ".")
            if not isinstance(values, Flaw):
                tell(f"read with a decimal point, but {cells[flaw.position]!r} {flaw.reason}")
        data[name] = _typed(column, values)[column.codes]
    frame = pd.DataFrame(data, index=pd.Index(table.body.lines, name="line"), copy=False)
    frame.attrs["usual_decimal"] = (
        marks  # For a column that is still text, once its flawed rows are left out.
    )
    return frame


def _may_be_codes(name: str, column: Column, delimiter: str | None) -> bool:
    """Whether cells such as 1.1 may be codes, which say nothing of the decimal mark of the amounts."""
    if delimiter == "," or not all(map(_DOTTED_CODE.fullmatch, column.shapes[1])):
        return False
    return delimiter == ";" or bool(_CODE_NAME.search(name)) or 3 * len(column.cells) < len(column.codes)


def _usual_mark(cells: Sequence[Any], shown: set[str], delimiter: str | None) -> str | None:
    """The mark for a column such as 1.234, which does not show its own, from the rest of the file."""
    if delimiter != ",":
        return next(iter(shown)) if len(shown) == 1 else None
    # Between commas the point is the rule, unless a quoted cell gives cause for doubt.
    if "," in shown:
        return None
    return "." if shown or not any("," in cell for cell in cells) else None


def _typed(column: Column, values: np.ndarray | Flaw | None) -> np.ndarray:
    cells = column.cells
    # A column that holds only "NA" or "None" may well be one of labels.
    has_numbers = isinstance(values, np.ndarray) and (not np.isnan(values).all() or list(cells) == [""])
    if isinstance(values, np.ndarray) and has_numbers and not _are_codes(column):
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        return values.astype(np.int64) if whole else values
    if all(as_text(cell).lower() in ("true", "false") for cell in cells):
        return np.array([cell.lower() == "true" for cell in cells])
    return np.where(cells == "", np.array(None), cells)


def _are_codes(column: Column) -> bool:
    """Whether numbers would lose something: the zeros of 007, or the difference between 7.1 and 7.10."""
    shapes = column.shapes[1]
    if any(map(_CODE.fullmatch, shapes)):
        return True
    if not all(map(_DOTTED_CODE.fullmatch, shapes)):
        return False
    decimals = {cell.partition(".")[2] for cell in column.cells if isinstance(cell, str)}
    return any(len(part) == 1 for part in decimals) and any(re.fullmatch("[1-9]0", part) for part in decimals)
