"""From a spreadsheet's file to rows of cells."""

import datetime
import io
import unicodedata
from typing import Any

from jaxrisk.errors import InputError, suggest
from jaxrisk.tables.layout import Row

# A zip archive (xlsx, xlsb, ods) or a compound file (xls). The content decides, since names mislead.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    """The rows that are not empty, of the sheet named or else of the only visible one that has any."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            shown = calamine.SheetVisibleEnum.Visible
            names = [entry.name for entry in book.sheets_metadata if entry.visible == shown]
            names = [name for name in names if book.get_sheet_by_name(name).height]
            if len(names) > 1:
                raise InputError(f"has several sheets: {', '.join(names)}. Choose one with --sheet.")
        else:
            wanted = str(sheet).strip().casefold()
            names = [name for name in book.sheet_names if name.strip().casefold() == wanted]
            if not names:
                raise InputError(f"has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        records = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False) if names else []
    except calamine.CalamineError as error:
        raise InputError(
            f"cannot be opened as a workbook ({error}). Save it again without a password, or as CSV."
        ) from None
    rows = (Row(line, [_cell(value) for value in record]) for line, record in enumerate(records, 1))
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _cell(value: Any) -> str | float:
    """A number stays a number, since its text would be open to the wrong decimal mark."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return unicodedata.normalize("NFC", str(value)).strip()
