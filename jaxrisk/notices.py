"""The one way in which a warning travels from where it arises to the user.

Code calls `notify`. The notice goes to the innermost `collected` block of the same thread, or else becomes
a Python warning at the user's own line. Python's filters are never changed, since all threads share them.
"""

import contextlib
import enum
import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

from jaxrisk.errors import AccuracyWarning

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Kind(enum.Enum):
    """What a notice is about."""

    ACCURACY = "A figure is less accurate than was asked, or is missing."
    INPUT = "Part of the input was left out, or was read in one of several possible ways."
    FIT = "The data speak against a fitted model, or say too little about it."
    PREDICTION = "A regression may mispredict: it fits badly, or is used beyond its data."
    CAVEAT = "An interval leaves something out. It is printed with the interval, and is no warning."


class Notice(NamedTuple):
    """Something that a reader of a result must know."""

    kind: Kind
    text: str


_collector: ContextVar[list[Notice] | None] = ContextVar("collector", default=None)


def notify(kind: Kind, text: str) -> None:
    """Tell the user, or the caller that is collecting notices."""
    if (notices := _collector.get()) is None:
        category = AccuracyWarning if kind in (Kind.ACCURACY, Kind.PREDICTION) else UserWarning
        warnings.warn(text, category, stacklevel=_frames_in_package() + 1)
    elif (notice := Notice(kind, text)) not in notices:
        notices.append(notice)


def pass_on(notices: Iterable[Notice]) -> None:
    """Tell the user of notices that were collected or kept."""
    for notice in notices:
        notify(*notice)


@contextlib.contextmanager
def collected() -> Iterator[list[Notice]]:
    """A list that takes each notice once, in place of the user. A caller that ignores it silences them."""
    notices: list[Notice] = []
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)


def notices_so_far() -> list[Notice]:
    """The notices of the innermost `collected` block, for a file or a model that must hold them too."""
    return list(_collector.get() or ())


def issues_notices(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: its notices are issued once each as it ends, even if it ends in an error.

    A result whose class declares `_notices` keeps them, so that a report written later can hold them.
    """

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            with collected() as notices:
                result = function(*arguments, **options)
        finally:
            pass_on(notices)
        if hasattr(result, "_notices"):
            vars(result)["_notices"] = tuple(notices)
        return result

    return run


def _frames_in_package() -> int:
    frame, count = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxrisk."):
        frame, count = frame.f_back, count + 1
    return count
