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
from jaxrisk.tables.decoding import decode
from jaxrisk.tables.layout import TOO_LARGE, Row, as_text, find_table
from jaxrisk.tables.notices import Notify, note_input
from jaxrisk.tables.numerals import Flaw, Numeral, marks_shown, numeral, settle

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
# A code such as 007, or an identifier with more digits than a float holds.
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as people save it. A data frame keeps its index and its types.

    The index is each row's line in the file. A column whose cells are all plainly numbers is numeric. Any
    other stays text, dates too, so that a flaw or an ambiguity stops only an analysis that uses the column.
    Titles, units, totals and notes around the table are skipped with a warning.

    The options settle what a file leaves open: `decimal` is "." or ",", and `day_first` says whether
    01/02/2024 is in February. They stay with the table, in its `attrs`.
    """
    import pandas as pd

    if decimal is not None and decimal not in _DECIMALS:
        raise InputError(f"is {decimal!r}. Give point or comma.", "decimal")
    decimal = decimal and _DECIMALS[decimal]
    if isinstance(source, pd.DataFrame):
        frame = source.set_axis(_distinct([str(name) for name in source.columns]), axis="columns")
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            frame = _read_file(name, sheet, encoding, delimiter, decimal)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        frame.attrs["source"] = name
    else:
        raise InputError(f"must be a file's name or a pandas data frame, but is {source!r:.60}.", "table")
    options = {"decimal": decimal, "day_first": day_first}
    frame.attrs = frame.attrs | {key: value for key, value in options.items() if value is not None}
    return frame


def _read_file(
    name: str, sheet: str | None, encoding: str | None, delimiter: str | None, decimal: str | None
) -> pd.DataFrame:
    def tell(message: str) -> None:
        note_input(f"{name}: {message}")

    content = read_bytes(Path(os.path.expanduser(name)), limits.TABLE_BYTES, TOO_LARGE, _SUFFIXES)
    if content.startswith(workbook.SIGNATURES):
        rows, delimiter = workbook.sheet_rows(content, sheet, tell), None
    else:
        rows, delimiter = delimited.split(decode(content, encoding, tell), delimiter, tell)
    return _frame(*find_table(rows, tell), delimiter, decimal, tell)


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


def _frame(
    names: list[str], body: list[Row], delimiter: str | None, decimal: str | None, tell: Notify
) -> pd.DataFrame:
    import pandas as pd

    # Each distinct cell is read once, which is what makes a long table quick.
    columns = {}
    cells_by_column = zip(*(row.cells for row in body), strict=True)
    for name, given, cells in zip(_distinct(names), names, cells_by_column, strict=True):
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        if given or list(distinct) != [""]:
            columns[name] = (codes, distinct, _numerals(distinct))
    shown = {mark for _, _, numerals in columns.values() for mark in marks_shown(numerals or ())}
    data = {}
    for name, (codes, distinct, numerals) in columns.items():
        usual = _usual_mark(distinct, shown, delimiter)
        values = None if numerals is None else settle(distinct, numerals, decimal, usual)
        if isinstance(values, Flaw) and delimiter == delimited.ONE_COLUMN and all("." in c for c in distinct):
            # With one column no delimiter shows the convention, and a clean CSV file must still open.
            flaw, values = values, settle(distinct, numerals or (), decimal, ".")
            if not isinstance(values, Flaw):
                tell(f"read with a decimal point, but {distinct[flaw.position]!r} {flaw.reason}")
        data[name] = _typed(distinct, values)[codes]
    frame = pd.DataFrame(data, index=pd.Index([row.line for row in body], name="line"))
    frame.attrs["usual_decimal"] = None  # What is still text was not settled by the file.
    return frame


def _numerals(cells: Sequence[Any]) -> list[Numeral] | None:
    numerals = []
    for cell in cells:
        numerals.append(numeral(cell))
        if not numerals[-1].is_number:
            return None
    return numerals


def _usual_mark(cells: Sequence[Any], shown: set[str], delimiter: str | None) -> str | None:
    """The mark for a column such as 1.234, which does not show its own, from the rest of the file."""
    if delimiter != ",":
        return next(iter(shown)) if len(shown) == 1 else None
    # Between commas the point is the rule, unless a quoted cell gives cause for doubt.
    if "," in shown:
        return None
    return "." if shown or not any("," in cell for cell in cells) else None


def _typed(cells: Sequence[Any], values: list[float] | Flaw | None) -> np.ndarray:
    if isinstance(values, list) and not any(isinstance(c, str) and _CODE.fullmatch(c) for c in cells):
        numbers = np.array(values)
        # A column that holds only "NA" or "None" may well be one of labels.
        if not np.isnan(numbers).all() or list(cells) == [""]:
            whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53))
            return numbers.astype(np.int64) if whole else numbers
    if {as_text(cell).lower() for cell in cells} <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in cells])
    return np.array([None if cell == "" else cell for cell in cells], dtype=object)
