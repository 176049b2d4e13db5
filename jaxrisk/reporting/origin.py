"""Where the subject of a report came from."""

import dataclasses
import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class Origin:
    """Where a result came from, so far as its caller knows.

    Attributes:
        files: The name and the SHA-256 of each file that was read.
        written: The same for the model or the fit that the command wrote.
        text: The text of the model's file, read or written, with its comments.
        command: The command line.
        warnings: Those that were issued before the report was begun.
    """

    files: Sequence[tuple[str, str]] = ()
    written: Sequence[tuple[str, str]] = ()
    text: str | None = None
    command: str | None = None
    warnings: Sequence[str] = ()


def fingerprints(files: Iterable[str | Path]) -> list[tuple[str, str]]:
    """The name and hash of each file. A pipe cannot be read twice, and has none."""
    paths = (Path(file).expanduser() for file in files)
    return [(path.name, hashlib.sha256(path.read_bytes()).hexdigest()) for path in paths if path.is_file()]
