"""The benchmark runs, and its figures are right. Its times are not judged."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_quick_case_agrees_with_its_peer():
    command = [sys.executable, "-m", "experiments.benchmark", "--quick", "bootstrap"]
    ended = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True)
    row = next(line for line in ended.stdout.splitlines() if line.startswith("| jaxrisk |"))
    assert float(row.split("|")[4]) < 1e-9
    assert "| at least 50 |" in ended.stdout
