"""What the residuals say against a fit reaches its file, its forecasts, and the capital of its cell."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import AccuracyWarning
from jaxrisk.estimation.regression.diagnostics import SIDES, misfits
from jaxrisk.notices import Kind
from tests.commands import app

WIDE = "The counts vary more than the fit allows, so it understates risk. Try negative_binomial."
RANDOM = np.random.default_rng(0)
COUNTS = {
    "poisson": RANDOM.poisson(20, 60),
    "wide": RANDOM.negative_binomial(5, 0.2, 60),  # Five times the variance.
    "serial": np.sort(RANDOM.poisson(20, 60)),
}


def warnings_of(fit):
    return tuple(notice.text for notice in fit._diagnostics)


def counted(kind):
    return jaxrisk.regress(pd.DataFrame({"n": COUNTS[kind]}), frequency="n ~ 1", period="year")


@pytest.fixture(scope="module")
def wide(make_fit):
    """Its severity is from another fit, and so has no rows in its data."""
    return dataclasses.replace(counted("wide"), severity=make_fit().severity)


def test_only_a_misfit_earns_a_warning():
    assert warnings_of(counted("poisson")) == ()
    assert warnings_of(counted("wide")) == (WIDE,)
    (serial,) = warnings_of(counted("serial"))
    assert "follow those of nearby rows" in serial


def test_a_file_holds_each_warning_once(wide, tmp_path):
    for _ in range(2):
        jaxrisk.save_fit(wide, tmp_path / "fit.toml")
        wide = jaxrisk.load_fit(tmp_path / "fit.toml")
        assert wide.notes == warnings_of(wide) == (WIDE,)


def test_a_file_gives_back_every_kind_of_warning_and_no_plain_note(make_fit, tmp_path):
    texts = [text for name in SIDES for text in misfits(name, "poisson", 60, 2.0, 0.0)]
    texts += ["These totals do not decide the number of losses: ...", "No total is 0, so ..."]
    jaxrisk.save_fit(make_fit()._replaced(notes=("The dispersion is 0", *texts)), tmp_path / "fit.toml")
    assert warnings_of(jaxrisk.load_fit(tmp_path / "fit.toml")) == tuple(texts)
    assert len(texts) == 6


def test_the_command_warns_beside_json_and_saves_the_warning_without_diagnostics(tmp_path):
    pd.DataFrame({"n": COUNTS["wide"]}).to_csv(table := tmp_path / "counts.csv", index=False)
    command = ["regress", str(table), "--frequency", "n ~ 1"]
    assert CliRunner().invoke(app, [*command, "--json"]).stderr == f"Warning: {WIDE}\n"
    CliRunner().invoke(app, [*command, "--no-diagnostics", "--output", str(tmp_path / "fit.toml")])
    assert jaxrisk.load_fit(tmp_path / "fit.toml").notes == (WIDE,)


@pytest.mark.slow
def test_a_forecast_repeats_it(wide):
    with pytest.warns(AccuracyWarning, match=WIDE):
        jaxrisk.forecast(wide, pd.DataFrame({"index": [4.0]}), derivatives=False)


@pytest.fixture
def model_file(wide, tmp_path):
    with pytest.warns(AccuracyWarning, match=WIDE):
        jaxrisk.save_model(jaxrisk.embed(wide, hold={"index": 4}, cell="fraud"), tmp_path / "model.toml")
    return tmp_path / "model.toml"


def test_a_model_keeps_it_when_another_cell_is_added(wide, model_file):
    sound = dataclasses.replace(counted("poisson"), severity=wide.severity)
    both = jaxrisk.embed(sound, jaxrisk.load_model(model_file), hold={"index": 4}, cell="other")
    assert both.covariance._estimation.caveats == ((Kind.PREDICTION, f"Of the cell 'fraud': {WIDE}"),)


@pytest.mark.slow
def test_capital_repeats_it(model_file):
    record = json.loads(CliRunner().invoke(app, ["capital", str(model_file), "--json"]).stdout)
    assert f"Of the cell 'fraud': {WIDE}" in record["uncertainty"]["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "times"),
    [
        ("capital", 0),
        ("capital --interval none", 1),
        ("capital --method monte-carlo --years 1e5", 1),
        ("sensitivity", 1),
        ("deconvolve --above 1", 1),
        ("report --interval none --years 1e5 --output {folder}/report.html", 1),
    ],
)
def test_it_is_a_warning_where_no_interval_has_it(model_file, command, times):
    arguments = command.format(folder=model_file.parent).split()
    result = CliRunner().invoke(app, [*arguments, str(model_file), "--json"])
    assert result.exit_code == 0
    assert result.stderr.count(f"Warning: Of the cell 'fraud': {WIDE}") == times
