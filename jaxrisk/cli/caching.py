"""Compiled programs kept on disk for one user. Whatever goes wrong here costs time and nothing else.

Programs are kept whole, which skips tracing too; JAX's own cache, beside them, serves all other functions.
An entry is machine code, so the folder is used only if nobody else can write to it.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import shutil
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxrisk.files import replace_file
from jaxrisk.numerics.devices import default_device
from jaxrisk.numerics.programs import Program

FOLDER_VARIABLE = "JAXRISK_CACHE_DIR"
_MOST_BYTES = 500 * 2**20
_DIGEST = hashlib.sha256().digest_size
_OURS = "jaxrisk-"  # Only folders that begin so are ever pruned, wherever the user points the variable.


class DiskStore:
    """A file for each program: a checksum, and then the executable."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, jax.stages.Compiled] = {}

    def find(self, key: str) -> jax.stages.Compiled | None:
        if key not in self._loaded:
            with contextlib.suppress(Exception):  # A runtime may refuse an entry in any way it likes.
                file = self._file(key)
                content = file.read_bytes()
                if content[:_DIGEST] == _checksum(key, content[_DIGEST:]):
                    code, inputs, outputs = pickle.loads(content[_DIGEST:])
                    if b"lapack_" in code:
                        _bind_lapack()
                    self._loaded[key] = serialize_executable.deserialize_and_load(
                        code, inputs, outputs, execution_devices=[default_device()]
                    )
                    file.touch()
        return self._loaded.get(key)

    def keep(self, key: str, compiled: jax.stages.Compiled) -> None:
        self._loaded[key] = compiled
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(compiled))
            replace_file(self._file(key), _checksum(key, content) + content)

    def _file(self, key: str) -> Path:
        return self._folder / hashlib.sha256(_in_context(key)).hexdigest()


def _bind_lapack() -> None:
    """JAX finds LAPACK only as it lowers a call. Until then a loaded program that needs it crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _in_context(key: str) -> bytes:
    device = default_device()
    return f"{device.device_kind} {device.id} {key}".encode(errors="backslashreplace")


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(_in_context(key) + content).digest()


def use_cache() -> None:
    """Keep this process's programs in the user's cache, if there is a private folder for it."""
    named = os.environ.get(FOLDER_VARIABLE)
    if named == "":
        return
    with contextlib.suppress(OSError, RuntimeError):  # Such as no home, or a full or read-only disk.
        root = Path(named or platformdirs.user_cache_dir("jaxrisk", appauthor=False))
        folder = root / f"{_OURS}{_fingerprint()}"
        root.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(root):
            return
        _prune(root)
        folder.mkdir(0o700, exist_ok=True)
        Program.store = DiskStore(folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def forget_damaged() -> None:
    """Empty JAX's part of the cache, since JAX never replaces an entry that it cannot read."""
    folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
    if folder.name == "xla" and folder.parent.name.startswith(_OURS):
        shutil.rmtree(folder, ignore_errors=True)


def _is_private(folder: Path) -> bool:
    if sys.platform == "win32":  # A profile's folders are private there, and the mode says nothing.
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _fingerprint() -> str:
    """Of all that a program depends on besides its arguments. One home may be shared by unlike machines."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    # A coordinator's address changes with each job, and no program with it.
    settings = [item for item in settings if not item[0].startswith("JAX_COORDINATOR_")]
    facts = [sys.version, jax.__version__, jaxlib.__version__, np.__version__, platform.machine(), settings]
    digest = hashlib.sha256(ascii([*facts, _processor()]).encode())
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
