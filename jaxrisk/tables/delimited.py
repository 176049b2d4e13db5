"""From delimited text to rows of cells."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.tables.grid import Column, Grid, Row, check_cells
from jaxrisk.tables.layout import is_value
from jaxrisk.tables.notices import Notify

# In order of preference: a comma also stands inside numbers, so it loses a tie.
_DELIMITERS = "\t;|,"
_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
# The delimiter of a table with one column: a character that no text holds, since decoding refuses it.
ONE_COLUMN = "\x01"
_END = "\x02"
_SAMPLE_ROWS = 200


def split(text: str, delimiter: str | None, notify: Notify) -> tuple[Grid, str]:
    """The rows that are not empty, and the delimiter that parts their cells."""
    # macOS stores an accent apart from its letter, and the two spellings must be one label.
    text = unicodedata.normalize("NFC", text)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _detect(text) if delimiter is None else _NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in f'"\n\r\0{_END}':
        raise InputError(f"is {delimiter!r}. Give one character, or the word tab.", "delimiter")
    check_cells(text.count(delimiter) + text.count("\n"))
    if (grid := _by_pandas(text, delimiter)) is not None:
        return grid, delimiter
    # An open quote swallows the rest of the file, and then this last line too.
    *rows, last = _rows(f"{text}\n{_END}", delimiter)
    if last.cells != [_END]:
        raise InputError(f'line {last.line} opens a quote (") that is never closed. Close or remove it.')
    for row in rows if '"' in text else ():
        if any("\n" in cell and cell.count(delimiter) >= max(len(row.cells) - 1, 1) for cell in row.cells):
            notify(f"line {row.line} has a quoted cell that runs over what look like rows. Check its quotes.")
            break
    return Grid.of(rows), delimiter


def _by_pandas(text: str, delimiter: str) -> Grid | None:
    """The rows, if each stands on one line. pandas is far quicker than `csv`, but does not count lines."""
    import pandas as pd

    if not delimiter.isascii() or delimiter == " ":
        return None
    content = text.rstrip("\n").encode(errors="replace") + b"\n"
    widths, longest = _measured(content, delimiter)
    # A few wide rows would pad all the others, and `csv` names the line of an overlong cell.
    if widths.max() > 4 * widths.mean() or longest > csv.field_size_limit():
        return None
    check_cells(len(widths) * int(widths.max()))
    try:
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            names=range(widths.max()),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    del content
    if len(frame) != len(widths):
        return None
    columns = [Column.of(frame.pop(name).to_numpy()) for name in list(frame)]
    for column in columns if '"' in text else ():
        widths -= np.array([cell.count(delimiter) for cell in column.cells])[column.codes]
    columns = [column.stripped() for column in columns[: widths.max()]]
    grid = Grid(np.arange(1, len(widths) + 1), widths, columns)
    return grid.without(np.all([column.equals("") for column in columns], axis=0))


def _measured(content: bytes, delimiter: str) -> tuple[np.ndarray, int]:
    """The cells of each line, if no quotes hide a delimiter, and the length of the longest line."""
    letters = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(letters == ord("\n"))
    before = np.searchsorted(np.flatnonzero(letters == ord(delimiter)), ends)
    return 1 + np.diff(before, prepend=0).astype(np.int32), int(np.diff(ends, prepend=0).max())


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f'line {line} begins a cell that is too long. Look for an open quote (").') from None


def _detect(text: str) -> str:
    """The delimiter that gives the most rows of one width, under a row that could be their header."""
    best, most = ONE_COLUMN, 0
    head = text[:100_000]  # Below the csv module's limit on a cell, whatever the quotes do.
    for delimiter in _DELIMITERS:
        rows = [row.cells for row in itertools.islice(_rows(head, delimiter), _SAMPLE_ROWS)]
        wide = [cells for cells in rows if len(cells) > 1]
        if 2 * len(wide) < len(rows) - 10 or not wide:  # Up to 10 lines of titles and notes are free.
            continue
        count = Counter(map(len, wide)).most_common(1)[0][1]
        # 12,5 under a header of one word is a number, not two cells.
        headed = any(sum(bool(cell) and not is_value(cell) for cell in cells) for cells in wide)
        if headed and count > most:
            best, most = delimiter, count
    return best
