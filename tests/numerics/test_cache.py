import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.numerics import cache as caching
from jaxrisk.numerics.programs import Program, rehearsed
from tests.commands import app
from tests.surface import check_keys

posix = pytest.mark.skipif(sys.platform == "win32", reason="modes of folders")
TRACED = []


def power(x, exponent):
    TRACED.append(x.shape)
    return {"value": x**exponent}


def users_power(x, exponent):
    return power(x, exponent)


power.__module__ = "jaxrisk.as_if"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(caching.FOLDER_VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def as_a_new_process(*arguments, function=power):
    """The result, and whether the function had to be traced."""
    TRACED.clear()
    caching._cache_in.cache_clear()
    return Program(function, (1,))(*arguments)["value"].tolist(), bool(TRACED)


def test_a_kept_program_is_not_traced_again_and_serves_only_its_own_arguments(cache):
    settings = dict(jax.config.values)
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    assert as_a_new_process(np.array([3.0]), 3) == ([27.0], False)
    assert as_a_new_process(np.array([3.0]), 2) == ([9.0], True)
    assert as_a_new_process(np.array([3.0, 1.0]), 2) == ([9.0, 1.0], True)
    with jax.enable_x64(False):
        assert as_a_new_process(np.array([3.0]), 3) == ([27.0], True)
    assert dict(jax.config.values) == settings


def test_a_users_code_is_never_kept_since_it_may_change(cache):
    class Own(jaxrisk.Exponential):
        def _inner_log_tails(self, x):
            return -x, -x

    for _ in range(2):
        assert as_a_new_process(np.array([2.0]), 3, function=users_power) == ([8.0], True)
    assert Own(5.0).survival(1.0) == pytest.approx(np.exp(-1))
    assert not list(cache.glob("*/*"))


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + b"??" + b[902:]]
)
def test_a_damaged_entry_is_compiled_again_and_mended(cache, damage):
    as_a_new_process(np.array([2.0]), 3)
    (entry,) = cache.glob("*/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], False)


def test_an_entry_that_the_runtime_refuses_is_compiled_again(cache, monkeypatch):
    as_a_new_process(np.array([2.0]), 3)
    monkeypatch.setattr(caching.serialize_executable, "deserialize_and_load", None)
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)
    caching._cache_in.cache_clear()
    program = Program(power, (1,))
    assert rehearsed(lambda: program(np.array([2.0]), 3))["value"] == 8


def test_an_entry_under_anothers_name_is_not_run(cache):
    as_a_new_process(np.array([2.0]), 3)
    as_a_new_process(np.array([2.0]), 2)
    first, second = cache.glob("*/*")
    first.write_bytes(second.read_bytes())
    assert [as_a_new_process(np.array([2.0]), power)[0] for power in (2, 3)] == [[4.0], [8.0]]


def test_another_optax_has_other_programs(cache, monkeypatch):
    as_a_new_process(np.array([2.0]), 3)
    monkeypatch.setattr(caching.metadata, "version", {"optax": "0.0.1"}.get)
    assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_the_folder_is_private_or_unused_with_a_warning(cache, mode):
    as_a_new_process(np.array([2.0]), 3)
    assert cache.stat().st_mode & 0o077 == 0
    cache.chmod(mode)
    with pytest.warns(UserWarning, match="others can write to .*chmod go-w"):
        assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)


def test_on_windows_only_a_folder_in_the_profile_is_private(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(caching.sys, "platform", "win32")
        patch.setattr(caching.Path, "home", lambda: tmp_path / "profile")
        inside, outside = (caching._exposure(tmp_path / name) for name in ("profile/cache", "public"))
    assert inside is None and "outside your profile" in outside


def test_an_untried_jax_does_without_the_cache(cache, monkeypatch):
    as_a_new_process(np.array([2.0]), 3)
    monkeypatch.setattr(caching, "JAX_VERSION", (0, 99))
    with pytest.warns(UserWarning, match="has not been tried with JAX"):
        assert as_a_new_process(np.array([2.0]), 3) == ([8.0], True)


def test_a_cache_that_cannot_be_made_does_no_harm(cache):
    cache.write_text("a file")
    with pytest.warns(UserWarning, match="their folder cannot be made"):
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
    as_a_new_process(np.array([2.0]), 3)
    assert [file.name for file in old.iterdir()] == ["b"] and (cache / "notes.txt").exists()


def test_a_rehearsal_traces_each_program_once_and_none_of_its_zeros_gets_out():
    traced, node = [], jaxrisk.Poisson(1.0)
    double = Program(lambda x: traced.append(x.shape) or jax.numpy.tile(x, 2))

    def chain():
        found = node._remembered("twice", lambda: np.asarray(double(double(np.ones(1)))))
        return 1 / float(found.sum())

    assert rehearsed(chain) == 0.25
    assert traced == [(1,), (2,)]


def test_warm_needs_a_cache(monkeypatch):
    monkeypatch.setenv(caching.FOLDER_VARIABLE, "")
    result = CliRunner().invoke(app, ["warm"])
    assert result.exit_code == 2 and "no cache to fill. Set JAXRISK_CACHE_DIR" in result.stderr


def run(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert not [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    return done.stdout


@pytest.mark.slow
@pytest.mark.smoke
def test_after_warm_another_model_compiles_nothing_in_a_command_or_a_script(cache, reference_file, tmp_path):
    bank = jaxrisk.load_model(file := reference_file("three_cell_bank"))
    larger = jaxrisk.Portfolio({**bank.cells, "again": bank.cells["cyber"]}, bank.causes)
    jaxrisk.save_model(larger, tmp_path / "larger.toml")
    check_keys("warm", json.loads(run("-m", "jaxrisk", "warm", tmp_path / "larger.toml", "--json")))
    kept = set(cache.glob("*/*"))
    first = json.loads(run("-m", "jaxrisk", "capital", file, "--json"))
    assert first["levels"][0]["value_at_risk"] == pytest.approx(41308085.1, rel=1e-7)
    run("-c", "import sys, jaxrisk; jaxrisk.sensitivity(jaxrisk.load_model(sys.argv[1]))", file)
    assert set(cache.glob("*/*")) == kept
    for entry in sorted(kept)[::3]:
        entry.write_bytes(b"damaged")
    assert json.loads(run("-m", "jaxrisk", "capital", file, "--json")) == first


@pytest.mark.slow
@pytest.mark.smoke
@pytest.mark.parametrize("own_cache", [False, True])
def test_a_kept_program_may_call_lapack_and_be_in_jaxs_cache_too(cache, tmp_path, own_cache):
    script = f"""
import jax, numpy as np
from jaxrisk.numerics.programs import Program
if {own_cache}:
    jax.config.update("jax_compilation_cache_dir", {str(tmp_path / "own")!r})
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def least(matrix, unused): print("traced"); return jax.numpy.linalg.eigvalsh(matrix)[0]
least.__module__ = "jaxrisk.as_if"
print(*(Program(least, (1,))(np.diag([3.0, 2.0]), name) for name in "ab"))
"""
    runs = [run("-c", script).split() for _ in range(2)]
    assert runs == [["traced", "traced", "2.0", "2.0"], ["2.0", "2.0"]]
