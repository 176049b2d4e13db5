"""Text files as editors save them, and errors that name the file."""

import codecs
import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from jaxrisk.errors import InputError, suggest

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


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
    """The text of a file in any encoding that Windows Notepad saves, with plain line ends."""
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"there is no such file. {_nearest_file(file)}") from None
    except OSError as error:
        cause = "it is a folder" if os.path.isdir(file) else error.strerror
        raise InputError(f"cannot be read: {cause}. Name a file that you can open.") from None
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    for encoding in marked[:1] or ["utf-8", "windows-1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = content.decode(encoding)
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file in a known encoding. Save it as plain text in UTF-8.")


def write_text(file: Path, text: str) -> None:
    """Write UTF-8 so that a failure part of the way leaves an existing file as it was."""
    try:
        if file.exists() and not file.is_file():  # A device or a pipe must not be replaced.
            file.write_text(text, encoding="utf-8")
        else:
            _replace(Path(os.path.realpath(file)), text.encode())
    except OSError as error:
        raise InputError(
            f"cannot be written: {error.strerror}. Name a file in a folder that exists and is writable."
        ) from None


def _replace(file: Path, content: bytes) -> None:
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def _nearest_file(file: Path) -> str:
    # The pattern also finds "model.toml.txt", which is what Notepad makes of "model.toml".
    names = sorted(other.name for other in file.parent.glob("*.toml*"))
    return suggest(file.name, names) if names else "Check its name and its folder."
