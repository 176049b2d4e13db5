"""From a spreadsheet's file to rows of cells."""

import datetime
import io
import unicodedata
from typing import Any

from jaxrisk.errors import InputError, suggest
from jaxrisk.tables.layout import Row, is_value
from jaxrisk.tables.notices import Notify

# A zip archive (xlsx, xlsb, ods) or a compound file (xls). The content decides, since names mislead.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheet_rows(content: bytes, sheet: str | None, notify: Notify) -> list[Row]:
    """The rows that are not empty, of the sheet named or else of the only visible one with numbers."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            shown = calamine.SheetVisibleEnum.Visible
            names = [entry.name for entry in book.sheets_metadata if entry.visible == shown]
        else:
            wanted = str(sheet).strip().casefold()
            names = [name for name in book.sheet_names if name.strip().casefold() == wanted]
            if not names:
                raise InputError(f"has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        sheets = {name: rows for name in names if (rows := _rows(book.get_sheet_by_name(name)))}
    except calamine.CalamineError as error:
        raise InputError(
            f"cannot be opened as a workbook ({error}). Save it again without a password, or as CSV."
        ) from None
    if len(sheets) < 2:
        return next(iter(sheets.values()), [])
    tables = [name for name, rows in sheets.items() if any(any(map(is_value, row.cells)) for row in rows)]
    if len(tables) != 1:
        raise InputError(f"has several sheets: {', '.join(sheets)}. Choose one with --sheet.")
    notify(f"read the sheet {tables[0]!r}, the only one with numbers. --sheet chooses another.")
    return sheets[tables[0]]


def _rows(sheet: Any) -> list[Row]:
    records = sheet.to_python(skip_empty_area=False) if sheet.height else []
    rows = (Row(line, [_cell(value) for value in record]) for line, record in enumerate(records, 1))
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _cell(value: Any) -> str | float:
    """A number stays a number, since its text would be open to the wrong decimal mark."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return unicodedata.normalize("NFC", str(value)).strip()
