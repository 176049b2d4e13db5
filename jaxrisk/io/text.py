"""Text files as editors save them, and errors that name the file."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.files import marked_encoding, read_bytes, write_bytes
from jaxrisk.notices import Kind, notify

FilePath = str | os.PathLike[str]

_TOO_LARGE = "Check that it is the file you mean. If it holds a sample of losses, fit a distribution to that."


@contextlib.contextmanager
def in_file(file: FilePath) -> Iterator[Path]:
    """Begin the message of any `InputError` raised within with the file's name. Its `path` stays a key."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"must be the name of a file, but is {file!r:.60}.", "file")
    try:
        yield Path(os.path.expanduser(file))
    except InputError as error:
        error.args = (f"{os.fspath(file)}: {error}",)
        raise


def read_text(file: Path) -> str:
    """The text of a TOML file in any encoding that Windows Notepad saves, with plain line ends."""
    return as_text(read_bytes(file, limits.TOML_BYTES, _TOO_LARGE, (".toml",)), file)


def as_text(content: bytes, file: Path) -> str:
    """The same of bytes that were read from this file."""
    marked = "utf-8-sig" if content.startswith(codecs.BOM_UTF8) else marked_encoding(content)
    for encoding in [marked] if marked else ["utf-8", "windows-1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode(encoding)
            if "\0" not in text:
                if encoding == "windows-1252":
                    _announce_guess(file, text)
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file in a known encoding. Save it as plain text in UTF-8.")


def _announce_guess(file: Path, text: str) -> None:
    """A code page leaves no mark, and under the wrong one the names would change in silence."""
    number, line = next(pair for pair in enumerate(re.split("\r\n?|\n", text), 1) if not pair[1].isascii())
    notify(
        Kind.INPUT,
        f"{file}: is not UTF-8, so it was read as Windows-1252, and line {number} as {line[:80]!r}. "
        "If that looks wrong, save the file as UTF-8.",
    )


def write_text(file: Path, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    try:
        content = text.encode()
    except UnicodeEncodeError as error:
        near = text[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"cannot be written: {near!r} is not valid Unicode. Change that name.") from None
    write_bytes(file, content)
