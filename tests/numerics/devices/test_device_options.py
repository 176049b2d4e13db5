"""`--device` and `--distributed`. No test here joins a job: detecting a cluster may ask the network."""

import os
from unittest import mock

import jax
import pytest
import typer
from typer.testing import CliRunner

from jaxrisk.cli.command import Command
from jaxrisk.cli.devices import ADDRESS, COUNT, INDEX, with_devices
from jaxrisk.numerics import devices, programs
from tests.commands import app

probe = typer.Typer()


@probe.command(cls=Command)
@with_devices
def where():
    print(jax.config.values["jax_default_device"], len(devices.batch_devices()))


def run(*arguments, program=probe, **options):
    return CliRunner().invoke(program, list(arguments), catch_exceptions=False, **options)


@pytest.fixture(autouse=True)
def initialize(monkeypatch):
    for name in (ADDRESS, COUNT, INDEX):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(jax.distributed, "initialize", mock.Mock())
    monkeypatch.setattr("jax.experimental.multihost_utils.sync_global_devices", mock.Mock())
    return jax.distributed.initialize


def test_every_command_that_computes_has_both_options():
    for name, command in typer.main.get_command(app).commands.items():
        for one in getattr(command, "commands", {name: command}).values():
            flags = {flag for option in one.params for flag in option.opts}
            assert ({"--device", "--distributed"} <= flags) == (name != "example")


def test_the_device_holds_for_the_command_alone():
    assert run("--device", "cpu").stdout.split()[0] == "cpu"
    assert run("--device", "CPU:0").stdout == f"{jax.devices('cpu')[0]} 1\n"
    assert run().stdout.split()[0] == "None"


@pytest.mark.skipif(not programs.cpu_only(), reason="There may be a GPU.")
def test_an_absent_gpu_is_bad_input_with_a_remedy():
    result = run("capital", "unread.toml", "--device", "gpu", "--json", program=app)
    assert (result.exit_code, result.stdout) == (2, "")
    assert all(words in result.stderr for words in ("finds no GPU", "[cuda]", "--device cpu"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "tpu"], "must be cpu or gpu"),
        (["--device", "cpu:-1"], "must be cpu or gpu"),
        (["--device", "cpu:999"], "there is no cpu:999. Use cpu:0"),
        (["--device", "cpu:0", "--distributed"], "names one device"),
    ],
)
def test_a_bad_device_is_refused(arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("platforms", "plugin", "quick"), [("", 0, 1), ("", 1, 0), ("cpu", 1, 1), ("cuda", 1, 0)]
)
def test_quick_compiles_are_for_the_cpu_alone(platforms, plugin, quick, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(programs, "jax", mock.Mock(**{"config.values": {"jax_platforms": platforms}}))
    with mock.patch("importlib.util.find_spec", lambda name: plugin):
        programs.prefer_quick_compiles()
    assert ("optimization_level=0" in os.environ["XLA_FLAGS"]) == quick


def test_the_compiler_is_prepared_after_the_device_is_named_and_before_the_job_is_joined(initialize):
    seen = []
    run(
        *("--device", "cpu", "--distributed"),
        obj=lambda: seen.append((jax.config.values["jax_platforms"], initialize.called)),
    )
    assert seen == [("cpu", False)]


def test_without_variables_jax_detects_the_cluster(initialize):
    assert run("--distributed").exit_code == 0
    initialize.assert_called_once_with()
    initialize.side_effect = ValueError("coordinator_address should be defined.")
    result = run("--distributed")
    assert result.exit_code == 2
    assert "found no job to join (coordinator_address should be defined)" in result.stderr


def test_variables_describe_a_job_and_turn_detection_off(initialize):
    assert run("--distributed", env={ADDRESS: "127.0.0.1:1", COUNT: "2", INDEX: "1"}).exit_code == 0
    initialize.assert_called_once_with(
        coordinator_address="127.0.0.1:1",
        num_processes=2,
        process_id=1,
        cluster_detection_method="deactivate",
    )


@pytest.mark.parametrize(("name", "value"), [(ADDRESS, None), (ADDRESS, "x"), (COUNT, "0"), (INDEX, "2")])
def test_a_bad_variable_is_named(name, value, initialize):
    result = run("--distributed", env={ADDRESS: "127.0.0.1:1", COUNT: "2", INDEX: "1", name: value})
    assert result.exit_code == 2
    assert f"--distributed: {name} is" in result.stderr
    initialize.assert_not_called()
