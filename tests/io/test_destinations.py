"""No command writes over an input, or begins its work with an output that it cannot write."""

import errno
import os
from pathlib import Path

import pytest
import typer
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.io.examples import example_text
from jaxrisk.plots.style import save_figure
from tests.commands import app

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs links and modes")

# Every input is a model file with the name of a picture, so any work on it would fail with another message.
COMMANDS = {
    "stress": ("a.svg --capital 5", ["--output"]),
    "fit": ("a.svg --amount x", ["--output", "--plots", "--report"]),
    "average": ("a.svg b.svg --amount x --frequency 3", ["--output", "--report"]),
    "calibrate": ("a.svg --parameter x --statements b.svg --totals c.svg", ["--output"]),
    "influence": ("a.svg b.svg --amount x", ["--output"]),
    "regress": (
        "a.svg --covariates b.svg --model c.svg",
        ["--output", "--output-model", "--plots", "--report"],
    ),
    "forecast": ("a.svg b.svg", ["--plots", "--report"]),
    "embed": ("a.svg b.svg", ["--output"]),
    "report": ("a.svg", ["--output"]),
}
FLAGS = [(command, flag) for command, (_, flags) in COMMANDS.items() for flag in flags]
CLI = typer.main.get_command(app)


def files():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(typer.testing, "_get_command", lambda _: CLI)  # Building it is most of a run.
    for name in ("a.svg", "b.svg", "c.svg", "old.svg"):
        Path(name).write_text(example_text("one_cell"))
    Path("folder.svg").mkdir()


def refusal(command, *arguments):
    before = files()
    result = CliRunner().invoke(app, [command, *COMMANDS[command][0].split(), *map(str, arguments)])
    assert result.exit_code == 2 and files() == before, result.output
    return result.stderr


def fail(number):
    def failing(*arguments):
        raise OSError(number, os.strerror(number))

    return failing


def test_every_flag_that_writes_is_tried_here():
    flags = {
        (name, flag) for name, command in CLI.commands.items() for p in command.params for flag in p.opts
    }
    assert {pair for pair in flags if pair[1].startswith(("--output", "--plot", "--report"))} == set(FLAGS)


@pytest.mark.parametrize(("command", "flag"), FLAGS)
def test_an_input_is_kept_under_any_name(command, flag):
    for name in (word for word in COMMANDS[command][0].split() if word.endswith(".svg")):
        os.symlink(name, f"soft_{name}")
        os.link(name, f"hard_{name}")
        starts = ("", "./", "~/", "folder.svg/../", "missing/../", f"{Path.cwd()}/", "soft_", "hard_")
        for start in starts:
            assert f"{flag}: is a file that was read" in refusal(command, flag, start + name)


@pytest.mark.parametrize(("command", "flag"), FLAGS)
def test_what_cannot_be_written_is_refused_before_the_work(command, flag, monkeypatch):
    os.symlink("loop.svg", "loop.svg")
    os.symlink("missing/x.svg", "astray.svg")
    for name in (
        "missing/x.svg",
        "folder.svg",
        "old.svg/x.svg",
        "loop.svg",
        "astray.svg",
        "x" * 300 + ".svg",
    ):
        assert f"{flag}: {name!r} cannot be written" in refusal(command, flag, name)
    for name in ("", "new/"):
        assert f"{flag}: " in refusal(command, flag, name)
    monkeypatch.setattr(os, "fsync", fail(errno.ENOSPC))
    assert "No space left on device. Make room" in refusal(command, flag, "old.svg")


@pytest.mark.skipif(os.name != "nt" and os.geteuid() == 0, reason="root may write anywhere")
def test_what_is_read_only_is_refused():
    os.chmod("old.svg", 0o444)
    os.chmod("folder.svg", 0o555)
    assert "it is read-only" in refusal("report", "--output", "old.svg")
    assert "Permission denied" in refusal("report", "--output", "folder.svg/x.html")


@pytest.mark.parametrize("command", ["fit", "average", "regress"])
def test_two_outputs_need_two_names(command):
    flags = COMMANDS[command][1]
    for at, flag in enumerate(flags):
        for earlier in flags[:at]:
            message = refusal(command, earlier, "new.svg", flag, "folder.svg/../new.svg")
            assert f"{flag}: is the same file as {earlier}." in message


def test_a_picture_is_written_whole_or_not_at_all(monkeypatch):
    save_figure(Figure(), "new.PNG", dpi=10)
    assert Path("new.PNG").read_bytes().startswith(b"\x89PNG")
    before = files()
    monkeypatch.setattr(os, "fsync", fail(errno.ENOSPC))
    with pytest.raises(jaxrisk.InputError, match=r"old\.svg: cannot be written: No space"):
        save_figure(Figure(), "old.svg", dpi=10)
    assert files() == before


def test_a_name_that_is_no_unicode_is_refused():
    cell = jaxrisk.Cell(jaxrisk.Poisson(1), jaxrisk.Exponential(1))
    with pytest.raises(jaxrisk.InputError, match="not valid Unicode"):
        jaxrisk.save_model(jaxrisk.Portfolio({"\udcfc": cell}), "old.svg")
