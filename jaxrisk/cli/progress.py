"""The one display of progress, on standard error.

On a terminal it is a line that names the stage, counts the seconds and leaves no trace. In a log it is a new
line every `_LOG_PATIENCE` seconds. A thread draws it, because a stage may be one long compiled call.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO

# The seconds of silence before the line appears, and between two drawings of it.
_PATIENCE = 2.0
_TICK = 0.5
_LOG_PATIENCE = 15.0

_stage = "Working"


def stage(name: str) -> None:
    """Say what the command is doing now."""
    global _stage
    _stage = name


def counting(name: str) -> Callable[[float, int], None]:
    """A `progress` function for the library, which shows how much of a stage is done."""
    return lambda done, in_all: stage(f"{name} ({done / in_all:.0%})" if done < in_all else "Working")


class _Line:
    """It is drawn only on an empty row, so it never covers what the command prints."""

    def __init__(self, terminal: TextIO) -> None:
        self._terminal, self._lock = terminal, threading.RLock()
        self._began = self._spoke = time.monotonic()
        self._row_is_free, self._drawn = True, 0

    def draw(self) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            now = time.monotonic()
            if self._row_is_free and now - self._spoke >= _PATIENCE:
                text = f"{_stage}: {now - self._began:.0f} s".ljust(self._drawn)[: self._room()]
                self._drawn = len(text)
                print("\r" + text, end="", file=self._terminal, flush=True)

    def erase(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._drawn:
                blank = " " * (self._drawn + len("^C"))
                print(f"\r{blank[: self._room()]}\r", end="", file=self._terminal, flush=True)
                self._drawn = 0

    def give_way(self, stream: TextIO, text: str) -> int:
        with self._lock:
            if text:
                self.erase()
                self._spoke, self._row_is_free = time.monotonic(), text.endswith("\n")
            return stream.write(text)

    def _room(self) -> int:
        """A line that wrapped could not be erased."""
        return (os.get_terminal_size(self._terminal.fileno()).columns or 80) - 1


class _Stream:
    """A stream that erases the line before it writes."""

    def __init__(self, stream: TextIO, line: _Line) -> None:
        self._stream, self._line = stream, line

    def write(self, text: str) -> int:
        return self._line.give_way(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def status_line() -> Iterator[None]:
    """Show the progress of whatever runs inside."""
    stage("Working")
    if sys.stdout is None or sys.stderr is None:
        yield
    elif sys.stderr.isatty():
        line = _Line(sys.stderr)
        output: Any = _Stream(sys.stdout, line)
        errors: Any = _Stream(sys.stderr, line)
        try:
            with (
                _every(_TICK, line.draw),
                contextlib.redirect_stdout(output),
                contextlib.redirect_stderr(errors),
            ):
                yield
        finally:
            line.erase()
    else:
        began = time.monotonic()

        def log() -> None:
            if _stage != "Working":  # A script may take anything on standard error for a warning.
                print(f"{_stage}: {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)

        with _every(_LOG_PATIENCE, log):
            yield


@contextlib.contextmanager
def _every(seconds: float, act: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            act()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
