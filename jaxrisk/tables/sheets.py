"""A program that prints a workbook's cells as JSON. `workbook.py` runs it in a process of its own.

calamine sets aside memory for the whole rectangle of a sheet, and some versions trust the lengths in a
damaged file. When that fails it aborts the process, which no `except` can catch. This file imports nothing
of jaxrisk, so that it starts at once.
"""

import contextlib
import datetime
import io
import json
import re
import sys
import unicodedata
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

_CURRENCY_IN_FORMAT = re.compile(r'\[\$([^-\]]+)|"\s*([A-Z]{3}|kr\.?|zł|Kč)\s*"|(?<!\[)([$€£¥₹₩₽₺₪])')
_DOLLAR_FORMATS = ("5", "6", "7", "8", "42", "44")  # Built in, so that a file does not spell them out.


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
    sheets, merged = {}, {}
    for name in names:
        found = book.get_sheet_by_name(name)
        height, width = (last + 1 for last in found.end or (-1, -1))
        if height * width > most_cells:
            return {"spans": [name, height, width]}
        records = found.to_python(skip_empty_area=False) if found.height else []
        for row, column, text in _hidden_from_calamine(content, name):
            if (row + 1) * (column + 1) > most_cells:
                return {"spans": [name, row + 1, column + 1]}
            records += [[] for _ in range(row + 1 - len(records))]
            records[row] += [""] * (column + 1 - len(records[row]))
            records[row][column] = text
        merged[name] = list(_fill_merged(records, found.merged_cell_ranges or []))
        rows = (
            (line, list(map(_cell, record))) for line, record in enumerate(records, 1) if _has_cells(record)
        )
        width = max(map(len, records), default=0)
        sheets[name] = [(line, row + [""] * (width - len(row))) for line, row in rows if _has_cells(row)]
    return {"names": book.sheet_names, "sheets": sheets, "merged": merged}


def _fill_merged(records: list[list[Any]], ranges: list[Any]) -> Iterator[tuple[int, int]]:
    """Repeat each merged cell down its rows, and give the line and the column of each repeated number."""
    for (top, column), (bottom, _) in ranges:
        for row in range(top + 1, min(bottom + 1, len(records))):
            if column < min(len(records[top]), len(records[row])) and _has_cells(records[row]):
                records[row][column] = records[top][column]
                if isinstance(records[top][column], int | float):
                    yield row + 1, column


def _hidden_from_calamine(content: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The row, the column and the text of the cells of an xlsx sheet that calamine reads wrongly.

    It gives errors and uncalculated formulas as empty cells, and amounts without their format's currency.
    """
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
        return
    entry = next(x for x in _elements(archive, "xl/workbook.xml", "sheet") if x.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    xml, currencies = archive.read(target[1:] if target[0] == "/" else f"xl/{target}"), _currencies(archive)
    if len(set(currencies.values())) < 2 and not re.search(rb"""t=["']e["']|<(\w+:)?f[ >/]""", xml):
        return
    # Libraries that cannot calculate write no value, or else write 0 and ask for a calculation on opening.
    asks = any(
        x.get("fullCalcOnLoad") in ("1", "true") for x in _elements(archive, "xl/workbook.xml", "calcPr")
    )
    unknown = (None, "", "0") if asks else (None, "")
    priced: dict[int, list[tuple[int, str, float]]] = {}
    for row, column, cell in _cells(xml):
        value, kind = cell.findtext("{*}v"), cell.get("t", "n")
        if kind == "e":
            yield row, column, value or "#VALUE!"
        elif value in unknown and cell.find("{*}f") is not None and kind not in ("str", "inlineStr"):
            yield row, column, "#UNCALCULATED"
        elif value and kind == "n" and cell.get("s") in currencies:
            priced.setdefault(column, []).append((row, currencies[cell.attrib["s"]], float(value)))
    for column, amounts in priced.items():
        if len({currency for _, currency, _ in amounts}) > 1:
            # As text, with too many decimals to be taken for thousands.
            yield from ((row, column, f"{currency} {amount:.4f}") for row, currency, amount in amounts)


def _elements(archive: zipfile.ZipFile, name: str, tag: str) -> list[ElementTree.Element]:
    if name not in archive.namelist():
        return []
    return ElementTree.fromstring(archive.read(name)).findall(f".//{{*}}{tag}")


def _currencies(archive: zipfile.ZipFile) -> dict[str, str]:
    """The currency of each style that shows one."""
    formats = dict.fromkeys(_DOLLAR_FORMATS, "$")
    for entry in _elements(archive, "xl/styles.xml", "numFmts/{*}numFmt"):
        formats[entry.get("numFmtId", "")] = entry.get("formatCode", "")
    styles = _elements(archive, "xl/styles.xml", "cellXfs/{*}xf")
    found = (_CURRENCY_IN_FORMAT.search(formats.get(style.get("numFmtId", ""), "")) for style in styles)
    return {str(at): "".join(match.groups("")) for at, match in enumerate(found) if match}


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell with its row and column, counted from 0. One that names no place follows the last."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.findall("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").upper()
            named = sum((ord(letter) - ord("A") + 1) * 26**at for at, letter in enumerate(reversed(letters)))
            column = named - 1 if letters else column + 1
            yield row, column, cell
        element.clear()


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
