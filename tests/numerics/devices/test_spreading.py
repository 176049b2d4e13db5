"""Several devices, and two processes, give the results of one device."""

import ipaddress
import json
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrisk

BATCHES = str(Path(__file__).with_name("batches.py"))
CHEAP = ["models", "simulation", "subsets"]
DEAR = ["bootstrap", "regression", "forecast", "offset_forecast"]
# Compiled for several devices, an aggregation rounds otherwise. One device also cuts a forecast into stages.
ROUND_OFF = {"bootstrap": 1e-12, "forecast": 1e-9, "offset_forecast": 1e-9}


def together(*jobs):
    """Run Python for each pair of arguments and variables, all at once, and give what they printed."""
    # A proxy would take the connection to 127.0.0.1 elsewhere.
    plain = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen(
            [sys.executable, *map(str, words)], env=plain | {"JAX_PLATFORMS": "cpu"} | own, **pipes
        )
        for words, own in jobs
    ]
    try:
        printed = [process.communicate(timeout=900) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(jobs), printed
    return printed


def on(count, folder, kinds):
    together(([BATCHES, folder / "found", *kinds], {"JAX_NUM_CPU_DEVICES": str(count)}))
    return pickle.loads((folder / "found").read_bytes())


def in_two_processes(address, folder, kinds):
    settings = {"ADDRESS": address, "JAX_NUM_CPU_DEVICES": "2"}
    together(*(([BATCHES, folder / index, *kinds], settings | {"INDEX": index}) for index in "01"))
    return [pickle.loads((folder / index).read_bytes()) for index in "01"]


def assert_same(found, expected, kinds):
    for kind in kinds:
        assert expected[kind]
        for ours, theirs in zip(found[kind], expected[kind], strict=True):
            assert not np.isnan(theirs).any()
            np.testing.assert_allclose(ours, theirs, rtol=ROUND_OFF.get(kind, 0), err_msg=kind)


@pytest.fixture
def address():
    """A free port on the loopback interface."""
    try:
        own = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        own = set()
    if not own or not all(ipaddress.ip_address(each).is_loopback for each in own):
        pytest.skip("Gloo listens on the address of the host's name, which is not loopback here.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [CHEAP, *([kind] for kind in DEAR)], ids="-".join)
def test_three_devices_give_the_results_of_one(kinds, tmp_path):
    (expected, unspread), (found, spread) = on(1, tmp_path, kinds), on(3, tmp_path, kinds)
    assert (unspread, spread) == (set(), {(kind, 3) for kind in kinds})
    assert_same(found, expected, kinds)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one_device(address, tmp_path):
    expected, _ = on(1, tmp_path, CHEAP)
    for found, spread in in_two_processes(address, tmp_path, CHEAP):
        assert spread == {(kind, 4) for kind in CHEAP}
        assert_same(found, expected, CHEAP)


@pytest.mark.slow
def test_processes_with_other_rows_or_options_are_refused(address, tmp_path):
    for found, _ in in_two_processes(address, tmp_path, ["disagreement"]):
        of_rows, of_options = map(str, found["disagreement"])
        assert of_rows == of_options and "processes 0 and 1 were given different numbers" in of_rows


@pytest.mark.slow
def test_only_the_first_process_of_a_command_prints_and_writes(address, tmp_path):
    amounts = np.random.default_rng(0).lognormal(size=33)
    for name, part in {"ours": amounts[:20], "theirs": amounts[20:]}.items():
        np.savetxt(tmp_path / f"{name}.csv", part, "%.4f", header="amount", comments="")
    command = ["-m", "jaxrisk", "average", tmp_path / "ours.csv", tmp_path / "theirs.csv", "--json"]
    command += ["--amount", "amount", "--frequency", "5", "--output"]
    job = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    job["JAXRISK_PROCESS_COUNT"] = "2"  # This also turns the detection of clusters off.
    (alone,) = together(([*command, tmp_path / "alone.toml"], {}))
    first, second = together(
        *(
            ([*command, tmp_path / f"{index}.toml", "--distributed"], job | {"JAXRISK_PROCESS_INDEX": index})
            for index in "01"
        )
    )
    assert json.loads(first[0]) == json.loads(alone[0])
    assert second[0] == ""
    assert "Wrote" in first[1]
    assert "Wrote" not in second[1]
    assert (tmp_path / "0.toml").read_text() == (tmp_path / "alone.toml").read_text()
    assert not (tmp_path / "1.toml").exists()


def test_a_batch_of_models_gives_the_figures_of_each():
    shapes, steps = 2.0 + np.arange(5), []
    means, slopes = jaxrisk.map_batch(
        jax.value_and_grad(lambda severity: severity.mean),
        [jaxrisk.Pareto(shape, 1.0) for shape in shapes],
        chunk=2,
        progress=lambda *step: steps.append(step),
    )
    np.testing.assert_allclose(means, shapes / (shapes - 1), rtol=1e-14)
    np.testing.assert_allclose(slopes.shape, -1 / (shapes - 1) ** 2, rtol=1e-13)
    assert steps == [(2, 5), (4, 5), (5, 5)]


def test_rows_may_lie_along_the_first_axis_of_a_tree():
    batch = {"a": np.arange(6.0).reshape(3, 2), "b": np.arange(3)}
    assert jaxrisk.map_batch(lambda row: row["a"].sum() * row["b"], batch).tolist() == [0, 5, 18]


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        ([], {}, "at least 1"),
        (np.zeros(0), {}, "at least 1"),
        (jaxrisk.Poisson(1.0), {}, "list of rows"),
        ((np.ones(2), np.ones(3)), {}, "one length"),
        (["a", "b"], {}, "no text"),
        ([jaxrisk.Poisson(1.0), jaxrisk.Exponential(1.0)], {}, "rows 0 and 1 differ"),
        (np.ones(2), {"chunk": 0}, "chunk"),
    ],
)
def test_a_bad_batch_is_refused(batch, options, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        jaxrisk.map_batch(abs, batch, **options)


def test_keys_and_transformations_are_refused():
    with pytest.raises(jaxrisk.InputError, match="Pass seeds"):
        jaxrisk.map_batch(abs, [jax.random.key(0)])
    with pytest.raises(jaxrisk.InputError, match="inside its function"):
        jax.jit(lambda rows: jaxrisk.map_batch(abs, rows))(np.ones(2))
