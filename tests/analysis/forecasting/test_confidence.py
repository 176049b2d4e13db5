"""The intervals of a forecast, its picture and its report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxrisk
from tests.commands import app

FOLDER = Path(__file__).parents[3] / "models" / "synthetic"
SCENARIOS = pd.read_csv(FOLDER / "scenarios.csv")


@pytest.fixture(scope="module")
def fit():
    return jaxrisk.regress(
        FOLDER / "events.csv",
        frequency="count ~ unemployment",
        severity="total ~ log(volatility)",
        date="date",
        amount="amount",
        covariates=FOLDER / "macro.csv",
    )


@pytest.fixture(scope="module")
def result(fit):
    return jaxrisk.forecast(fit, SCENARIOS, periods=2, confidence=0.9)


def test_a_periods_expected_loss_has_the_interval_of_its_two_linear_predictors(fit, result):
    row, size = SCENARIOS.iloc[0], fit.severity.observations
    counts, losses = np.array([1, row.unemployment]), np.array([1, np.log(row.volatility), 0])
    variances = counts @ fit.frequency.covariance @ counts, losses @ fit.severity.covariance @ losses
    quantiles = stats.norm.ppf(0.95), stats.t.ppf(0.95, size - 2) * (size / (size - 2)) ** 0.5
    reach = np.sqrt(np.square(quantiles) @ variances)
    found = result.scenarios[row.scenario].periods[row.iloc[1]]
    interval = found.expected_loss_confidence
    assert [interval.lower, interval.upper] == pytest.approx(found.expected_loss * np.exp([-reach, reach]))


@pytest.mark.parametrize("figure", ["expected_loss", "value_at_risk", "expected_shortfall"])
def test_a_horizons_standard_error_is_that_of_differences(fit, result, figure):
    name, steps = SCENARIOS.scenario[0], 1e-2 * np.linalg.cholesky(fit.covariance).T

    def at(values):
        moved = fit._replaced(
            frequency=fit.frequency._replaced(coefficients=values[:2]),
            severity=fit.severity._replaced(coefficients=values[2:4], dispersion=values[4]),
            data=None,
        )
        return getattr(
            jaxrisk.forecast(moved, SCENARIOS[:2], derivatives=False).scenarios[name].horizon, figure
        )

    slopes = [(at(fit.parameters + step) - at(fit.parameters - step)) / 2e-2 for step in steps]
    interval = getattr(result.scenarios[name].horizon, f"{figure}_confidence")
    assert interval.standard_error == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


def test_the_picture_has_the_history_and_a_band_for_each_scenario(fit, result):
    ax = jaxrisk.plot_forecast(result)
    assert ax.lines[0].get_ydata().tolist() == fit.fitted()["total"].dropna().tolist()
    assert len(ax.collections) == len(result.scenarios)
    for band, scenario in zip(ax.collections, result.scenarios.values(), strict=True):
        highest = max(one.expected_loss_confidence.upper for one in scenario.periods.values())
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(highest)


def test_the_command_writes_the_picture_and_the_report_from_a_saved_fit(fit, result, tmp_path):
    jaxrisk.save_fit(fit, tmp_path / "fit.toml")
    assert jaxrisk.load_fit(tmp_path / "fit.toml")._past == fit._past
    files = [str(tmp_path / "fit.toml"), str(FOLDER / "scenarios.csv")]
    outputs = ["--plots", str(tmp_path / "paths.svg"), "--report", str(tmp_path / "report.html")]
    ran = CliRunner().invoke(
        app, ["forecast", *files, "--periods", "2", "--confidence", "0.9", *outputs, "--json"]
    )
    name, scenario = next(iter(result.scenarios.items()))
    printed = json.loads(ran.stdout)["scenarios"][name]["horizon"]["value_at_risk_confidence"]
    assert printed["upper"] == pytest.approx(scenario.horizon.value_at_risk_confidence.upper)
    assert "<svg" in (tmp_path / "paths.svg").read_text()
    assert all(text in (tmp_path / "report.html").read_text() for text in ("90% confidence", name, "<svg"))


@pytest.mark.parametrize(
    ("periods", "message"), [(0, "1 or more"), (1.5, "whole number"), (10, "has only 9")]
)
def test_a_horizon_that_the_scenarios_lack_is_refused(fit, periods, message):
    with pytest.raises(jaxrisk.InputError, match=f"periods: .*{message}"):
        jaxrisk.forecast(fit, SCENARIOS, periods=periods)


def test_near_an_infinite_mean_the_interval_is_close_to_that_of_the_profile_likelihood():
    quarters = [f"{1980 + at // 4}Q{at % 4 + 1}" for at in range(160)]
    excess = stats.genpareto.ppf((np.arange(480) + 0.5) / 480, 0.75, scale=100)
    events = pd.DataFrame({"date": quarters * 3, "loss": 10 + np.random.default_rng(0).permutation(excess)})
    options = {"family": "generalized_pareto", "threshold": 10, "date": "date", "amount": "loss"}
    fit = jaxrisk.regress(events, frequency="count ~ 1", severity="total ~ 1", **options)
    found = jaxrisk.forecast(fit, pd.DataFrame({"period": ["2020Q1"]}), rtol=1e-3).scenarios["all"].horizon

    shape, scale = np.meshgrid(np.linspace(0.5, 0.999, 200), np.linspace(70, 140, 80))
    gain = stats.genpareto.logpdf(excess[:, None, None], shape, scale=scale).sum(axis=0)
    rate = np.linspace(2.6, 3.4, 41)[:, None, None]
    gain = gain + stats.poisson.logpmf(480, 160 * rate)
    means = (rate * (10 + scale / (1 - shape)))[gain > gain.max() - stats.chi2.ppf(0.95, 1) / 2]
    interval = found.expected_loss_confidence
    assert means.max() > 2 * found.expected_loss
    assert [interval.lower, interval.upper] == pytest.approx([means.min(), means.max()], rel=0.2)
