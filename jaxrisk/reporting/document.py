"""What a page is made of. All of it is plain text, which the templates escape."""

import dataclasses
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from rich.table import Table as TerminalTable
from rich.text import Text as TerminalText

from jaxrisk.presentation.sensitivity import Report


@dataclasses.dataclass(frozen=True)
class Paragraph:
    """`style` is empty, or `heading`, `small`, or one of the boxes `good`, `caution`, `bad` and `absent`."""

    text: str
    style: str = ""
    lead: str = ""


@dataclasses.dataclass(frozen=True)
class Table:
    """The first `names` columns are text and the rest figures. A rule stands above each row in `rules`."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int = 1
    rules: Collection[int] = ()
    style: str = ""


@dataclasses.dataclass(frozen=True)
class Card:
    """A headline figure. `interval` is its name and its ends."""

    label: str
    value: str
    remark: str = ""
    interval: tuple[str, str] | None = None


@dataclasses.dataclass(frozen=True)
class Cards:
    """Headline figures side by side."""

    cards: Sequence[Card]


@dataclasses.dataclass(frozen=True)
class Picture:
    """Plots side by side, each a function of its axes. `height` is in inches."""

    plots: Sequence[Callable[..., Any]]
    caption: str
    height: float = 2.9


@dataclasses.dataclass(frozen=True)
class Listing:
    """The text of a file."""

    text: str


Block = Paragraph | Table | Cards | Picture | Listing


@dataclasses.dataclass(frozen=True)
class Section:
    """`method` says how the section's figures were found."""

    title: str
    blocks: Sequence[Block]
    method: str = ""


@dataclasses.dataclass(frozen=True)
class Document:
    """A whole report. Its warnings come straight after the first section."""

    title: str
    subtitle: str
    sections: Sequence[Section]
    warnings: Sequence[str]


def from_terminal(report: Report) -> list[Block]:
    """A command's printed report as blocks, so that a page and the terminal cannot differ in a figure."""
    blocks: list[Block] = []
    for part in report:
        blocks += [_table(part)] if isinstance(part, TerminalTable) else _paragraphs(part)
    return blocks


def counted(number: int, noun: str) -> str:
    """Such as "1 cell" and "no causes"."""
    return f"{f'{number:,}' if number else 'no'} {noun}{'s' * (number != 1)}"


def sentence(text: str) -> str:
    """A message with a capital letter, unless it begins with a path or a name that may be the user's."""
    return text[0].upper() + text[1:] if re.match(r"(the|this|there|a|an|no|left) ", text) else text


def _table(table: TerminalTable) -> Table:
    headings = [str(column.header) for column in table.columns] if table.show_header else []
    rows = list(zip(*([str(cell) for cell in column.cells] for column in table.columns), strict=True))
    names = sum(column.justify == "left" for column in table.columns)
    return Table(headings, rows, names, {at + 1 for at, row in enumerate(table.rows) if row.end_section})


def _paragraphs(text: TerminalText) -> Iterable[Paragraph]:
    # A line that stops short of a full stop and goes on in lower case was broken only to fit a terminal.
    lines = re.sub(r"(?<![.\n])\n(?=[a-z])", " ", text.plain).split("\n")
    titled = text.style == "bold" or any(span.start == 0 and span.style == "bold" for span in text.spans)
    for at, line in enumerate(filter(None, lines)):
        yield Paragraph(line, "heading" if titled and not at else "small")
