"""What all tests share: the reference models, and one compilation cache for the run."""

import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from jaxrisk.numerics.programs import forget_programs, prefer_quick_compiles

REFERENCE = Path(__file__).parent / "reference"
CACHE = "JAXRISK_TEST_CACHE_DIR"


def pytest_configure(config):
    if config.getoption("markexpr") != "smoke":  # Those run as a library user's code does.
        prefer_quick_compiles()
    # Compiling is most of the run's time. Workers and subprocesses inherit the folder and share programs.
    if CACHE not in os.environ:
        folder = os.environ[CACHE] = tempfile.mkdtemp(prefix="jaxrisk-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAXRISK_CACHE_DIR"] = os.environ[CACHE]  # The user's own cache is left alone.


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
        forget_programs()
        jax.clear_caches()
        gc.collect()
