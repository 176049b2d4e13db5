import os
import sys
import time

import pytest

from jaxrisk.cli import progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_TICK", 0.001)
    monkeypatch.setattr(progress, "_LOG_PATIENCE", 0.001)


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
        with progress.status_line():
            read_until("Working: ")
            print("Wrote it", file=sys.stderr)
            read_until("Wrote it")
            read_until("Working: ")
            print("Half a row", end="", flush=True)
            time.sleep(0.02)
            print(", and the rest")
        print("End", flush=True)
        read_until("End")
    os.close(screen)
    assert on_screen(written) == ["Wrote it", "Half a row, and the rest", "End"]


def test_a_pipe_sees_nothing_of_a_stage_without_a_name(capsys):
    with progress.status_line():
        time.sleep(0.02)
    assert capsys.readouterr() == ("", "")


def test_a_log_is_told_how_much_of_a_stage_is_done(capsys):
    said, deadline = "", time.monotonic() + 10
    with progress.status_line():
        progress.counting("Simulating")(1, 4)
        while "Simulating (25%): " not in said and time.monotonic() < deadline:
            said += capsys.readouterr().err
    assert "Simulating (25%): " in said
