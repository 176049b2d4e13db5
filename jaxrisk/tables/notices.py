"""Warnings about what the reader skipped or assumed."""

import warnings
from collections.abc import Callable

Notify = Callable[[str], None]


def notify(message: str) -> None:
    """Tell the user of a choice that was made for them."""
    warnings.warn(message, UserWarning, stacklevel=3)
