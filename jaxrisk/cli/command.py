"""What every command does alike: how it fails, and how its `--help` is laid out."""

import functools
import re
from typing import Any

from typer.core import TyperCommand

from jaxrisk.cli.output import guarded

_NARROW = 70
# In a narrow terminal, a longer flag has its text on the next line, which leaves room for more than a word.
_FLAG_WIDTH = 12
_MARGIN = 2
_WORD = r"(?:'[^']*'|\S+)"


class Command(TyperCommand):
    """A command that runs under `guarded`."""

    def invoke(self, ctx: Any) -> Any:
        """Run the command. The library may call `--level` either `level` or `levels`, as the command does."""
        options = [option for option in self.params if option.param_type_name == "option"]
        flags = {option.opts[0][2:].replace("-", "_"): option.opts[0] for option in options}
        with guarded(flags | {str(option.name): option.opts[0] for option in options}):
            return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Typer puts an optional argument in brackets, even if its name has them already."""
        return [piece.replace("[[", "[").replace("]]", "]") for piece in super().collect_usage_pieces(ctx)]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Fold the examples to the terminal's width, so that they can still be pasted into a shell."""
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
