"""The errors and warnings that jaxrisk raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A model, a file or an argument is wrong. The command line exits with status 2.

    `path` names the place as a dotted key, and is empty when there is none.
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
