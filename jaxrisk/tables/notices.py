"""Warnings about what the reader skipped or assumed."""

from collections.abc import Callable

from jaxrisk.notices import Kind, notify

Notify = Callable[[str], None]


def note_input(message: str) -> None:
    """Tell the user of a choice that was made for them."""
    notify(Kind.INPUT, message)
