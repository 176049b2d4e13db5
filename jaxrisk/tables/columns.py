"""The columns that a command uses, with errors that name the file, the line and the value."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.tables.calendars import spans, without_times
from jaxrisk.tables.grid import Column, as_text, listed
from jaxrisk.tables.notices import note_input
from jaxrisk.tables.numerals import ERROR_CELL, MISSING, UNCALCULATED, Flaw, numeral, settle

if TYPE_CHECKING:
    import pandas as pd

_EMPTY = "has no value. Fill it in, or delete the row."
_YEAR_NAME = re.compile(r"year|\byr\b|jahr|jaar|ann[ée]e|anno|año", re.IGNORECASE)
_MANY_LABELS = 10_000  # So many are identifiers, which no one types, and so no one misspells.
_MANY_DATES = 10_000  # More days than in 27 years, so the cells must have times.


def find_column(frame: pd.DataFrame, name: str, option: str) -> str:
    """The table's own spelling of a column that `option` names, whatever its case and spaces."""
    names = [str(column) for column in frame.columns]
    matches = [name] if name in names else [column for column in names if folded(column) == folded(name)]
    if not matches:  # A second row of names may have it.
        others = frame.attrs.get("other_names", ())
        matches = [own for other, own in others if folded(other) == folded(name) and own in names]
    if len(matches) == 1:
        return matches[0]
    table = frame.attrs.get("source", "the table")
    matches = matches or [column for column in names if folded(column).startswith(f"{folded(name)}(column")]
    if matches:
        choices = " and ".join(map(repr, matches))
        raise InputError(
            f"{table} has several columns like {name!r}: {choices}. Name one, or rename them.", option
        )
    remedy = suggest(name, names)
    if len(names) == 1 and re.search(r"\S[\s,;|:]\S", names[0]):
        remedy = f"Its only column is {names[0][:60]!r}: if that is several, give {as_typed('delimiter')}."
    elif "other_names" in frame.attrs:
        remedy += f" If the names are on another line, give {as_typed('header_row')}."
    raise InputError(f"{table} has no column {name!r}. {remedy}", option)


def first_column(frame: pd.DataFrame, names: Iterable[str]) -> str | None:
    """The first of these names that the table has, in its own spelling."""
    present = {folded(column) for column in frame.columns}
    return next((find_column(frame, name, "") for name in names if folded(name) in present), None)


def place(frame: pd.DataFrame, position: int) -> str:
    """Where the row at this position stands, as in "losses.csv, line 7"."""
    source, label = frame.attrs.get("source"), frame.index[position]
    # After `reset_index` a table still has its source, but its labels are lines no more.
    return f"{source}, line {label}" if source and frame.index.name == "line" else f"row {label}"


def places(frame: pd.DataFrame, rows: np.ndarray) -> str:
    """The rows of a mask, as in "lines 7 and 9"."""
    return listed(frame.index[rows].to_numpy(), "line" if frame.index.name == "line" else "row")


def negative_remedy() -> str:
    """What to do about a negative amount."""
    return f"Take a recovery off its own loss with {as_typed('event')}, or select with {as_typed('where')}."


def numbers(frame: pd.DataFrame, column: str, *, allow_empty: bool = False) -> np.ndarray:
    """A column as finite floats; with `allow_empty`, an empty cell is NaN."""
    if frame[column].dtype.kind in "biuf":
        values = frame[column].to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        found = distinct(frame, column)
        refuse_errors(frame, column, found)
        decimal, usual = frame.attrs.get("decimal"), (frame.attrs.get("usual_decimal") or {}).get(column)
        if "usual_decimal" not in frame.attrs and not any("," in shape for shape in found.shapes[1]):
            usual = "."  # Text that was made in Python.
        settled = settle(found.cells, found.numerals, decimal, usual)
        if isinstance(settled, Flaw):
            raise _flawed(frame, column, found, settled)
        values = settled[found.codes]
    if not allow_empty:
        _refuse(frame, column, np.isnan(values), _EMPTY)
    _refuse(frame, column, np.isinf(values), "is infinite. Give a finite number.")
    return values


def numbers_in(
    frame: pd.DataFrame, column: str, rows: np.ndarray, *, allow_empty: bool = False
) -> np.ndarray:
    """`numbers` for the rows of a mask. A flaw elsewhere is no error, and then the other rows are NaN."""
    if rows.all():
        return numbers(frame, column, allow_empty=allow_empty)
    with contextlib.suppress(InputError):
        return numbers(frame, column, allow_empty=allow_empty)
    values = np.full(len(frame), np.nan)
    values[rows] = numbers(frame.loc[rows, [column]], column, allow_empty=allow_empty)
    return values


def labels(frame: pd.DataFrame, column: str, *, allow_empty: bool = False) -> np.ndarray:
    """A column as names; with `allow_empty`, an empty cell is None. Names that look alike get a warning."""
    codes, names = coded_labels(frame, column)
    if not allow_empty:
        _refuse(frame, column, np.array([not name for name in names], dtype=bool)[codes], _EMPTY)
    return np.array([name or None for name in names], dtype=object)[codes]


def label_codes(frame: pd.DataFrame, column: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """`labels` as positions in a list of distinct names. Outside the mask `rows`, a flawed cell has -1."""
    cells = distinct(frame, column).mapped(as_text)
    flawed = cells.equals("") | cells.matches(ERROR_CELL)
    if flawed[rows].any() or len(cells.cells) < _MANY_LABELS:
        labels(frame.loc[rows, [column]], column)  # For its refusals and warnings.
    sound, codes = cells.take(~flawed), np.full(len(frame), -1)
    codes[~flawed] = sound.codes
    return codes, sound.cells.tolist()


def coded_labels(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """`labels` as positions in a list of names, in which a name may be empty, or stand twice."""
    found = distinct(frame, column)
    refuse_errors(frame, column, found)
    codes, names = found.codes, [as_text(cell) for cell in found.cells]
    first: dict[str, str] = {}
    for code, name in enumerate(names):
        other = first.setdefault(folded(name).rstrip("."), name)
        if other != name:
            where = _cell(frame, column, codes == code)
            note_input(f"{where}: {name!r} and {other!r} were kept apart. If they are one, spell them alike.")
            break
    return codes, names


def holds_numbers(frame: pd.DataFrame, column: str) -> bool:
    """Whether a column is meant as numbers: one slip among them must not make it a factor in silence."""
    if frame[column].dtype.kind in "biufMm" or frame[column].dtype.name == "category":
        return frame[column].dtype.kind in "iuf"
    cells = [cell for cell in distinct(frame, column).cells if as_text(cell).lower() not in MISSING]
    cells = [cell for cell in cells if not ERROR_CELL.fullmatch(str(cell))]
    numeric = sum(numeral(cell.rstrip("% ") if isinstance(cell, str) else cell).is_number for cell in cells)
    return 2 * numeric > len(cells)


def dates(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as `datetime64[D]`. A year, a quarter or a month is its first day."""
    return date_spans(frame, column)[0]


def date_spans(frame: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The first day of what each cell names, and its length in months: 12, 3, 1, or 0 for a day."""
    cells = distinct(frame, column, as_days=True)
    refuse_errors(frame, column, cells)
    if len(cells.cells) > _MANY_DATES:
        cells = cells.mapped(lambda cell: without_times(as_text(cell)))
    _refuse(frame, column, cells.equals(""), _EMPTY)
    where = ", ".join(filter(None, (frame.attrs.get("source"), f"column {column!r}")))
    found = spans(
        [as_text(cell) for cell in cells.cells],
        frame.attrs.get("day_first"),
        lambda message: note_input(f"{where}: {message}"),
        numbered_years=bool(_YEAR_NAME.search(column)),
    )
    if isinstance(found, Flaw):
        raise _flawed(frame, column, cells, found)
    starts = np.array([span.start for span in found], dtype="datetime64[D]")
    return starts[cells.codes], np.array([span.months for span in found], dtype=int)[cells.codes]


def folded(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def distinct(frame: pd.DataFrame, column: str, *, as_days: bool = False) -> Column:
    """A column's distinct cells, trimmed. A missing one is "". With `as_days`, times of day are dropped."""
    import pandas as pd

    series = frame[column]
    if as_days and pd.api.types.is_datetime64_any_dtype(series):
        series = series.dt.tz_localize(None).dt.normalize()
    codes, found = series.factorize()  # Far quicker for text and categories than as objects.
    cells = found.to_numpy(dtype=object)
    if (codes < 0).any():
        codes, order = pd.factorize(codes)
        cells = np.append(cells, np.array([""], dtype=object))[order]
    return Column(codes, cells).mapped(lambda cell: cell.strip() if isinstance(cell, str) else cell)


def refuse_errors(frame: pd.DataFrame, column: str, cells: Column) -> None:
    """An error in a spreadsheet is no empty cell: it stands for a value that is not known."""
    if not (wrong := cells.matches(ERROR_CELL)).any():
        return
    error = cells.cells[cells.codes[wrong.argmax()]]
    what = (
        "a formula that was never calculated. Open the workbook in a spreadsheet, and save it again."
        if error == UNCALCULATED
        else f"the spreadsheet error {error}. Mend the formula, or type the value."
    )
    others = f" There are {wrong.sum():,} such cells, on {places(frame, wrong)}." if wrong.sum() > 1 else ""
    raise InputError(f"{_cell(frame, column, wrong)}: the cell holds {what}{others}")


def _cell(frame: pd.DataFrame, column: str, rows: np.ndarray) -> str:
    return f"{place(frame, int(np.argmax(rows)))}, column {column!r}"


def _refuse(frame: pd.DataFrame, column: str, wrong: np.ndarray, reason: str) -> None:
    if wrong.any():
        others = f" There are {wrong.sum():,} such rows." if wrong.sum() > 1 else ""
        raise InputError(f"{_cell(frame, column, wrong)}: the cell {reason}{others}")


def _flawed(frame: pd.DataFrame, column: str, cells: Column, flaw: Flaw) -> InputError:
    where = _cell(frame, column, cells.codes == flaw.position)
    return InputError(f"{where}: {as_text(cells.cells[flaw.position])[:60]!r} {flaw.reason}")
