"""A view as text on standard output."""

import os
import sys
import textwrap
from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View

_WRAPPER = textwrap.TextWrapper(110, break_long_words=False, break_on_hyphens=False)


def show(view: View) -> None:
    """Print the blocks of a view, with an empty line between two."""
    print("\n\n".join("\n".join(_lines(block)) for block in view))


def _lines(block: Heading | Notes | Table) -> Iterator[str]:
    match block:
        case Heading():
            yield _bold(visible(block.text))
            yield from filter(None, [visible(block.detail)])
        case Notes():
            yield from (_WRAPPER.fill(visible(line)) for line in block.lines)
        case Table():
            yield from _table(block)


def _table(table: Table) -> Iterator[str]:
    """A table takes the width that it needs, since one squeezed to fit would lose digits."""
    headings, *rows = ([visible(entry) for entry in row] for row in (table.headings, *table.rows))
    widths = [max(map(cell_len, column)) for column in zip(*filter(None, [headings, *rows]), strict=True)]

    def aligned(row: Sequence[str]) -> str:
        gaps = (" " * (width - cell_len(entry)) for entry, width in zip(row, widths, strict=True))
        entries = enumerate(zip(row, gaps, strict=True))
        return "  ".join(entry + gap if at < table.names else gap + entry for at, (entry, gap) in entries)

    if headings:
        rule = "─" if (sys.stdout.encoding or "").lower().startswith("utf") else "-"
        yield from (_bold(aligned(headings).rstrip()), rule * (sum(widths) + 2 * len(widths) - 2))
    for position, row in enumerate(rows):
        yield "\n" * (position in table.rules) + aligned(row).rstrip()


def _bold(text: str) -> str:
    # An old Windows console would print the escape codes.
    styled = sys.stdout.isatty() and os.environ.get("TERM", "dumb") != "dumb"
    return f"\x1b[1m{text}\x1b[0m" if styled else text
