"""Imports beside what a model has already."""

from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk as j
from jaxrisk.model.estimation import fit_warnings
from tests.commands import app

FITTED = """# Warning: a note that only this comment holds.
format = 1

[cells.fraud]  # Fitted in March.
frequency = { family = "poisson", mean = 10 }
severity = { family = "lognormal", mu = 1, sigma = 1 }

[covers.policy]
cells = ["fraud"]
limit = 5

[[covariance]]
paths = ["cells.fraud.severity.mu", "cells.fraud.severity.sigma"]
standard_errors = [0.1, 0.07]
correlations = [[1, -0.3], [-0.3, 1]]

[estimation]
caveats = ["Warning of the fit: the tail is too light."]
cells.fraud = { losses = 100, periods = 10.0 }
"""
CELLS = """format = 1
period = "quarter"
[cells.outage]
severity = { family = "exponential", mean = 2 }
frequency.parents = ["power"]
frequency.when.up = { family = "poisson", mean = 1 }
frequency.when.down = { family = "poisson", mean = 5 }
"""
EVENTS = "import events events.csv --rate rate --amount loss"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text("rate,loss\n0.5,10\n0.25,70\n")
    Path("power.bif").write_text(
        "variable power { type discrete [2] { up, down }; } probability (power) { table 0.75, 0.25; }"
    )
    Path("model.toml").write_text(FITTED)
    Path("cells.toml").write_text(CELLS)


def run(line):
    return CliRunner().invoke(app, line.split())


def test_a_file_keeps_its_covariance_warnings_covers_and_comments():
    before = j.load_model("model.toml")
    assert run(f"{EVENTS} --into model.toml --output new.toml").exit_code == 0
    assert Path("model.toml").read_text() == FITTED
    assert run(f"{EVENTS} --into model.toml").exit_code == 0
    text = Path("model.toml").read_text()
    assert text == Path("new.toml").read_text() and all(line in text for line in FITTED.splitlines())
    in_python = (j.import_events("events.csv", rate="rate", amount="loss", into=before).model,)
    for after in (j.load_model("model.toml"), *in_python):
        assert list(after.cells) == ["fraud", "events"] and after.cells["fraud"] == before.cells["fraud"]
        assert after.covariance == before.covariance and after.covers == before.covers
        assert [text for _, text in fit_warnings(after)] == ["From the model's fit: the tail is too light."]


def test_cells_may_name_the_causes_of_a_network_already():
    assert run("import network power.bif --into cells.toml --output whole.toml").exit_code == 0
    model = j.load_model("whole.toml")
    assert model == j.import_network("power.bif", into="cells.toml").model and model.period == "quarter"
    assert model.causes["power"] == j.Cause(["up", "down"], [0.75, 0.25])
    assert j.import_network("power.bif", into=j.load_model("model.toml")).model.covariance is not None


def test_cells_can_follow_a_network_that_stood_alone():
    assert run("import network power.bif --output new.toml").exit_code == 0
    assert run(f"{EVENTS} --into new.toml").exit_code == 0
    model = j.load_model("new.toml")
    assert (list(model.causes), list(model.cells)) == (["power"], ["events"])


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (FITTED, f"{EVENTS} --cell fraud", "model.toml: has a cell 'fraud' already"),
        (FITTED.replace("format = 1", 'format = 1\nperiod = "month"'), EVENTS, "its period is 'month'"),
        (
            FITTED + '[causes.power]\nstates = ["on"]\nprobabilities = [1]',
            "import network power.bif",
            "a cause 'power'",
        ),
        (CELLS.replace(".down", ".off"), "import network power.bif", "has no state 'off'"),
        ("format = 1\ncells = {}", EVENTS, "model.toml: has its cells, causes or covariances between"),
        (FITTED, f"{EVENTS} --output events.csv", "--output: is a file that was read"),
    ],
    ids=["cell", "period", "cause", "state", "braces", "input"],
)
def test_a_clash_is_refused_and_nothing_is_written(text, line, words):
    Path("model.toml").write_text(text)
    result = run(f"{line} --into model.toml")
    assert result.exit_code == 2 and words in result.stderr
    assert Path("model.toml").read_text() == text


def test_a_cover_of_all_cells_is_pointed_out():
    model = j.Portfolio({"a": j.Cell(j.Poisson(1), j.Exponential(1))}, covers={"policy": j.Cover(limit=5)})
    with pytest.warns(UserWarning, match="'policy' names no cells, so it applies to the new ones too"):
        j.import_events(pd.DataFrame({"r": [1], "x": [2]}), rate="r", amount="x", into=model)
