"""What a page is made of, beside the blocks of views. All of it is plain text, which the templates escape."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

from jaxrisk.presentation.blocks import Heading, Notes, Table


@dataclasses.dataclass(frozen=True)
class Paragraph:
    """`style` is empty, or `small`, or one of the boxes `good`, `caution`, `bad` and `absent`."""

    text: str
    style: str = ""
    lead: str = ""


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


Block = Heading | Notes | Paragraph | Table | Cards | Picture | Listing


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


def counted(number: int, noun: str) -> str:
    """Such as "1 cell" and "no causes"."""
    return f"{f'{number:,}' if number else 'no'} {noun}{'s' * (number != 1)}"


def sentence(text: str) -> str:
    """A message with a capital letter, unless it begins with a path or a name that may be the user's."""
    return text[0].upper() + text[1:] if re.match(r"(the|this|there|a|an|no|left) ", text) else text
