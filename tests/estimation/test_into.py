"""Fitted and averaged cells beside others in one model, and what its interval then leaves out."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxrisk as j
from jaxrisk.io.examples import example_text
from jaxrisk.model.estimation import fit_warnings
from tests.commands import app
from tests.surface import check_keys

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEDGER = "--amount amount --date date --event event --threshold 10000 --family lognormal"
FIT = f"fit ledger.csv {LEDGER} --cell cell"
AVERAGE = f"average ledger.csv industry.csv {LEDGER} --external-threshold 5e5"
THIN = "--where cell=conduct --where cell=internal_fraud"
OPTIONS = {"amount": "amount", "date": "date", "event": "event", "threshold": 10_000, "family": "lognormal"}
TYPED = """# Typed by hand.
format = 1
[cells.flood]  # From the survey.
frequency = { family = "poisson", mean = 0.1 }
severity = { family = "lognormal", mu = 15, sigma = 1 }
[cells.fire]
frequency = { family = "poisson", mean = 0.2 }
severity = { family = "lognormal", mu = 14, sigma = 1 }
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ledger.csv", "industry.csv"):
        Path(name).write_text(example_text(name))
    Path("model.toml").write_text(TYPED)


def run(line):
    return CliRunner().invoke(app, line.split())


def alone(cell, **options):
    options |= OPTIONS | {"where": {"cell": cell}, "start": 2015, "end": 2024}
    return j.average("ledger.csv", "industry.csv", external_threshold=5e5, **options)


def test_fits_one_after_another_make_the_model_of_one_fit():
    for cell in ("processing", "conduct"):
        assert run(f"{FIT} --where cell={cell} --into model.toml").exit_code == 0
    model = j.load_model("model.toml")
    whole = j.fit("ledger.csv", cell="cell", where={"cell": ["processing", "conduct"]}, **OPTIONS).model
    assert list(model.cells) == ["flood", "fire", "processing", "conduct"]
    assert all(model.cells[name] == cell for name, cell in whole.cells.items())
    assert model.covariance == whole.covariance
    assert all(comment in Path("model.toml").read_text() for comment in ("Typed by hand", "From the survey"))


def test_each_cell_is_averaged_as_it_would_be_alone():
    record = json.loads(run(f"{AVERAGE} --cell cell {THIN} --into model.toml --json").stdout)
    check_keys("average by cell", record)
    model = j.load_model("model.toml")
    errors = dict(zip(model.covariance.paths, model.covariance.standard_errors, strict=True))
    for cell in ("conduct", "internal_fraud"):
        own = alone(cell)
        assert record["cells"][cell]["estimate"] == pytest.approx(own.estimate)
        assert model.cells[cell] == own.model
        variance = own.variance_within["sigma"] + own.variance_between["sigma"]
        assert errors[f"cells.{cell}.severity.base.sigma"] == pytest.approx(variance**0.5)


def test_a_cell_without_external_losses_has_its_own_fit_and_the_model_says_so():
    with pytest.warns(UserWarning, match="cell 'processing': there are no external losses"):
        result = j.average("ledger.csv", "industry.csv", cell="cell", external_threshold=5e5, **OPTIONS)
    fitted = j.fit("ledger.csv", cell="cell", **OPTIONS).cells["processing"].severity.parameters
    assert result.cells["processing"].estimate == pytest.approx(fitted, rel=1e-6)
    assert any("cell 'processing': there are no" in text for _, text in fit_warnings(result.model))
    assert result.mixture is None
    assert result.to_frame().loc[("processing", "lognormal", "mu"), "estimate"] == pytest.approx(fitted["mu"])
    assert "conduct: external losses" in j.report(result)


def test_a_model_takes_the_mixture_of_one_cell_only():
    assert run(f"{AVERAGE} --cell cell --where cell=conduct --mixture --into model.toml").exit_code == 0
    model, before = j.load_model("model.toml"), Path("model.toml").read_text()
    assert model.causes["conduct_model"] == alone("conduct").mixture.causes["model"]
    assert model.covariance._estimation.between == "conduct_model"
    refused = run(f"{AVERAGE} --cell cell --where cell=internal_fraud --mixture --into model.toml")
    assert refused.exit_code == 2 and "of one cell only" in refused.stderr
    assert Path("model.toml").read_text() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --period quarter --into model.toml", "--into: its period is 'year'"),
        ("fit ledger.csv --amount amount --into model.toml", "--into: needs --date"),
        (f"{FIT} --into model.toml --report model.toml", "is the same file as --into"),
        (f"{FIT} --into model.toml --output new.toml --report model.toml", "is a file that was read"),
        (f"{FIT} --into missing.toml", "missing.toml"),
        (f"{FIT} --into clash.toml", "has a cell 'conduct' already"),
        (f"{AVERAGE} --cell cell --into clash.toml", "has a cell 'conduct' already"),
        (f"{AVERAGE} --cell cel", "Did you mean 'cell'"),
    ],
)
def test_a_refusal_writes_nothing(line, message):
    Path("clash.toml").write_text(TYPED.replace("fire", "conduct"))
    before = {file: file.read_text() for file in Path().iterdir()}
    result = run(line)
    assert result.exit_code == 2 and message in " ".join(result.stderr.split())
    assert {file: file.read_text() for file in Path().iterdir()} == before


def test_a_matrix_for_all_cells_keeps_to_its_own():
    Path("model.toml").write_text(
        TYPED + '[copula]\nfamily = "gaussian"\ncorrelations = [\n[1, 0.3],\n[0.3, 1]]\n'
    )
    result = run(f"{FIT} --where cell=conduct --into model.toml")
    assert "not in the model's copula" in result.stderr
    assert j.load_model("model.toml").copula == j.Copula(
        cells=["flood", "fire"], correlations=[[1, 0.3], [0.3, 1]]
    )


def test_the_interval_says_how_much_it_leaves_out():
    """Two cells of one normal loss each: the contributions are in proportion to their variances."""
    cells = {name: j.Cell(j.Fixed(1), j.Normal(0.0, sd)) for name, sd in (("known", 3.0), ("typed", 4.0))}
    model = j.Portfolio(cells, covariance=j.Covariance(["cells.known.severity.sd"], [[0.01]]))
    for allocation in (True, False):
        result = j.capital(model, allocation=allocation)
        assert result.uncertainty.cells_left_out == ("typed",)
        assert result.levels[0].value_at_risk_confidence.share_left_out == pytest.approx(16 / 25, rel=1e-4)
        assert "64.0% of the value at risk and 64.0% of the expected shortfall" in result.uncertainty.notes[0]
    j.save_model(model, "normal.toml")
    check_keys("capital with cells left out", json.loads(run("capital normal.toml --json").stdout))
    paths = ["cells.known.severity.sd", "cells.typed.severity.sd"]
    whole = j.capital(dataclasses.replace(model, covariance=j.Covariance(paths, 0.01 * np.eye(2))))
    assert whole.uncertainty.cells_left_out is None


@pytest.mark.parametrize("command", [FIT, f"{AVERAGE} --cell cell", AVERAGE])
def test_a_selection_that_shortens_the_window_is_pointed_out(command):
    lines = Path("ledger.csv").read_text().splitlines()
    kept = [line for line in lines if ",conduct," not in line or line.split(",")[1][:4] in ("2020", "2021")]
    Path("ledger.csv").write_text("\n".join(kept))
    short = run(f"{command} --where cell=conduct --output short.toml")
    assert "\nWindow: 2020-01-01 to 2021-12-31, 2 years (from the dates" in short.stdout
    assert "the whole table runs from 2015-01-01 to 2024-12-31" in short.stderr
    assert "Window: 2020-01-01" in Path("short.toml").read_text()
    assert any("whole table" in notice.text for notice in fit_warnings(j.load_model("short.toml")))
    stated = run(f"{command} --where cell=conduct --start 2015 --end 2024")
    assert stated.exit_code == 0 and "whole table" not in stated.stderr
