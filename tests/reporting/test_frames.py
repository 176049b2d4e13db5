"""Results as data frames, in a notebook and in the terminal."""

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.analysis.forecasting.results import PeriodForecast, ScenarioForecast
from jaxrisk.cli.terminal import show
from jaxrisk.presentation.capital import capital_view
from jaxrisk.presentation.posterior import posterior_view
from tests.commands import app


def test_frames_hold_the_results_figures(small):
    (figures,) = small.capital.levels
    assert small.capital.to_frame().loc[0.999, "value_at_risk"] == figures.value_at_risk
    assert small.capital.to_frame("cells")["expected_shortfall_contribution"].sum() == pytest.approx(5500)
    assert small.simulation.to_frame().loc[0.999, "value_at_risk_interval_upper"] == 4800
    assert small.simulation.to_frame("cells").empty
    assert small.sensitivity.to_frame()["effect"].to_dict() == small.sensitivity.effects
    assert small.posterior.to_frame().loc["economy", "normal"].to_dict() == {"before": 0.5, "after": 0.8}
    assert small.posterior.to_frame("counts").loc["fraud", "probability"].to_dict() == {1: 0.5, 2: 0.5}
    with pytest.raises(jaxrisk.InputError, match="Did you mean 'cells'"):
        small.capital.to_frame("cell")


def test_a_stress_and_a_forecast(small, parse):
    sides, path = (small.posterior.causes, small.posterior.priors), "causes.economy.probabilities.normal"
    stress = jaxrisk.Stress(0.999, 5000.0, 4000.0, 1e-8, 0.1, *sides, {path: 0.8}, {path: 0.5}, small.model)
    assert stress.to_frame("parameters").loc[path].to_dict() == {"original": 0.5, "stressed": 0.8}
    assert "5,000.00" in parse(stress._repr_html_()).text
    one, both = (
        PeriodForecast(2.0, 20.0, 0.1, 90.0, 99.0, 1e-8),
        PeriodForecast(4.0, 40.0, 0.01, 130.0, 140.0, 1e-8),
    )
    forecast = jaxrisk.Forecast(0.999, "exact", {"<b>": ScenarioForecast({"Q1": one, "Q2": one}, both)})
    assert (
        forecast.to_frame()["expected_loss"].sum() == forecast.to_frame("horizon").loc["<b>", "expected_loss"]
    )
    assert "Scenario <b>" in parse(forecast._repr_html_()).text


def test_names_stay_text_in_a_notebook(awkward, parse):
    for result in (awkward.capital, awkward.sensitivity, awkward.posterior):
        page = parse(result._repr_html_())
        assert "<script>alert(1)</script>" in page.text and "\x1b" not in page.text
        assert not {"script", "img"} & {tag for tag, _ in page.tags}


def test_a_batch_falls_back_on_its_repr(small):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), small.capital)
    assert batch._repr_html_() is None
    with pytest.raises(jaxrisk.InputError, match="batch"):
        batch.to_frame()


def test_names_stay_text_in_the_terminal(awkward, capsys):
    name = list(awkward.model.cells)[2]
    show(capital_view(awkward.capital, {name: name}, {}))
    show(posterior_view(awkward.posterior, {"above": 1.0}, {}, {}))
    printed = capsys.readouterr().out
    assert printed.count(r"[red]\x1b[31m\u202ered\nline") == 5 and not {"\x1b", "\u202e"} & set(printed)


def test_names_stay_text_in_an_error(awkward_model, tmp_path):
    jaxrisk.save_model(awkward_model, tmp_path / "model.toml")
    result = CliRunner().invoke(app, ["capital", str(tmp_path / "model.toml"), "--given", "z=z"])
    assert result.exit_code == 2
    assert r"[red]\x1b[31m\u202ered" in result.stderr and "\x1b" not in result.stderr
    assert all(line.startswith("  ") for line in result.stderr.splitlines()[1:])
