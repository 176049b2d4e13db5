"""What all tests share: the reference models, and one compilation cache for the run."""

import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from jaxrisk.numerics.programs import prefer_quick_compiles

REFERENCE = Path(__file__).parent / "reference"
CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    if config.getoption("markexpr") != "smoke":  # Those run as a library user's code does.
        prefer_quick_compiles()
    # Compiling is most of the run's time. Workers and subprocesses inherit the folder and share programs.
    if CACHE not in os.environ:
        folder = os.environ[CACHE] = tempfile.mkdtemp(prefix="jaxrisk-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAXRISK_CACHE_DIR"] = ""  # Commands that the tests start leave the user's own cache alone.
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # One worker may read an entry that another is still writing; JAX then compiles it afresh.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache entry")


@pytest.fixture(scope="session")
def reference_figures():
    return json.loads((REFERENCE / "aggregate.json").read_text())


@pytest.fixture(scope="session")
def reference_file():
    return lambda name: REFERENCE / "models" / f"{name}.toml"


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel takes memory maps, and a Linux process crashes when it has some 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
