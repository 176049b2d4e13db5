"""`jaxrisk average`, as a user runs it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk.estimation.averaging.data import Source, combine
from jaxrisk.notices import Kind
from tests.commands import app
from tests.surface import check_keys

REFERENCE = Path(__file__).parents[2] / "reference"
OURS, THEIRS = (str(REFERENCE / f"averaging_{name}.csv") for name in ("internal", "external"))


def run(*options, ours=OURS, theirs=THEIRS):
    return CliRunner().invoke(
        app, ["average", str(ours), str(theirs), "--amount", "loss", *map(str, options)]
    )


def test_json_and_the_warning_about_the_unit():
    result = run("--weights", "likelihood", "--prior", "flat", "--json")
    check_keys("average", json.loads(result.stdout))
    expected = json.loads((REFERENCE / "averaging.json").read_text())["weights=likelihood prior=flat"]
    for key, figures in expected.items():
        assert json.loads(result.stdout)[key] == pytest.approx(figures, abs=1e-8)
    assert "currency unit" in result.stderr


def test_the_report_of_a_sample_over_families():
    result = run("--method", "sample", "--draws", 2048, "--family", "lognormal", "--family", "exponential")
    for words in ("Internal only", "All pooled", "Mixture over models", "Monte Carlo error", "R-hat"):
        assert words in result.stdout


def test_the_json_of_a_sample():
    check_keys("average by sampling", json.loads(run("--method", "sample", "--draws", 2048, "--json").stdout))


def test_a_table_without_rows(tmp_path):
    (tmp_path / "none.csv").write_text("loss\n")
    result = run(theirs=tmp_path / "none.csv")
    assert result.exit_code == 2
    assert "none.csv: has no rows" in result.stderr


def test_bad_input_names_its_place_and_spares_the_tables(tmp_path):
    file = tmp_path / "theirs.csv"
    file.write_text("loss\n4\n-2\n")
    for options, words in (
        ((), "theirs.csv, line 3"),
        (("--frequency", 3, "--output", file), "is a file that was read"),
        (("--output", tmp_path / "model.toml"), "needs --frequency or --date"),
    ):
        result = run(*options, theirs=file)
        assert result.exit_code == 2
        assert words in result.stderr
    assert file.read_text() == "loss\n4\n-2\n"


@pytest.mark.slow
def test_the_model_files_give_the_capital_that_was_shown(tmp_path):
    ours, model = tmp_path / "ours.csv", tmp_path / "model.toml"
    amounts = Path(OURS).read_text().split()[1:]
    ours.write_text("day,loss\n" + "".join(f"{2020 + i % 3}-06-15,{x}\n" for i, x in enumerate(amounts)))
    for name, flags in (("averaged", ()), ("mixture", ("--mixture",))):
        result = run("--date", "day", "--threshold", 0.001, "--output", model, "--json", *flags, ours=ours)
        record = json.loads(result.stdout)
        check_keys("average with a frequency", record)
        assert record["frequency"]["parameters"] == {"mean": 10.0}
        capital = jaxrisk.aggregate(jaxrisk.load_model(model), levels=[0.999]).value_at_risk(0.999)
        assert capital == pytest.approx(record["comparison"][name]["value_at_risk"], rel=1e-5)


@pytest.mark.slow
def test_both_models_carry_the_warnings_which_include_those_about_the_counts():
    ours = pd.read_csv(OURS).assign(year=[2020] * 27 + [2021, 2022, 2022])
    with pytest.warns(UserWarning, match="variance of a Poisson") as given:
        result = jaxrisk.average(ours, THEIRS, amount="loss", date="year", threshold=0.001)
    for model in (result.model, result.mixture):
        caveats = model.covariance._estimation.caveats
        assert all((Kind.FIT, str(warning.message)) in caveats for warning in given)
    assert "variance of a Poisson" in jaxrisk.report(result).partition("</section>")[0]


def test_a_forgotten_threshold_is_noticed_in_either_source():
    packed = 1000 / np.linspace(0.01, 1, 60)
    for flag, name in (("`threshold`", "internal"), ("`external_threshold`", "external")):
        amounts = {"internal": packed[:9], "external": packed[:9], name: packed}
        sources = [Source(values, kind, None, None, "") for kind, values in amounts.items()]
        with pytest.warns(UserWarning, match=f"the {name} losses begin abruptly at 1,000.* that {flag}:"):
            combine(*sources, [])
