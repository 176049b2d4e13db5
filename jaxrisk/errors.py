"""The errors and warnings that jaxrisk raises."""

import difflib
from collections.abc import Iterable
from contextvars import ContextVar

# Whether messages are read by the user of a command, who knows flags, or by a caller, who knows arguments.
in_command = ContextVar("in_command", default=False)


class InputError(ValueError):
    """A model, a file or an argument is wrong. The command line exits with status 2.

    `path` names the place as a dotted key or as an argument, and is empty when there is none. The command
    line shows an argument as its flag.
    """

    def __init__(self, reason: str, path: str = "") -> None:
        super().__init__(f"{path}: {reason}" if path else reason)
        self.reason = reason
        self.path = path

    def under(self, parent: str) -> "InputError":
        """The same error, seen from the table that holds its place."""
        return InputError(self.reason, ".".join(part for part in (parent, self.path) if part))


class NumericalError(ArithmeticError):
    """The input is sound but no trustworthy figure was found. The command line exits with status 3."""


class AccuracyWarning(UserWarning):
    """A figure is given, but it is less accurate than was asked."""


def as_typed(argument: str, value: str | None = None) -> str:
    """An argument as a message names it: `count_family="poisson"`, or in a command --count-family poisson."""
    if in_command.get():
        return "--" + argument.replace("_", "-") + ("" if value is None else f" {value}")
    return f"`{argument}`" if value is None else f'`{argument}="{value}"`'


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest choice, or else the list of them."""
    names = list(choices)
    folded = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower()[:200], folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
