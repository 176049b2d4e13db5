"""The blocks of a view. Each result has one view, which the terminal, a report and a notebook all render.

Blocks hold plain text. Each renderer escapes it in its own way.
"""

import dataclasses
from collections.abc import Collection, Sequence


@dataclasses.dataclass(frozen=True)
class Heading:
    """A title, and any line of detail that stands under it."""

    text: str
    detail: str = ""


@dataclasses.dataclass(frozen=True)
class Notes:
    """Remarks that each begin a new line."""

    lines: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Table:
    """The first `names` columns are text and the rest figures. A rule stands above each row in `rules`."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int = 1
    rules: Collection[int] = ()
    style: str = ""


View = list[Heading | Notes | Table]
