"""From a spreadsheet's file to rows of cells."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from jaxrisk import limits
from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.tables.grid import Grid, Row
from jaxrisk.tables.layout import is_value
from jaxrisk.tables.notices import Notify

# A zip archive (xlsx, xlsb, ods) or a compound file (xls). The content decides, since names mislead.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STRAYS = "Delete any stray cell far from the table, or save the table alone as CSV."


def sheet_grid(content: bytes, sheet: str | None, notify: Notify) -> tuple[Grid, list[list[int]]]:
    """The sheet named, or else the only visible one with numbers, and where it has merged numbers.

    A merged cell is repeated in each of its rows. Those places are given as a line and a column's position.
    """
    book = _opened(content, None if sheet is None else str(sheet))
    if sheet is not None and not book["sheets"]:
        raise InputError(f"has no sheet {sheet!r}. {suggest(sheet, book['names'])}")
    sheets = {name: rows for name, rows in book["sheets"].items() if rows}
    names = list(sheets)
    if len(sheets) > 1:
        names = [name for name, rows in sheets.items() if any(any(map(is_value, cells)) for _, cells in rows)]
        if len(names) != 1:
            raise InputError(f"has several sheets: {', '.join(sheets)}. Choose one with {as_typed('sheet')}.")
        notify(
            f"read the sheet {names[0]!r}, the only one with numbers. {as_typed('sheet')} chooses another."
        )
    if not names:
        return Grid.of([]), []
    return Grid.of(Row(*row) for row in sheets[names[0]]), book["merged"][names[0]]


def _opened(content: bytes, sheet: str | None) -> dict[str, Any]:
    """What sheets.py finds in the file."""
    sizes = (limits.WORKBOOK_BYTES, limits.TABLE_CELLS)
    request = json.dumps([list(map(str, sys.path)), limits.WORKBOOK_MEMORY, sheet, *sizes])
    # -P keeps the modules beside the program from shadowing Python's own.
    command = [sys.executable, "-P", str(Path(__file__).with_name("sheets.py"))]
    seconds = limits.WORKBOOK_SECONDS * (1 + len(content) / 2**22)
    try:
        done = subprocess.run(
            command, input=request.encode() + b"\n" + content, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"could not be opened as a workbook in {seconds:.0f} seconds. {_STRAYS}") from None
    except OSError as error:
        raise InputError(
            f"is a workbook, and Python could not be started to open it: {error.strerror}. Save it as CSV."
        ) from None
    if done.returncode:
        raise InputError(f"is a damaged workbook, or one that needs too much memory. {_STRAYS}")
    # The last line, since a site's start-up file may print too.
    book = json.loads(done.stdout.rpartition(b"\n")[2])
    if "Cell limit" in book.get("damage", ""):  # A newer calamine has the same limit, and meets it first.
        raise InputError(
            f"has a sheet that spans more than the limit of {limits.TABLE_CELLS:,} cells. {_STRAYS}"
        )
    if "damage" in book:
        raise InputError(
            f"cannot be opened as a workbook ({book['damage']:.200}). "
            "Save it again without a password, or as CSV."
        )
    if "expands" in book:
        raise InputError(
            f"unpacks to more than the limit of {limits.WORKBOOK_BYTES // 2**20:,} MiB. "
            "Save the table alone, with only the columns that you need."
        )
    if "spans" in book:
        name, height, width = book["spans"]
        raise InputError(
            f"its sheet {name!r} reaches row {height:,} and column {width:,}, "
            f"past the limit of {limits.TABLE_CELLS:,} cells. {_STRAYS}"
        )
    return book
