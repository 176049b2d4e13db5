import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxrisk.cli import caching
from jaxrisk.numerics.programs import Program, rehearse

posix = pytest.mark.skipif(sys.platform == "win32", reason="modes of folders")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(caching.FOLDER_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(Program, "store", None)
    return tmp_path / "cache"


def as_a_new_process(*arguments):
    """The result, and whether the function had to be traced."""
    traced = []

    def power(x, exponent):
        traced.append(True)
        return {"value": x**exponent}

    caching.use_cache()
    return Program(power, (1,))(*arguments)["value"].tolist(), bool(traced)


def test_a_kept_program_is_not_traced_again_and_serves_only_its_own_arguments(cache):
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    assert as_a_new_process(np.array([3.0]), 3) == ([27.0], False)
    assert as_a_new_process(np.array([3.0]), 2) == ([9.0], True)
    assert as_a_new_process(np.array([3.0, 1.0]), 2) == ([9.0, 1.0], True)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + b"??" + b[902:]]
)
def test_a_damaged_entry_is_compiled_again_and_mended(cache, damage):
    as_a_new_process(np.array([2.0]), 3)
    (entry,) = cache.glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], False)


def test_an_entry_under_anothers_name_is_not_run(cache):
    as_a_new_process(np.array([2.0]), 3)
    as_a_new_process(np.array([2.0]), 2)
    first, second = cache.glob("*/*")
    first.write_bytes(second.read_bytes())
    assert [as_a_new_process(np.array([2.0]), power)[0] for power in (2, 3)] == [[4.0], [8.0]]


@posix
def test_the_folder_is_private_or_unused(cache):
    as_a_new_process(np.array([2.0]), 3)
    assert cache.stat().st_mode & 0o077 == 0
    cache.chmod(0o777)
    Program.store = None
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)


def test_a_cache_that_cannot_be_made_does_no_harm(cache):
    cache.write_text("a file")
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    assert cache.read_text() == "a file"


def test_only_its_own_oldest_entries_are_pruned(cache, monkeypatch):
    old = cache / f"jaxrisk-{'0' * 24}"
    old.mkdir(parents=True)
    cache.chmod(0o700)
    for age, file in enumerate([cache / "notes.txt", old / "a", old / "b"]):
        file.write_bytes(bytes(100))
        os.utime(file, (age, age))
    monkeypatch.setattr(caching, "_MOST_BYTES", 150)
    caching.use_cache()
    assert sorted(file.name for file in cache.rglob("*") if file.is_file()) == ["b", "notes.txt"]


def test_a_rehearsal_traces_each_program_once_and_runs_none():
    traced, seen = [], []
    double = Program(lambda x: traced.append(x.shape) or jax.numpy.tile(x, 2))

    def stages(x):
        seen.append(double(double(x)))
        return seen[-1]

    for _ in range(2):
        rehearse(stages, (np.ones(1),))
    assert [type(result) for result in seen] == [jax.ShapeDtypeStruct]
    assert stages(np.ones(1)).tolist() == [1, 1, 1, 1]
    assert traced == [(1,), (2,)]


@pytest.mark.slow
@pytest.mark.smoke
def test_the_command_gives_the_same_figures_whatever_became_of_its_cache(cache, reference_file):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}

    def run():
        command = [
            sys.executable,
            "-m",
            "jaxrisk",
            "capital",
            str(reference_file("three_cell_bank")),
            "--json",
        ]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert not done.stderr
        return json.loads(done.stdout)

    first = run()
    assert first["levels"][0]["value_at_risk"] == pytest.approx(41308085.1, rel=1e-7)
    for entry in cache.glob("*/" + "[0-9a-f]" * 64):
        entry.unlink()
    for entry in cache.glob("*/xla/*"):
        entry.write_bytes(b"damaged")
    assert run() == first
    assert run() == first


@pytest.mark.slow
def test_a_kept_program_may_call_lapack(cache):
    script = (
        "import jax.numpy as jnp, numpy as np\n"
        "from jaxrisk.cli.caching import Program, use_cache; use_cache()\n"
        "def least(matrix): print('traced'); return jnp.linalg.eigvalsh(matrix)[0]\n"
        "print(Program(least)(np.diag([3.0, 2.0])))"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(2)]
    assert runs == [["traced", "2.0"], ["2.0"]]


@pytest.mark.slow
def test_two_kept_programs_may_be_the_same_module(cache):
    script = (
        "import jax.numpy as jnp, numpy as np\n"
        "from jaxrisk.cli.caching import Program, use_cache; use_cache()\n"
        "doubled = Program(lambda x, unused: jnp.exp(x) * 2, (1,))\n"
        "print(*(doubled(np.zeros(3), name).sum() for name in 'ab'))"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
        assert printed.split() == ["6.0", "6.0"]
