"""From an HTML table to rows of cells. Many systems export one under the name of an Excel file."""

import re
import unicodedata
from html.parser import HTMLParser

from jaxrisk.errors import InputError
from jaxrisk.tables.grid import Grid, Row
from jaxrisk.tables.notices import Notify

_MARKUP = re.compile(r"\s*<(?:!doctype|!--|\?xml|html|head|meta|style|body|div|table)", re.IGNORECASE)
_WIDEST_SPAN = 1000  # The limit in the HTML standard.


def is_markup(text: str) -> bool:
    """Whether the text is HTML or XML."""
    return bool(_MARKUP.match(text))


def page_grid(text: str, notify: Notify) -> Grid:
    """The page's longest table. A row's line is its number in that table."""
    parser = _Tables()
    parser.feed(unicodedata.normalize("NFC", text))
    tables = [rows for rows in parser.tables if rows]
    if not tables:
        raise InputError(
            "is HTML or XML, and has no HTML table. Open it in a spreadsheet, and save it as CSV."
        )
    if len(tables) > 1:
        notify(f"is a web page with {len(tables)} tables. Only the longest was read.")
    rows = ([" ".join(cell.split()) for cell in cells] for cells in max(tables, key=len))
    return Grid.of(Row(line, cells) for line, cells in enumerate(rows, 1) if any(cells))


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self.unclosed: list[list[list[str]]] = []
        self.cell: int | None = None  # The position of the open cell in its row.

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self.unclosed.append(self.tables[-1])
            self.cell = None
        elif tag == "tr" and self.unclosed:
            self.unclosed[-1].append([])
            self.cell = None
        elif tag in ("td", "th") and self.unclosed and self.unclosed[-1]:
            across, down = (dict(attrs).get(name) or "1" for name in ("colspan", "rowspan"))
            if down.strip() != "1":
                raise InputError(
                    "is HTML, with a cell that spans rows. Open it in a spreadsheet, and save it as xlsx."
                )
            row = self.unclosed[-1][-1]
            self.cell = len(row)
            row += [""] * (min(int(across), _WIDEST_SPAN) if re.fullmatch("[1-9][0-9]{0,3}", across) else 1)
        elif tag in ("br", "sup"):  # A footnote's mark must not become a digit of the number.
            self.handle_data(" " if tag == "br" else "^")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self.cell = None
        if tag == "table" and self.unclosed:
            self.unclosed.pop()

    def handle_data(self, data: str) -> None:
        if self.cell is not None:
            self.unclosed[-1][-1][self.cell] += data
