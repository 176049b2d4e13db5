"""From a file's bytes to its text."""

import contextlib
import gzip
import io
import re
import zlib

from jaxrisk.errors import InputError, as_typed
from jaxrisk.files import marked_encoding
from jaxrisk.tables.notices import Notify

# What Windows writes. Offered every encoding there is, the detector picks exotic ones for short texts.
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
# Central European words, which Windows-1252 would garble. In turn: Polish and Slovak letters that are signs
# there; Czech letters beside others that no Western language joins with them; and the Hungarian long vowels.
_CENTRAL_EUROPEAN = re.compile(
    rb"[a-zA-Z][\xb3\xb9\xbf\xbe\x9f][a-z\xb9\xe6\xea\xf3]|[a-z]{3}[\xb3\xb9]|\b(?<![0-9])[\xa3\xaf][a-z\xf3]{2}[a-z\x9f]"
    rb"|\x9c[\xe6clmnprw]|[a-z]{2}\xbf|[\xf8\xe8\xec\xf9][a-z]*[\x9a\x9e\xed\xe1\xfd]|[\x9a\x9e\xed\xe1\xfd][a-z]*[\xf8\xe8\xec\xf9]"
    rb"|[\xe1\xf6\xfc][a-z]*[\xf5\xfb]|\xf5[a-df-z]+[\xe1\xe9]"
)


def unpacked(content: bytes, most: int, too_large: str) -> bytes:
    """The content of a file that gzip compressed, up to `most` bytes, and any other as it is."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    parts, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while size <= most and (part := file.read(2**22)):
                parts.append(part)
                size += len(part)
    except (OSError, EOFError, zlib.error):
        raise InputError("is a damaged gzip file, and neither text nor a workbook. Copy it again.") from None
    if size > most:
        raise InputError(f"unpacks to more than the limit of {most // 2**20:,} MiB. {too_large}")
    return b"".join(parts)


def decode(content: bytes, encoding: str | None, notify: Notify) -> str:
    """The text, with plain line ends. A code page leaves no mark in a file, so a guess is announced."""
    encoding = encoding or marked_encoding(content) or _unmarked_utf16(content)
    if encoding:
        text = _decode_as(content, encoding)
    elif re.search(rb"[\x01-\x08\x0e-\x19]", content[:4096]):
        raise InputError("is neither text nor a workbook. Save the table as CSV or as an Excel file.")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError as error:
            text, name = _guess(content)
            line = len(content[: error.start + 1].splitlines())
            sample = re.split("\r\n|\r|\n", text)[line - 1]
            notify(
                f"line {line} is not UTF-8, so the file was read as {name}: {sample[:80]!r}. "
                f"If that looks wrong, name the encoding with {as_typed('encoding')}."
            )
    # Fixed-width exports pad with NUL, and DOS ends a file with 0x1a.
    for letter in "\0\x1a\ufeff\u200b":
        text = text.replace(letter, "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:400]
    for half, other, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if half.count(0) > len(half) / 2 > 4 * other.count(0):
            return encoding
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"line {line} is not valid {encoding}. "
            f"Give another {as_typed('encoding')}, or save the file as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"there is no encoding {encoding!r}. Try {as_typed('encoding', 'utf-8')} or cp1252."
        ) from None


def _guess(content: bytes) -> tuple[str, str]:
    escaped = content.decode(errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\0-\x7f]", escaped)) >= 2 * len(stray.findall(escaped)):
        mended = stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), escaped)
        return mended, "UTF-8 with stray cp1252 letters"
    if _CENTRAL_EUROPEAN.search(content) and not re.search(rb"[\x80-\xff]{5}", content):
        with contextlib.suppress(UnicodeDecodeError):
            return content.decode("cp1250"), "cp1250"
    # Western languages have their accents among plain letters; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}", content):
        with contextlib.suppress(UnicodeDecodeError):
            return content.decode("cp1252"), "cp1252"
    # The detector takes a few Cyrillic words for Korean, but no other script has their pattern of case.
    words = re.findall(r"[^\0-\x7f\s«»№]+", content.decode("cp1251", "replace"))
    if all(re.fullmatch("[\u0401-\u042f]?[\u0430-\u045f]*", word) for word in words):
        return content.decode("cp1251"), "cp1251"
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in content.splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=["cp1252", *_CODE_PAGES]).best()
    encoding = best.encoding if best else "cp1252"
    return _decode_as(content, encoding), encoding
