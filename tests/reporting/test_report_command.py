"""`jaxrisk report`, `--report` and `jaxrisk.report`, as a user runs them."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.analysis import review
from tests.commands import app
from tests.surface import check_keys

REFERENCE = Path(__file__).parents[1] / "reference"
SYNTHETIC = Path(__file__).parents[2] / "models" / "synthetic"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def digest(file):
    return hashlib.sha256(file.read_bytes()).hexdigest()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def text(file, parse):
    return lambda: parse(file.read_text(encoding="utf-8")).text


def test_one_cell_without_causes_or_a_mean(reference_file, file, text):
    model = reference_file("poisson_10_pareto_tail")
    result = run("report", model, "--output", file, "--json")
    found = json.loads(result.stdout, parse_constant=pytest.fail)
    check_keys("report", found)
    assert (result.exit_code, found["cross_check"], found["warnings"]) == (0, "agrees", [])
    for words in ("10,081.1", "The mean is infinite.", "has no causes", "has one cell", digest(model)):
        assert words in text()
    assert model.read_text() in text()


def test_bad_input_is_refused_before_any_work(reference_file, tmp_path, file):
    model = tmp_path / "model.toml"
    model.write_bytes(original := reference_file("three_cell_bank").read_bytes())
    table = ["--amount", "amount", "--date", "date"]
    for arguments, words in (
        (["report", model, "--output", model], "is a file that was read"),
        (["report", model, "--output", tmp_path / "no" / "x.html"], "folder that exists"),
        (["report", model, "--output", file, "--level", 99.9], "--level: "),
        (["report", model, "--output", file, "--years", 0], "at least 1"),
        (["report", model, "--output", file, "--interval", "bootstrap"], "needs the covariance"),
        (["fit", model, *table, "--report", model], "--report: is a file that was read"),
        (["regress", model, "--output", file, "--report", file], "--report: is the same file as --output"),
        (["average", model, model, *table, "--report", tmp_path], "cannot be written: it is a folder"),
    ):
        result = run(*arguments)
        assert result.exit_code == 2 and words in result.stderr
    for call, words in (
        (lambda: jaxrisk.report(model, model), "the model's own file"),
        (lambda: jaxrisk.report(model, level=0.99), "Did you mean 'levels'"),
        (lambda: jaxrisk.report(3), "must be a model"),
    ):
        with pytest.raises(jaxrisk.InputError, match=words):
            call()
    assert model.read_bytes() == original and not file.exists()


def test_without_a_capital_figure_the_report_is_written_and_the_status_is_3(
    reference_file, file, text, monkeypatch
):
    def refuse(*arguments, **options):
        raise jaxrisk.NumericalError("no grid serves this model.")

    monkeypatch.setattr(review, "capital", refuse)
    result = run("report", reference_file("three_cell_bank"), "--output", file)
    assert (result.exit_code, result.stdout) == (3, "")
    assert (
        "No capital figure was found. No grid serves this model." in text() and "Network of causes" in text()
    )


@pytest.mark.slow
def test_a_bank_has_every_section(reference_file, file, parse):
    page = jaxrisk.report(reference_file("three_cell_bank"), file)
    assert file.read_text(encoding="utf-8") == page and "srcdoc" in page._repr_html_()
    found = parse(page)
    assert [tag for tag, _ in found.tags].count("svg") == 5
    assert "41,308,100" in found.text and "The simulation agrees." in found.text
    assert "Not computed" not in found.text and "Not drawn" not in found.text


@pytest.mark.slow
def test_a_fit_with_awkward_names_and_a_warning(tmp_path, file, text):
    table, model, names = (
        tmp_path / "losses.csv",
        tmp_path / "model.toml",
        [r"<b>$5 $\frac{ 東京", "[red]\x1b[31m"],
    )
    losses = pd.read_csv(SYNTHETIC / "events.csv").query("date > '2015-09'")
    losses.assign(kind=[names[row % 2] for row in range(len(losses))]).to_csv(table, index=False)
    columns = ["--amount", "amount", "--date", "date", "--cell", "kind", "--family", "lognormal"]
    result = run("fit", table, *columns, "--output", model, "--report", file, "--plots", tmp_path / "fit.png")
    assert result.exit_code == 0 and "\x1b" not in result.output and "Glyph" not in result.output
    (warning,) = (line.removeprefix("Warning: ") for line in result.stderr.splitlines() if "Warning" in line)
    for words in (warning, names[0], r"[red]\x1b[31m", digest(table), digest(model)):
        assert words in text()
    with pytest.warns(UserWarning) as given:
        fit = jaxrisk.fit(table, amount="amount", date="date", family="lognormal")
    assert f"{len(given)} warnings" in jaxrisk.report(fit) and "<table" in fit._repr_html_()
    assert fit.to_frame().loc[("all", "frequency", "mean"), "estimate"] == pytest.approx(len(losses) / 10)


@pytest.mark.slow
def test_a_fitted_model_has_the_interval_that_capital_gives(tmp_path, file, text):
    model, columns = tmp_path / "model.toml", ["--amount", "amount", "--date", "date"]
    run("fit", SYNTHETIC / "events.csv", *columns, "--family", "lognormal", "--output", model)
    assert run("report", model, "--output", file, "--confidence", 0.9, "--years", 1e5).exit_code == 0
    interval = jaxrisk.capital(jaxrisk.load_model(model), confidence=0.9).levels[0].value_at_risk_confidence
    ends = " to ".join(f"{float(f'{end:.4g}'):,.0f}" for end in (interval.lower, interval.upper))
    assert "90% statistical interval" in text() and ends in text()
    assert f"{interval.shares['cells.all.severity.sigma']:.1%}" in text()


@pytest.mark.slow
def test_a_regression(tmp_path, file, text):
    table = jaxrisk.by_period(
        SYNTHETIC / "events.csv",
        date="date",
        amount="amount",
        period="quarter",
        covariates=SYNTHETIC / "macro.csv",
    )
    fit = jaxrisk.regress(table, frequency="count ~ unemployment")
    jaxrisk.report(fit, file, backtest=4)
    assert all(words in text() for words in ("Likelihood-ratio test", "Counts, Q-Q plot", "Backtest"))
    assert list(fit.to_frame()["estimate"]) == list(fit.parameters) and "unemployment" in fit._repr_html_()
    table.to_csv(tmp_path / "table.csv", index=False)
    run(
        "regress",
        tmp_path / "table.csv",
        "--frequency",
        "count ~ unemployment",
        "--no-diagnostics",
        "--report",
        file,
    )
    assert "Diagnostics were turned off." in text() and f"{fit.aic:,.3f}" in text()


@pytest.mark.slow
def test_an_average_keeps_its_warnings(file, text):
    tables = [REFERENCE / f"averaging_{name}.csv" for name in ("internal", "external")]
    assert (
        run("average", *tables, "--amount", "loss", "--weights", "likelihood", "--report", file).exit_code
        == 0
    )
    assert "1 warning" in text() and "725.754" in text()
    with pytest.warns(UserWarning, match="currency unit"):
        result = jaxrisk.average(*tables, amount="loss", weights="likelihood")
    assert "1 warning" in jaxrisk.report(result) and "All pooled" in result._repr_html_()
    assert list(result.to_frame("inclusion")["inclusion"]) == list(result.inclusion)
    assert result.to_frame().loc[("lognormal", "mu"), "estimate"] == result.estimate["mu"]
