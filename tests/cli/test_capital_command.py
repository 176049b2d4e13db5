import json
import math

import pytest
from typer.testing import CliRunner

import jaxrisk.analysis.capital
from jaxrisk import Capital, NumericalError
from jaxrisk.analysis.allocation import CellFigures
from jaxrisk.analysis.results import Benefit, LevelFigures
from tests.commands import app
from tests.surface import check_keys


def run(*arguments):
    result = CliRunner().invoke(app, ["capital", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    return result


def test_contributions_add_up_and_give_the_benefit(reference_file):
    (found,) = json.loads(run(reference_file("three_cell_bank"), "--json").stdout)["levels"]
    assert list(found["cells"]) == ["fraud", "processing", "cyber"]
    for measure in ("value_at_risk", "expected_shortfall"):
        alone, parts = (
            sum(cell[key] for cell in found["cells"].values()) for key in (measure, f"{measure}_contribution")
        )
        assert parts == pytest.approx(found[measure], rel=1e-6)
        assert found["diversification_benefit"][measure] == pytest.approx(alone - found[measure], rel=1e-12)


def test_the_total_stands_without_an_allocation(reference_file, monkeypatch):
    def fail(*arguments, **options):
        raise NumericalError("No grid.")

    monkeypatch.setattr(jaxrisk.analysis.capital, "allocate", fail)
    skipped, failed = (run(reference_file("three_cell_bank"), *more) for more in (["--no-allocation"], []))
    assert skipped.stdout == failed.stdout and "41,308,100" in failed.stdout
    assert skipped.stderr == "" and "no allocation" in failed.stderr


def test_cells_are_ranked_and_odd_figures_are_words(reference_file, monkeypatch):
    cells = {
        "lost": CellFigures(2.0, 3.0, math.nan, math.nan),
        "small": CellFigures(0.01234, 0.02, -1e-9, 0.01),
        "[/b]": CellFigures(900.0, math.inf, 899.0, math.inf),
    }
    level = LevelFigures(0.999, 901.0, math.inf, 1e-8, None, None, cells, Benefit(1.01234, math.nan))
    monkeypatch.setattr(jaxrisk, "capital", lambda *_, **__: Capital(math.inf, math.inf, (level,), "year"))
    rows = [line.split() for line in run(reference_file("three_cell_bank")).stdout.splitlines()]
    assert [row for row in rows if row and row[0] in cells] == [
        ["[/b]", "900.000", "899.000", "99.8%", "infinite", "infinite"],
        ["small", "0.012", "0.000", "0.0%", "0.02000", "0.01000"],
        ["lost", "2.000", "undefined", "3.00000", "undefined"],
    ]


def test_a_simulation_has_a_bar_and_clean_json(reference_file):
    options = ["--method", "monte-carlo", "--years", "2e4", "--seed", 7, "--level", 0.99]
    result = run(reference_file("poisson_10_lognormal"), *options, "--json")
    found = json.loads(result.stdout)
    check_keys("capital by simulation", found)
    low, high = found["levels"][0]["value_at_risk_interval"]
    assert low < found["levels"][0]["value_at_risk"] < high
    assert (found["method"], found["simulation"]["years"], found["simulation"]["seed"]) == (
        "monte-carlo",
        20_000,
        7,
    )
    assert "95% interval" in run(reference_file("poisson_10_lognormal"), *options).stdout
