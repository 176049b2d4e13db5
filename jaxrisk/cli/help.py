"""`--help`, laid out for the width of the terminal."""

import functools
import re
from typing import Any

from typer.core import TyperCommand

_NARROW = 70
# In a narrow terminal, a longer flag has its text on the next line, which leaves room for more than a word.
_FLAG_WIDTH = 12
_MARGIN = 2
_WORD = r"(?:'[^']*'|\S+)"


class Command(TyperCommand):
    """A command whose examples are folded, so that they can still be pasted into a shell."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        written = self.help or ""
        if formatter.width < _NARROW:
            formatter.write_dl = functools.partial(formatter.write_dl, col_max=_FLAG_WIDTH)
        joined = re.sub(r"\\\n *", "", written)
        width = formatter.width - _MARGIN
        self.help = re.sub(r"(?m)^  jaxrisk .*", lambda example: _folded(example[0], width), joined)
        try:
            super().format_help(ctx, formatter)
        finally:
            self.help = written


def summary(command: Any) -> str:
    """Its first line, whole. Left to itself, the list of commands cuts each line short."""
    return command.__doc__.partition("\n")[0] if command.__doc__ else ""


def _folded(example: str, width: int) -> str:
    if len(example) <= width:
        return example
    room = width - len(" \\")
    pieces = []
    for piece in re.findall(rf"(?:--\S+ (?!--)|> )?{_WORD}", example):  # A flag stays beside its value.
        pieces += [piece] if len("    " + piece) <= room else re.findall(_WORD, piece)
    lines = ["  " + pieces[0]]
    for piece in pieces[1:]:
        if len(f"{lines[-1]} {piece}") <= room:
            lines[-1] += " " + piece
        else:
            lines.append("    " + piece)
    return " \\\n".join(lines)
