"""The bytes of a file: read up to a limit, and written whole or not at all."""

import codecs
import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from jaxrisk.errors import InputError, suggest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**22

# False in all but the first of the processes that run one command together.
writes_files = ContextVar("writes_files", default=True)


def read_bytes(file: Path, most: int, too_large: str, kinds: tuple[str, ...]) -> bytes:
    """A file of at most `most` bytes. If it is missing, a neighbour with a suffix in `kinds` is suggested."""
    blocks = []
    try:
        with file.open("rb") as stream:
            # A pipe does not know its size, and may never end.
            size, read = os.fstat(stream.fileno()).st_size, 0
            while max(size, read) <= most and (block := stream.read(_BLOCK)):
                blocks.append(block)
                read += len(block)
    except FileNotFoundError:
        raise InputError(f"there is no such file. {_nearest(file, kinds)}") from None
    except (OSError, ValueError) as error:
        cause = "it is a folder" if os.path.isdir(file) else _cause(error)
        raise InputError(f"cannot be read: {cause}. Name a file that you can open.") from None
    if max(size, read) > most:
        raise InputError(f"is larger than the limit of {most // 2**20:,} MiB. {too_large}")
    return b"".join(blocks)


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark says so."""
    return next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)


def write_bytes(file: Path, content: bytes) -> None:
    """Write so that a failure part of the way leaves an existing file as it was."""
    if not writes_files.get():
        return
    with _writing():
        if _is_stream(file):
            file.write_bytes(content)
        else:
            replace_file(Path(os.path.realpath(file)), content)


def replace_file(file: Path, content: bytes) -> None:
    """Put a whole file in place at once, or raise an `OSError` and leave nothing behind."""
    with _draft(file, content) as draft:
        if file.exists():
            shutil.copymode(file, draft)
        os.replace(draft, file)


def check_writable(file: Path) -> None:
    """Refuse now what `write_bytes` would refuse after the work. Only trying shows what a folder allows."""
    with _writing():
        if writes_files.get() and not _is_stream(file):
            with _draft(Path(os.path.realpath(file)), b"\n"):
                pass


def same_file(one: str | os.PathLike[str], other: str | os.PathLike[str]) -> bool:
    """Whether two names, by whatever link or spelling, are of one file. It need not exist yet."""
    try:
        first, second = (os.path.realpath(os.path.expanduser(name)) for name in (one, other))
        return os.path.normcase(first) == os.path.normcase(second) or os.path.samefile(first, second)
    except (OSError, ValueError):
        return False


def _is_stream(file: Path) -> bool:
    """Whether it is a device or a pipe, which must not be replaced. What may not be written is an error."""
    try:
        mode = file.stat().st_mode
    except FileNotFoundError:
        file.parent.stat()
        return False
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "it is a folder")
    # A rename asks only the folder, and would replace a file that its owner has protected.
    if not os.access(file, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return not stat.S_ISREG(mode)


@contextlib.contextmanager
def _draft(file: Path, content: bytes) -> Iterator[Path]:
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    stream = draft.open("xb")
    try:
        with stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Make room, or name a file on another disk."
            if full
            else "Name a file in a folder that exists and is writable."
        )
        raise InputError(f"cannot be written: {_cause(error)}. {remedy}") from None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _nearest(file: Path, kinds: tuple[str, ...]) -> str:
    # Any suffix counts, since Notepad makes "model.toml.txt" of "model.toml".
    others = file.parent.glob("*")
    names = sorted(other.name for other in others if any(end.lower() in kinds for end in other.suffixes))
    return suggest(file.name, names) if names else "Check its name and its folder."
