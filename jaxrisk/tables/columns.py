"""The columns that a command uses, with errors that name the file, the line and the value."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.tables.calendars import spans
from jaxrisk.tables.layout import as_text
from jaxrisk.tables.notices import note_input
from jaxrisk.tables.numerals import MISSING, Flaw, numeral, settle

if TYPE_CHECKING:
    import pandas as pd

_EMPTY = "has no value. Fill it in, or delete the row."


def find_column(frame: pd.DataFrame, name: str, option: str) -> str:
    """The table's own spelling of a column that `option` names, whatever its case and spaces."""
    names = [str(column) for column in frame.columns]
    matches = [name] if name in names else [column for column in names if _folded(column) == _folded(name)]
    if len(matches) == 1:
        return matches[0]
    table = frame.attrs.get("source", "the table")
    matches = matches or [column for column in names if _folded(column).startswith(f"{_folded(name)}(column")]
    if matches:
        choices = " and ".join(map(repr, matches))
        raise InputError(
            f"{table} has several columns like {name!r}: {choices}. Name one, or rename them.", option
        )
    remedy = suggest(name, names)
    if len(names) == 1 and re.search(r"\S[\s,;|:]\S", names[0]):
        remedy = f"Its only column is {names[0][:60]!r}: if that is several, give {as_typed('delimiter')}."
    raise InputError(f"{table} has no column {name!r}. {remedy}", option)


def first_column(frame: pd.DataFrame, names: Iterable[str]) -> str | None:
    """The first of these names that the table has, in its own spelling."""
    present = {_folded(column) for column in frame.columns}
    return next((find_column(frame, name, "") for name in names if _folded(name) in present), None)


def place(frame: pd.DataFrame, position: int) -> str:
    """Where the row at this position stands, as in "losses.csv, line 7"."""
    source, label = frame.attrs.get("source"), frame.index[position]
    # After `reset_index` a table still has its source, but its labels are lines no more.
    return f"{source}, line {label}" if source and frame.index.name == "line" else f"row {label}"


def numbers(frame: pd.DataFrame, column: str, *, allow_empty: bool = False) -> np.ndarray:
    """A column as finite floats; with `allow_empty`, an empty cell is NaN."""
    if frame[column].dtype.kind in "biuf":
        values = frame[column].to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        codes, cells = _distinct(frame, column)
        decimal, usual = frame.attrs.get("decimal"), frame.attrs.get("usual_decimal")
        if "usual_decimal" not in frame.attrs and not any("," in str(cell) for cell in cells):
            usual = "."  # Text that was made in Python.
        settled = settle(cells, [numeral(cell) for cell in cells], decimal, usual)
        if isinstance(settled, Flaw):
            raise _flawed(frame, column, codes, cells, settled)
        values = np.array(settled, dtype=float)[codes]
    if not allow_empty:
        _refuse(frame, column, np.isnan(values), _EMPTY)
    _refuse(frame, column, np.isinf(values), "is infinite. Give a finite number.")
    return values


def labels(frame: pd.DataFrame, column: str, *, allow_empty: bool = False) -> np.ndarray:
    """A column as names; with `allow_empty`, an empty cell is None. Names that look alike get a warning."""
    codes, names = coded_labels(frame, column)
    if not allow_empty:
        _refuse(frame, column, np.array([not name for name in names], dtype=bool)[codes], _EMPTY)
    return np.array([name or None for name in names], dtype=object)[codes]


def coded_labels(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """`labels` as positions in a list of names, in which a name may be empty, or stand twice."""
    codes, cells = _distinct(frame, column)
    names = [as_text(cell) for cell in cells]
    first: dict[str, str] = {}
    for code, name in enumerate(names):
        other = first.setdefault(_folded(name).rstrip("."), name)
        if other != name:
            where = _cell(frame, column, codes == code)
            note_input(f"{where}: {name!r} and {other!r} were kept apart. If they are one, spell them alike.")
            break
    return codes, names


def holds_numbers(frame: pd.DataFrame, column: str) -> bool:
    """Whether a column is meant as numbers: one slip among them must not make it a factor in silence."""
    if frame[column].dtype.kind in "biufMm" or frame[column].dtype.name == "category":
        return frame[column].dtype.kind in "iuf"
    cells = [cell for cell in _distinct(frame, column)[1] if as_text(cell).lower() not in MISSING]
    numeric = sum(numeral(cell.rstrip("% ") if isinstance(cell, str) else cell).is_number for cell in cells)
    return 2 * numeric > len(cells)


def dates(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as `datetime64[D]`. A year, a quarter or a month is its first day."""
    return date_spans(frame, column)[0]


def date_spans(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The first day of what each cell names, and its length in months: 12, 3, 1, or 0 for a day."""
    codes, cells = _distinct(frame, column)
    texts = [as_text(cell) for cell in cells]
    _refuse(frame, column, np.array([not text for text in texts], dtype=bool)[codes], _EMPTY)
    where = ", ".join(filter(None, (frame.attrs.get("source"), f"column {column!r}")))
    found = spans(texts, frame.attrs.get("day_first"), lambda message: note_input(f"{where}: {message}"))
    if isinstance(found, Flaw):
        raise _flawed(frame, column, codes, texts, found)
    starts = np.array([span.start for span in found], dtype="datetime64[D]")
    return starts[codes], np.array([span.months for span in found], dtype=int)[codes]


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _distinct(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the distinct cells, which stand in the order of the rows."""
    import pandas as pd

    codes, found = frame[column].factorize()  # Far quicker for text and categories than as objects.
    distinct = found.to_numpy(dtype=object)
    if (codes < 0).any():
        codes, order = pd.factorize(codes)
        distinct = np.append(distinct, np.array([""], dtype=object))[order]
    return codes, [cell.strip() if isinstance(cell, str) else cell for cell in distinct]


def _cell(frame: pd.DataFrame, column: str, rows: np.ndarray) -> str:
    return f"{place(frame, int(np.argmax(rows)))}, column {column!r}"


def _refuse(frame: pd.DataFrame, column: str, wrong: np.ndarray, reason: str) -> None:
    if wrong.any():
        others = f" There are {wrong.sum():,} such rows." if wrong.sum() > 1 else ""
        raise InputError(f"{_cell(frame, column, wrong)}: the cell {reason}{others}")


def _flawed(frame: pd.DataFrame, column: str, codes: np.ndarray, cells: list[Any], flaw: Flaw) -> InputError:
    where = _cell(frame, column, codes == flaw.position)
    return InputError(f"{where}: {as_text(cells[flaw.position])[:60]!r} {flaw.reason}")
