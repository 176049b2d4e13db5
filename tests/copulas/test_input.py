"""Copulas in model files and from tables, and what is refused."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Copula, Cover, InputError, Portfolio
from tests.commands import app
from tests.copulas.models import CAUSED, CELLS, CONTROLS, MATRIX, RARE, joined
from tests.surface import check_keys

# Higham's example, and the nearest correlation matrix as he gives it.
INVALID = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
NEAREST = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]


@pytest.mark.parametrize(
    ("dependence", "paths"),
    [
        ({"correlation": 0.2, "degrees": 4}, ["degrees_of_freedom", "correlation"]),
        ({"loadings": [0.5, -0.2], "members": ["errors", "fraud"]}, ["loadings.errors", "loadings.fraud"]),
        (
            {"correlations": MATRIX, "seed": 7},
            [f"correlations.{pair}" for pair in ("fraud.cyber", "fraud.errors", "cyber.errors")],
        ),
    ],
)
def test_a_copula_has_paths_and_survives_its_file(dependence, paths, tmp_path):
    jaxrisk.save_model(model := joined(**dependence), tmp_path / "model.toml")
    assert jaxrisk.load_model(tmp_path / "model.toml") == model == dataclasses.replace(model)
    assert [path for path in jaxrisk.parameters(model) if "copula" in path] == [
        f"copula.{path}" for path in paths
    ]


def test_a_path_moves_both_entries_of_its_pair():
    model = jaxrisk.with_parameters(joined(correlations=MATRIX), {"copula.correlations.fraud.errors": 0.1})
    assert model.copula.correlations[0, 2] == model.copula.correlations[2, 0] == 0.1
    with pytest.raises(InputError, match=r"copula\.correlations: is not positive semi-definite"):
        jaxrisk.with_parameters(model, {"copula.correlations.fraud.errors": -0.9})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('family = "clayton"\ncorrelation = 0.2', r"copula\.family: there is no copula 'clayton'"),
        ("correlation = 0.2", r"copula\.family: is missing"),
        ('family = "t"\ncorrelation = 0.2', r"copula\.degrees_of_freedom: is missing"),
        ('family = "t"\ncorrelation = 0.2\ndegrees_of_freedom = 0', r"copula\.degrees_of_freedom: must be"),
        ("G\ncorrelation = 0.2\ndegrees_of_freedom = 4", r"copula\.degrees_of_freedom: is for the t copula"),
        ("G", r"copula\.correlation: is missing"),
        ("G\ncorrelation = 25", r"copula\.correlation: must be a correlation"),
        (
            "G\ncorrelation = -0.6",
            r"copula\.correlation: .*3 cells cannot all have a correlation below -0\.5",
        ),
        ("G\ncorrelation = 0.2\nloadings = [0, 0, 0]", r"copula\.loadings: cannot be given together"),
        ("G\nloadings = [0.5, 0.5]", r"copula\.loadings: is for 2 cells, but the copula has 3"),
        ("G\nloadings = [0.5, 0.5, 1.5]", r"copula\.loadings: entry 2 must be a loading"),
        ('G\ncorrelation = 0.2\ncells = ["fraud", "ciber"]', r"copula\.cells: .*Did you mean 'cyber'"),
        ('G\ncorrelation = 0.2\ncells = ["fraud"]', r"copula\.cells: a copula joins two cells or more"),
        ("G\ncorrelations = [[1, 0.2], [0.2]]", r"copula\.correlations: must be a square matrix"),
        (
            "G\ncorrelations = [[1, 0.2], [0.3, 1]]",
            r"copula\.correlations\.0\.1: .*across the diagonal is 0\.3",
        ),
        ("G\ncorrelations = [[1, 0.2], [0.2, 0.9]]", r"copula\.correlations\.1\.1: is on the diagonal"),
        (f"G\ncorrelations = {INVALID}", r"least eigenvalue is -0\.414.*from 1 to 0\.761.*--nearest"),
        ("G\ncorrelation = 0.2\nseed = 1.5", r"copula\.seed: must be a whole number"),
        ("G\ncorelation = 0.2", r"copula\.corelation: .*Did you mean 'correlation'"),
    ],
)
def test_a_mistake_is_refused_with_its_path(keys, message, tmp_path):
    jaxrisk.save_model(Portfolio(CELLS), file := tmp_path / "model.toml")
    file.write_text(file.read_text() + "\n[copula]\n" + keys.replace("G", 'family = "gaussian"'))
    with pytest.raises(InputError, match=message):
        jaxrisk.load_model(file)


def test_what_cannot_be_done_under_a_copula_is_refused_by_name():
    with pytest.raises(InputError, match=r"covers\.all: has aggregate terms over several cells"):
        joined(covers={"all": Cover(aggregate_limit=100)}, correlation=0.2)
    model = joined(CAUSED, CONTROLS, correlation=0.2)
    with pytest.raises(InputError, match="copula: a reverse stress test"):
        jaxrisk.stress(model, 900)
    for method in ("bfe", "panjer"):
        with pytest.raises(InputError, match=f"{method} cannot apply a copula"):
            jaxrisk.capital(model, method=method)


@pytest.mark.parametrize(
    "text",
    [
        ",fraud,cyber,errors\nfraud,1,0.6,-0.2\ncyber,0.6,1,0.3\nerrors,-0.2,0.3,1\n",
        "cell,fraud,cyber,errors\nfraud,1,,\ncyber,0.6,1,\nerrors,-0.2,0.3,1\n",
        ",fraud,cyber,errors\nfraud,1\ncyber,0.6,1\nerrors,-0.2,0.3,1\n",
        ",fraud,cyber,errors\nfraud,,0.6,-0.2\ncyber,,,0.3\nerrors,,,\n",
        ",fraud,cyber,errors\nfraud,,,\ncyber,0.6,,\nerrors,-0.2,0.3,\n",
        ";errors;fraud;cyber\nfraud;-0,2;1;0,6\ncyber;0,3;0,6;1\nerrors;1;-0,2;0,3\n",
        ",fraud,cyber,errors\nfraud,100%,60%,-20%\ncyber,,100%,30%\nerrors,,,100%\n",
    ],
)
def test_a_matrix_is_read_full_or_triangular(text, tmp_path):
    (tmp_path / "matrix.csv").write_text(text)
    found = jaxrisk.import_correlations(tmp_path / "matrix.csv").copula
    assert found == Copula("gaussian", list(CELLS), correlations=MATRIX)


@pytest.mark.filterwarnings("error")
def test_correlations_that_add_up_by_chance_are_no_total(tmp_path):
    (tmp_path / "matrix.csv").write_text("cell,a,b,c,d\na,1,,,\nb,0.3,1,,\nc,0.2,0.1,1,\nd,0.5,0.4,0.3,1\n")
    assert jaxrisk.import_correlations(tmp_path / "matrix.csv").copula.cells == ("a", "b", "c", "d")


def test_a_matrix_is_read_from_a_workbook_or_a_frame(tmp_path):
    frame = pd.DataFrame(MATRIX, list(CELLS), list(CELLS))
    frame.where(np.tri(3) > 0).to_excel(tmp_path / "matrix.xlsx")
    for table in (frame, tmp_path / "matrix.xlsx"):
        assert jaxrisk.import_correlations(table).copula.correlations.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,0.2\nb,0.3,1\n", r"line 2: the correlation of a with b is 0\.2, but is 0\.3 across"),
        (",a,b\na,1,\nb,,1\n", "line 2: the correlation of a with b is empty on both sides"),
        (",a,b\na,1,30\nb,30,1\n", "is 30, but must be from -1 to 1"),
        (",a,b\na,1,0.2\nc,0.2,1\n", "line 3: no column is named 'c'"),
        (",a,b\na,1,0.2\na,0.2,1\n", "line 3: the cell 'a' has a row already"),
        ("cell,a,b\na,1,0.2\nb,high,1\n", "line 3.*high"),
    ],
)
def test_a_flawed_table_is_refused_by_line(text, message, tmp_path):
    (tmp_path / "matrix.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        jaxrisk.import_correlations(tmp_path / "matrix.csv")


def test_the_command_offers_the_nearest_matrix_and_then_writes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxrisk.save_model(Portfolio(CELLS), "model.toml")
    pd.DataFrame(INVALID, list(CELLS), list(CELLS)).to_csv("experts.csv")
    command = ["import", "correlations", "experts.csv", "--into", "model.toml", "--output", "joined.toml"]
    refused = CliRunner().invoke(app, command)
    assert refused.exit_code == 2
    assert "fraud with cyber, from 1 to 0.761" in " ".join(refused.stderr.split())
    assert not (tmp_path / "joined.toml").exists()
    done = CliRunner().invoke(app, [*command, "--nearest", "--degrees-of-freedom", "4"])
    assert "moved most" in " ".join(done.stderr.split())
    assert "t copula with 4 degrees" in done.stdout
    assert jaxrisk.load_model("joined.toml").copula.correlations == pytest.approx(np.array(NEAREST), abs=1e-4)

    with open("model.toml", "a") as file:
        file.write(f'\n[copula]\nfamily = "gaussian"\ncorrelations = {INVALID}\n')
    with open("model.toml", "a") as file:
        file.write("# As the experts gave it.\n")
    command = ["import", "correlations", "--into", "model.toml", "--nearest", "--json"]
    typed = json.loads(CliRunner().invoke(app, command).stdout)
    check_keys("import correlations", typed)
    assert typed["correlations"] == pytest.approx(np.array(NEAREST), abs=1e-4)
    assert jaxrisk.load_model("model.toml").copula.correlations.tolist() == typed["correlations"]
    assert "# As the experts gave it." in (tmp_path / "model.toml").read_text()


@pytest.mark.slow
def test_the_report_runs_from_no_dependence_to_full(tmp_path):
    jaxrisk.report(joined(RARE, correlation=0.3), tmp_path / "report.html", years=1e5)
    text = (tmp_path / "report.html").read_text()
    full = sum(float(jaxrisk.aggregate(cell).value_at_risk(0.999)) for cell in RARE.values())
    assert all(part in text for part in ("A Gaussian copula joins", "0.300", "Correlation 1", f"{full:.3g}"))
