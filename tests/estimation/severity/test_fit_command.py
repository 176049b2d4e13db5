import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.notices import Kind
from tests.commands import app
from tests.surface import check_keys


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def table(tmp_path):
    amounts = stats.lognorm(1.5, scale=3000).rvs(400, random_state=3).round(2)
    columns = {"Loss": amounts, "Year": np.repeat(range(2016, 2021), 80), "Type": ["[b]fraud", "$_$"] * 200}
    pd.DataFrame(columns).to_csv(tmp_path / "losses.csv", index=False)
    return tmp_path / "losses.csv"


def fitting(table, *options):
    return run("fit", table, "--amount", "loss", "--threshold", 1000, "--family", "lognormal", *options)


def test_the_report_says_what_the_model_is_of(table, tmp_path):
    result = fitting(table, "--date", "year", "--cell", "type", "--output", tmp_path / "model.toml")
    assert result.exit_code == 0
    for words in (
        "at or above the threshold only",
        "2016-01-01 to 2020-12-31, 5 years",
        "[b]fraud: ",
        "left out",
    ):
        assert words in result.stdout
    assert list(jaxrisk.load_model(tmp_path / "model.toml").cells) == ["[b]fraud", "$_$"]
    assert "from the ground up" in fitting(table, "--ground-up").stdout


def test_the_model_file_keeps_each_warning_once(table, tmp_path):
    model = tmp_path / "model.toml"
    table.write_text("Losses of the firm\n" + table.read_text())
    result = fitting(table, "--date", "year", "--start", 2000, "--output", model)
    warned = [line.removeprefix("Warning: ") for line in result.stderr.splitlines() if "Warning" in line]
    of_reader, *of_fit = warned
    assert of_fit and all(model.read_text().count(message) == 1 for message in warned)
    assert f"# Warning: {of_reader}" in model.read_text().splitlines()
    estimation = jaxrisk.load_model(model).covariance._estimation
    assert estimation.caveats[1:] == tuple((Kind.FIT, message) for message in of_fit)
    assert [text for _, text in fit_warnings(jaxrisk.load_model(model))] == [
        f"From the model's fit: {message}" for message in of_fit
    ]


def test_json(table):
    record = json.loads(fitting(table, "--json").stdout, parse_constant=pytest.fail)
    check_keys("fit", record)
    cell = record["cells"]["all"]
    assert list(cell["severity"])[:4] == ["family", "parameters", "standard_errors", "log_likelihood"]
    assert (cell["frequency"], cell["losses"] + cell["below_threshold"]) == (None, 400)


@pytest.mark.slow
def test_the_ranking_gives_the_capital_of_the_model_file(table, tmp_path):
    model = tmp_path / "model.toml"
    result = fitting(table, "--family", "pareto", "--date", "year", "--output", model, "--json")
    check_keys("fit with a ranking", json.loads(result.stdout))
    best, other = json.loads(result.stdout)["cells"]["all"]["ranking"]
    (figures,) = json.loads(run("capital", model, "--json").stdout)["levels"]
    assert best["value_at_risk"] == pytest.approx(figures["value_at_risk"], rel=1e-4)
    assert other["value_at_risk"] > best["value_at_risk"]


def test_failures_have_a_status_and_spare_the_table(table, tmp_path):
    before = table.read_bytes()
    for options, words in (
        (("--date", "year", "--output", table), "--output"),
        (("--output", tmp_path / "model.toml"), "needs --date"),
        (("--limit", "10,000"), "--limit: '10,000' is neither a column nor a plain number"),
        (("--date", "year", "--count-family", "nb"), "--count-family"),
    ):
        result = fitting(table, *options)
        assert (result.exit_code, result.stdout) == (2, "")
        assert words in result.stderr
    assert table.read_bytes() == before
    table.write_text("loss\n1100\n1200\n1300\n1500\n2000\n100000\n")
    result = fitting(table)
    assert result.exit_code == 3
    assert "Pareto with shape 0.960957" in result.stderr


@pytest.mark.slow
def test_plots_are_written(table, tmp_path):
    assert fitting(table, "--cell", "type", "--plots", tmp_path / "fit.png").exit_code == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_plots_show_the_data_and_the_fit(fit):
    amounts = np.arange(1.0, 11)
    result = fit(amounts, threshold=1, family="exponential")
    shares = (10.5 - amounts) / 10
    qq, tail, excess = Figure().subplots(3)
    assert jaxrisk.plot_severity_qq(result, ax=qq).lines[1].get_xdata() == pytest.approx(
        1 - 4.5 * np.log(shares)
    )
    assert jaxrisk.plot_tail(result, ax=tail).lines[0].get_ydata() == pytest.approx(shares)
    data, fitted = jaxrisk.plot_mean_excess(result, ax=excess).lines
    assert data.get_ydata() == pytest.approx([5, 4.5, 4, 3.5, 3, 2.5])
    assert fitted.get_ydata()[0] == pytest.approx(4.5 * (1 - np.exp(-2)), rel=1e-5)
