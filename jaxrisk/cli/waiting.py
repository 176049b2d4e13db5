"""A line on a terminal that shows a silent command to be at work, and leaves no trace."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

# The seconds of silence before the line appears, and between two drawings of it.
_PATIENCE = 2.0
_TICK = 0.5


class _Line:
    """It is drawn only on an empty row, so it keeps out of the way of a progress bar."""

    def __init__(self, terminal: TextIO) -> None:
        self._terminal, self._lock = terminal, threading.RLock()
        self._began = self._spoke = time.monotonic()
        self._row_is_free, self._drawn = True, 0

    def draw(self) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            now = time.monotonic()
            if self._row_is_free and now - self._spoke >= _PATIENCE:
                text = f"Working: {now - self._began:.0f} s. A first run has to compile."[: self._room()]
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
    """Count the seconds on standard error, if that is a terminal, whenever nothing else is being printed."""
    if sys.stdout is None or sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    line, done = _Line(sys.stderr), threading.Event()

    def count() -> None:
        while not done.wait(_TICK):
            line.draw()

    output: Any = _Stream(sys.stdout, line)
    errors: Any = _Stream(sys.stderr, line)
    thread = threading.Thread(target=count, daemon=True)
    thread.start()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            yield
    finally:
        done.set()
        thread.join()
        line.erase()
