"""Past a limit the refusal is quick and names a remedy. What is large, but below it, is read."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from jaxrisk import limits
from jaxrisk.io.reading import parse_model

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on a process")


@pytest.mark.slow
def test_each_refusal_comes_within_a_cap_on_memory_and_time(tmp_path):
    from tests.io import oversized

    done = subprocess.run([sys.executable, oversized.__file__], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refusals = dict(map(json.loads, done.stdout.splitlines()))
    for name, (_, remedy) in oversized.CASES.items():
        assert remedy in refusals.get(name, ""), name


@pytest.mark.slow
def test_a_long_chain_with_many_cells_is_read():
    text = 'format = 1\n[causes.0]\nstates = ["a", "b"]\nprobabilities = [0.5, 0.5]\n'
    for at in range(1, 1100):
        text += f'[causes.{at}]\nstates = ["a", "b"]\nparents = ["{at - 1}"]\n'
        text += "when.a = [1, 0]\nwhen.b = [0, 1]\n"
    for at in range(5000):
        text += f'[cells.{at}]\nseverity = {{ family = "exponential", mean = 1 }}\n'
        text += f'frequency.parents = ["{at % 1100}"]\n'
        text += "".join(f'frequency.when.{state} = {{ family = "fixed", count = 1 }}\n' for state in "ab")
    model = parse_model(text)
    assert (len(model.causes), len(model.cells)) == (1100, 5000)


def test_deep_wrappers_are_read():
    from tests.io.oversized import nested

    severity = parse_model(nested(400)).cells["a"].severity
    for _ in range(400):
        severity = severity.base
    assert severity.family == "exponential"


def test_the_page_gives_every_limit():
    rows = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8").splitlines()
    for name in filter(str.isupper, vars(limits)):
        value = getattr(limits, name)
        shown = f"{value // 2**20:,} MiB" if name.endswith(("BYTES", "MEMORY")) else f"{value:,}"
        assert any(f"`{name}`" in row and f"| {shown} " in row for row in rows), name
