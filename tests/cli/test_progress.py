import os
import sys
import time

import pytest

from jaxrisk.cli import waiting


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    monkeypatch.setattr(waiting, "_TICK", 0.001)


def on_screen(written):
    """The rows of a terminal, where a carriage return lets later text cover earlier text."""
    rows = []
    for row in written.split("\n"):
        shown = ""
        for piece in row.split("\r"):
            shown = piece + shown[len(piece) :]
        rows.append(shown.rstrip())
    return rows


@pytest.mark.skipif(sys.platform == "win32", reason="a pseudo-terminal")
def test_a_terminal_sees_the_line_and_keeps_no_trace_of_it(monkeypatch):
    screen, device = os.openpty()
    written = ""

    def read_until(words):
        nonlocal written
        start = len(written)
        while words not in written[start:]:
            written += os.read(screen, 1).decode()

    with open(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        patch.setattr(sys, "stderr", terminal)
        with waiting.status_line():
            read_until("has to compile")
            print("Wrote it", file=sys.stderr)
            read_until("Wrote it")
            read_until("has to compile")
            print("Half a row", end="", flush=True)
            time.sleep(0.02)
            print(", and the rest")
        print("End", flush=True)
        read_until("End")
    os.close(screen)
    assert on_screen(written) == ["Wrote it", "Half a row, and the rest", "End"]


def test_a_pipe_sees_nothing(capsys):
    with waiting.status_line():
        time.sleep(0.02)
    assert capsys.readouterr() == ("", "")
