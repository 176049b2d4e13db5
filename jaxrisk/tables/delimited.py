"""From delimited text to rows of cells."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from jaxrisk.errors import InputError
from jaxrisk.tables.layout import Row, check_cells, is_value
from jaxrisk.tables.notices import Notify

# In order of preference: a comma also stands inside numbers, so it loses a tie.
_DELIMITERS = "\t;|,"
_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
# The delimiter of a table with one column: a character that no text holds, since decoding refuses it.
ONE_COLUMN = "\x01"
_END = "\x02"
_SAMPLE_ROWS = 200


def split(text: str, delimiter: str | None, notify: Notify) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter that parts their cells."""
    # macOS stores an accent apart from its letter, and the two spellings must be one label.
    text = unicodedata.normalize("NFC", text)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _detect(text) if delimiter is None else _NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in f'"\n\r\0{_END}':
        raise InputError(f"is {delimiter!r}. Give one character, or the word tab.", "delimiter")
    check_cells(text.count(delimiter) + text.count("\n"))
    # An open quote swallows the rest of the file, and then this last line too.
    *rows, last = _rows(f"{text}\n{_END}", delimiter)
    if last.cells != [_END]:
        raise InputError(f'line {last.line} opens a quote (") that is never closed. Close or remove it.')
    for row in rows if '"' in text else ():
        if any("\n" in cell and cell.count(delimiter) >= max(len(row.cells) - 1, 1) for cell in row.cells):
            notify(f"line {row.line} has a quoted cell that runs over what look like rows. Check its quotes.")
            break
    return rows, delimiter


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
