"""Compiled programs kept on disk for one user. Whatever goes wrong here costs time and nothing else.

A program is kept whole, which skips tracing as well as compiling. An entry is machine code, so a folder is
used only if nobody else can write to it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxrisk.files import replace_file

FOLDER_VARIABLE = "JAXRISK_CACHE_DIR"
JAX_VERSION = tuple(map(int, jaxlib.__version__.split(".")[:2]))
# Saving an executable is experimental in JAX, and a bad one crashes the process. These versions were tried.
_TRIED = (0, 10), (0, 12)
_MOST_BYTES = 500 * 2**20
_DIGEST = hashlib.sha256().digest_size
_OURS = "jaxrisk-"  # Only folders that begin so are ever pruned, wherever the user points the variable.
# The user's settings, before a command adds to them. These others change no program.
_HARMLESS = ("JAX_COORDINATOR_", "JAX_COMPILATION_CACHE_", "JAX_PLATFORMS")
USER_SETTINGS = {
    name: value
    for name, value in sorted(os.environ.items())
    if name.startswith(("JAX_", "XLA_")) and not name.startswith(_HARMLESS)
}


class Entry(NamedTuple):
    """A kept program: its executable, the shapes and types of its results, and if it may need LAPACK."""

    executable: tuple[bytes, Any, Any]
    results: list[tuple[tuple[int, ...], Any]]
    calls_libraries: bool

    @property
    def out_info(self) -> Any:
        """As that of a compiled program."""
        return self.executable[2].unflatten(jax.ShapeDtypeStruct(*result) for result in self.results)


class Cache:
    """A file for each program: a checksum, and then the entry."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._pruned = folder, False
        self._refused: set[str] = set()

    def find(self, key: str) -> Entry | None:
        """What was kept under this key, if it is whole."""
        with contextlib.suppress(Exception):  # Unpickling may fail in any way it likes.
            file = self._file(key)
            content = file.read_bytes()
            if content[:_DIGEST] == _checksum(key, content[_DIGEST:]) and key not in self._refused:
                with contextlib.suppress(OSError):  # The folder of an image may be read-only.
                    file.touch()
                return Entry(*pickle.loads(content[_DIGEST:]))
        return None

    def load(self, key: str, entry: Entry, device: jax.Device) -> jax.stages.Compiled | None:
        """The entry's program. If the runtime refuses it, it will not be found again."""
        with contextlib.suppress(Exception):
            if entry.calls_libraries:
                _bind_libraries()
            return serialize_executable.deserialize_and_load(*entry.executable, execution_devices=[device])
        self._refused.add(key)
        return None

    def keep(self, key: str, compiled: jax.stages.Compiled, calls_libraries: bool) -> None:
        """Write a program, if that can be done."""
        with contextlib.suppress(Exception):
            if not self._pruned:
                self._pruned = True
                _prune(self.folder.parent)
            self.folder.mkdir(0o700, exist_ok=True)
            results = [(result.shape, result.dtype) for result in jax.tree.leaves(compiled.out_info)]
            content = pickle.dumps((serialize_executable.serialize(compiled), results, calls_libraries))
            replace_file(self._file(key), _checksum(key, content) + content)

    def _file(self, key: str) -> Path:
        return self.folder / _checksum(key, b"").hex()


def user_cache() -> Cache | None:
    """The user's cache; None if it is turned off or cannot be used."""
    return _cache_in(os.environ.get(FOLDER_VARIABLE))


@functools.cache
def _cache_in(named: str | None) -> Cache | None:
    if named == "":
        return None
    cause: str | None
    remedy = f"Set {FOLDER_VARIABLE} to a private folder, or to nothing to do without a cache."
    if not _TRIED[0] <= JAX_VERSION <= _TRIED[1]:
        cause = f"keeping them has not been tried with JAX {jaxlib.__version__}"
        remedy = f"Install JAX {'.'.join(map(str, _TRIED[1]))}, or set {FOLDER_VARIABLE} to nothing."
    else:
        try:
            root = Path(named or platformdirs.user_cache_dir("jaxrisk", appauthor=False)).expanduser()
            root.mkdir(0o700, parents=True, exist_ok=True)
            if (cause := _exposure(root)) is None:
                return Cache(root / f"{_OURS}{_fingerprint()}")
        except (OSError, RuntimeError) as error:  # Such as no home, or a full or read-only disk.
            cause = f"their folder cannot be made ({error})"
    warnings.warn(f"Programs are compiled anew in every run, since {cause}. {remedy}", stacklevel=1)
    return None


def _exposure(folder: Path) -> str | None:
    """Why others might be able to write to a folder, or None if it is private."""
    if sys.platform == "win32":  # The mode says nothing there, but the folders of a profile are private.
        inside = folder.resolve().is_relative_to(Path.home().resolve())
        return None if inside else f"{folder} is outside your profile, where others may write"
    status = folder.stat()
    if status.st_uid != os.getuid():
        return f"{folder} belongs to another user"
    return f"others can write to {folder} (chmod go-w mends that)" if status.st_mode & 0o022 else None


def _bind_libraries() -> None:
    """JAX finds LAPACK only as it lowers a call. Until then a loaded program that needs it crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode(errors="backslashreplace") + content).digest()


def _fingerprint() -> str:
    """Of all that a program depends on besides its arguments. One home may be shared by unlike machines."""
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__, metadata.version("optax")]
    digest = hashlib.sha256(ascii([*versions, platform.machine(), _processor(), USER_SETTINGS]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


def _prune(root: Path) -> None:
    """Remove the oldest entries, those of other versions too, until the rest fit."""
    files = [(file.stat(), file) for file in root.glob(f"{_OURS}{'[0-9a-f]' * 24}/**/*") if file.is_file()]
    excess = sum(status.st_size for status, _ in files) - _MOST_BYTES
    for status, file in sorted(files, key=lambda entry: entry[0].st_mtime):
        if excess <= 0:
            break
        file.unlink(missing_ok=True)
        excess -= status.st_size
