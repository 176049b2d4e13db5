"""A program that prints a workbook's cells as JSON. `workbook.py` runs it in a process of its own.

calamine sets aside memory for the whole rectangle of a sheet, and some versions trust the lengths in a
damaged file. When that fails it aborts the process, which no `except` can catch. This file imports nothing
of jaxrisk, so that it starts at once.
"""

import contextlib
import datetime
import io
import json
import sys
import unicodedata
import zipfile
from typing import Any


def _answer(content: bytes, sheet: str | None, most_bytes: int, most_cells: int) -> dict[str, Any]:
    import python_calamine as calamine

    with contextlib.suppress(zipfile.BadZipFile):
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > most_bytes:
            return {"expands": True}
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if sheet is None:
        shown = calamine.SheetVisibleEnum.Visible
        names = [entry.name for entry in book.sheets_metadata if entry.visible == shown]
    else:
        names = [name for name in book.sheet_names if name.strip().casefold() == sheet.strip().casefold()]
    sheets = {}
    for name in names:
        found = book.get_sheet_by_name(name)
        height, width = (last + 1 for last in found.end or (-1, -1))
        if height * width > most_cells:
            return {"spans": [name, height, width]}
        records = enumerate(found.to_python(skip_empty_area=False) if found.height else [], 1)
        rows = ((line, list(map(_cell, record))) for line, record in records if _has_cells(record))
        sheets[name] = [row for row in rows if _has_cells(row[1])]
    return {"names": book.sheet_names, "sheets": sheets}


def _has_cells(record: list[Any]) -> bool:
    return record.count("") < len(record)


def _cell(value: Any) -> str | float:
    """A number stays a number, since its text would be open to the wrong decimal mark."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return unicodedata.normalize("NFC", str(value)).strip()


def _main() -> None:
    sys.path, memory, *request = json.loads(sys.stdin.buffer.readline())
    # Windows has no such limits, and a lower one that is already in force cannot be raised.
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        answer = _answer(sys.stdin.buffer.read(), *request)
    except (MemoryError, KeyboardInterrupt):
        sys.exit(1)
    except BaseException as error:  # A panic in calamine is no `Exception`.
        answer = {"damage": str(error)}
    sys.stdout.write(json.dumps(answer))


if __name__ == "__main__":
    _main()
