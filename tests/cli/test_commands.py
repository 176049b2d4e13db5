import errno
import json
import os
import signal
import subprocess
import sys
import warnings

import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.io.examples import TABLES
from tests.commands import app
from tests.surface import check_keys


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def record(*arguments):
    result = run(*arguments, "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.fixture
def bank(reference_file):
    return reference_file("three_cell_bank")


@pytest.mark.smoke
def test_capital_prints_six_digits(reference_file):
    result = run("capital", reference_file("poisson_100_lognormal"))
    assert (result.exit_code, result.stderr) == (0, "")
    assert {"738.906", "0.999", "5,853.06", "9,470.71"} <= set(result.stdout.split())


def test_json_is_strict(reference_file):
    found = record("capital", reference_file("poisson_10_pareto_tail"))
    check_keys("capital", found)
    (figures,) = found["levels"]
    assert list(figures)[:4] == ["level", "value_at_risk", "expected_shortfall", "relative_error"]
    assert figures["value_at_risk"] == pytest.approx(10081.0596, rel=1e-6)
    assert found["mean"] == found["sd"] == figures["expected_shortfall"] == "inf"


def test_sensitivity_gives_derivatives_by_path(bank):
    found = record("sensitivity", bank)
    check_keys("sensitivity", found)
    assert found["value"] == pytest.approx(41308085.1, rel=1e-6)
    assert found["derivatives"]["causes.economy.probabilities.recession"] == pytest.approx(44793300, rel=1e-4)


def test_the_table_keeps_whole_rows_in_a_narrow_terminal(bank, monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    text = run("sensitivity", bank, "--top", 5).stdout
    rows = [line.split() for line in text.splitlines() if line.startswith(("cells.", "causes."))]
    assert rows[0][:3] == ["cells.fraud.severity.when.weak.sigma", "1.9", "90,350,000"]
    assert [len(row) for row in rows] == [5] * 5
    assert "Not shown: 16 more" in text


@pytest.mark.parametrize("option", ["given", "do"])
def test_states_reach_the_library(option, bank, monkeypatch):
    def capital(model, levels, **options):
        assert levels == [0.99, 0.9]
        expected = {"given": {}, "do": {}, "rtol": 1e-4, option: {"controls": "weak"}}
        assert {name: options[name] for name in expected} == expected
        return jaxrisk.Capital(1.0, 1.0, (), "year")

    monkeypatch.setattr(jaxrisk, "capital", capital)
    found = record("capital", bank, "--level=0.99", "--level=0.9", "--rtol=1e-4", f"--{option}=controls=weak")
    assert found[option] == {"controls": "weak"}


def test_names_are_never_markup(tmp_path):
    file, odd = tmp_path / "odd.toml", "[/b]=:x:"
    cell = jaxrisk.Cell(jaxrisk.Poisson(1), jaxrisk.Exponential(1))
    jaxrisk.save_model(jaxrisk.Portfolio({"all": cell}, {odd: jaxrisk.Cause(["a", "b"], [0.9, 0.1])}), file)
    shown = run("sensitivity", file, "--measure", "mean", "--do", f"{odd}=a").stdout
    assert f"setting {odd} = a" in shown
    assert f'causes."{odd}".probabilities.b' in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["capital", "--level", "99.9"], "0.999"),
        (["capital", "--level", "[/b]"], "--level"),
        (["capital", "--rtol", "-1"], "--rtol: "),
        (["capital", "--years", "1e5"], "--years: "),
        (["capital", "--given", "economy"], "CAUSE=STATE"),
        (["capital", "--given", "economy=recesion"], "Did you mean 'recession'"),
        (["capital", "--do", "economy=normal", "--do", "economy=recession"], "cannot be both"),
        (["sensitivity", "--measure", "var"], "value_at_risk"),
        (["sensitivity", "--level", "0.9", "--level", "0.99"], "more than once"),
    ],
)
def test_bad_input_is_status_2(arguments, words, bank):
    result = run(*arguments, bank, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.parametrize("error", [jaxrisk.NumericalError("no grid"), MemoryError()])
def test_a_numerical_failure_is_status_3(error, bank, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(jaxrisk, "capital", fail)
    result = run("capital", bank)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (3, "", 1)


@pytest.mark.filterwarnings("ignore")
def test_a_warning_goes_to_standard_error_once(bank, monkeypatch):
    def warn(*arguments, **options):
        for _ in range(2):
            warnings.warn("rough", jaxrisk.AccuracyWarning, stacklevel=1)
        return jaxrisk.Capital(1.0, 1.0, (), "year")

    monkeypatch.setattr(jaxrisk, "capital", warn)
    result = run("capital", bank, "--json")
    assert (result.exit_code, result.stderr) == (0, "Warning: rough\n")
    assert json.loads(result.stdout)["mean"] == 1


def test_a_closed_pipe_does_not_hide_a_warning(bank, monkeypatch):
    def warn(*arguments, **options):
        warnings.warn("rough", jaxrisk.AccuracyWarning, stacklevel=1)
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    monkeypatch.setattr(jaxrisk, "capital", warn)
    result = run("capital", bank)
    assert (result.exit_code, result.stderr) == (1, "Warning: rough\n")


def test_an_interrupt_does_not_wait_for_other_threads(bank):
    script = (
        "import threading, jaxrisk.analysis, jaxrisk.cli\n"
        "def interrupted(*arguments, **options):\n"
        "    threading.Thread(target=threading.Event().wait).start()\n"
        "    raise KeyboardInterrupt\n"
        "jaxrisk.capital = interrupted\n"
        "jaxrisk.cli.main()"
    )
    command = [sys.executable, "-c", script, "capital", bank]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "")


def test_an_interrupt_while_jax_is_imported_leaves_no_traceback():
    script = (
        "import signal, sys; sys.argv[0] = '/bin/jaxrisk'\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def on_import(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'jax':\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "sys.addaudithook(on_import)\n"
        "from jaxrisk.__main__ import main; main()"
    )
    result = subprocess.run([sys.executable, "-c", script, "example"], capture_output=True, timeout=300)
    assert (result.returncode, result.stdout, result.stderr) == (-signal.SIGINT, b"", b"")


@pytest.mark.parametrize("name", jaxrisk.example())
def test_each_example_is_listed_and_opens(name, tmp_path):
    assert name in run("example").stdout
    assert name in record("example")["examples"]
    file = tmp_path / "model.toml"
    file.write_text(run("example", name).stdout)
    assert jaxrisk.load_model(file) == jaxrisk.example(name)


def test_the_example_policy_can_be_appended_to_a_model(tmp_path):
    cell = jaxrisk.Cell(jaxrisk.Poisson(1.0), jaxrisk.LogNormal(14.0, 1.0))
    jaxrisk.save_model(jaxrisk.Portfolio({"cyber_attack": cell}), file := tmp_path / "model.toml")
    file.write_text(file.read_text() + run("example", "policy.toml").stdout)
    assert jaxrisk.load_model(file).covers == jaxrisk.example("policy.toml")


@pytest.mark.parametrize("name", [name for name in TABLES if name.endswith(".csv")])
def test_each_example_table_is_listed_and_opens(name, tmp_path):
    assert name in run("example").stdout
    check_keys("example", record("example"))
    check_keys("example NAME", record("example", name))
    (tmp_path / name).write_text(run("example", name).stdout)
    assert jaxrisk.read_table(tmp_path / name).equals(jaxrisk.example(name))


@pytest.mark.parametrize("command", [command.callback.__name__ for command in app.registered_commands])
def test_each_command_has_an_example_and_a_public_function(command):
    assert f"  jaxrisk {command}" in run(command, "--help").stdout.partition("Example:")[2]
    assert command in jaxrisk.__all__
    assert callable(getattr(jaxrisk, command))


def test_version():
    assert run("--version").stdout == f"jaxrisk {jaxrisk.__version__}\n"


@pytest.mark.smoke
def test_a_real_process_shows_no_traceback(tmp_path):
    command = [sys.executable, "-m", "jaxrisk", "capital", tmp_path / "Zürich.toml"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stdout) == (2, "")
    assert "no such file" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_printing_to_a_full_disk_gives_a_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxrisk", "example", "bank"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "Error: the disk is full. Free some space, or print elsewhere.\n",
    )
