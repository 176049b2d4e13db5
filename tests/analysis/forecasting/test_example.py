"""The synthetic example is what its generator writes, and runs from events to a forecast."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from experiments.synthetic_losses import tables
from tests.commands import app

FOLDER = Path(__file__).parents[3] / "models" / "synthetic"
REGRESS = [
    *("regress", str(FOLDER / "events.csv"), "--date", "date", "--amount", "amount", "--no-diagnostics"),
    *("--frequency", "count ~ lag(unemployment)", "--severity", "total ~ log(volatility)"),
]


def test_the_generator_writes_the_tables_that_are_shipped():
    for name, table in tables().items():
        assert (FOLDER / f"{name}.csv").read_text() == table.to_csv(index=False, lineterminator="\n")


def test_a_fit_is_not_written_over_its_data(tmp_path):
    macro = tmp_path / "macro.csv"
    macro.write_text((FOLDER / "macro.csv").read_text())
    result = CliRunner().invoke(app, [*REGRESS, "--covariates", str(macro), "--output", str(macro)])
    assert result.exit_code == 2 and "is a file that was read" in result.stderr


@pytest.mark.slow
def test_from_events_to_a_forecast(tmp_path):
    file, macro = str(tmp_path / "fit.toml"), str(FOLDER / "macro.csv")
    assert CliRunner().invoke(app, [*REGRESS, "--covariates", macro, "--output", file]).exit_code == 0
    fit = jaxrisk.load_fit(file)
    errors = np.sqrt(np.diag(fit.covariance))
    assert np.all(np.abs(fit.parameters - [1.2, 0.15, 8.5, 0.7, 1 / 0.8]) < 3 * errors)
    command = ["forecast", file, str(FOLDER / "scenarios.csv"), "--no-derivatives", "--json"]
    first = json.loads(CliRunner().invoke(app, command).stdout)["scenarios"]["severely adverse"]["periods"][0]
    last = pd.read_csv(macro).unemployment.iloc[-1]
    assert first["expected_count"] == pytest.approx(np.exp(fit.parameters[:2] @ [1, last]), rel=1e-12)


@pytest.mark.slow
def test_regress_writes_the_model_that_embed_makes_of_its_fit(tmp_path):
    fit, model, economy = tmp_path / "fit.toml", tmp_path / "model.toml", FOLDER / "economy.toml"
    options = ["--model", economy, "--hold", "unemployment=6", "--hold", "volatility=20", "--cell", "fraud"]
    files = ["--covariates", FOLDER / "macro.csv", "--output", fit, "--output-model", model]
    assert CliRunner().invoke(app, [*REGRESS, *map(str, files + options)]).exit_code == 0
    saved, written = jaxrisk.load_fit(fit), jaxrisk.load_model(model)
    expected = jaxrisk.embed(saved, hold={"unemployment": 6, "volatility": 20}, cell="fraud")
    assert (written.cells, written.period) == (expected.cells, "quarter")
    assert written.cells["fraud"].frequency.mean == pytest.approx(np.exp(saved.parameters[:2] @ [1, 6]))
