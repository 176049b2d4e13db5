"""The command on Windows, and under the settings that notebooks and papers give matplotlib."""

import os
import subprocess
import sys

import typer

from jaxrisk import cli
from jaxrisk.io.examples import example_text


def test_arguments_are_not_expanded_as_on_windows(monkeypatch):
    options = {}
    monkeypatch.setattr(typer.Typer, "__call__", lambda _, **given: options.update(given))
    monkeypatch.setattr(cli, "gc", type("Untouched", (), {"__getattr__": lambda *_: lambda *_: None})())
    monkeypatch.setenv("MPLBACKEND", "agg")
    cli.main()
    assert options["windows_expand_args"] is False


def test_pictures_need_neither_the_notebooks_backend_nor_tex(tmp_path):
    (tmp_path / "losses.csv").write_text(example_text("internal.csv"))
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    command = "fit losses.csv --amount amount --family lognormal --plots fit.png --report fit.html"
    settings = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "PATH": ""}
    done = subprocess.run(
        [sys.executable, "-m", "jaxrisk", *command.split()],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "fit.html").read_text(encoding="utf-8")
