"""A progress bar on standard error."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress


@contextlib.contextmanager
def progress_bar(title: str, patience: float | None = 0.5) -> Iterator[Callable[[float, int], None]]:
    """A bar that appears if work is left after `patience` seconds; with None, at the first progress."""
    bar = Progress(console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4)
    task, began = bar.add_task(title), time.monotonic()

    def advance(done: float, in_all: int) -> None:
        bar.update(task, completed=done, total=in_all)
        if patience is None or (done < in_all and time.monotonic() - began > patience):
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
