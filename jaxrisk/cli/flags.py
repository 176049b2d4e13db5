"""What commands do alike with their flags: name them in errors, and take a single level."""

import contextlib
from collections.abc import Iterator

from jaxrisk.cli.options import DEFAULT_LEVEL
from jaxrisk.errors import InputError


def flag_of(argument: str) -> str:
    """The flag for a function's argument."""
    return "--" + argument.replace("_", "-")


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """An error in an argument of the library's function becomes one in the flag of that name."""
    try:
        yield
    except InputError as error:
        if not error.path.isidentifier():
            raise
        raise InputError(error.reason, flag_of(error.path)) from None


def single_level(levels: list[float] | None, command: str) -> float:
    """The level of a command that takes one. A second is refused, and not taken for the only one."""
    level, *others = levels or [DEFAULT_LEVEL]
    if others:
        raise InputError(f"is given more than once. Run {command} once for each level.", "--level")
    return level
