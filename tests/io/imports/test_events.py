"""An event loss table against the same events as separate cells."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk as j
from tests.commands import app
from tests.surface import check_keys

EVENTS = pd.DataFrame({"rate": [0.9, 0.3, 0.05], "loss": [10.0, 45.0, 700.0], "cv": [0.5, 1.0, 0.25]})


def events(table=EVENTS, **options):
    return j.import_events(table, rate="rate", amount="loss", **options)


def as_cells(cvs):
    laws = [
        j.Gamma(cv**-2, mean=x) if cv else j.Discrete([x], [1])
        for x, cv in zip(EVENTS.loss, cvs, strict=True)
    ]
    return j.Portfolio({str(at): j.Cell(j.Poisson(EVENTS.rate[at]), law) for at, law in enumerate(laws)})


@pytest.mark.parametrize(
    "cvs",
    [[0.5, 1.0, 0.25], *(pytest.param(cvs, marks=pytest.mark.slow) for cvs in ([0, 0, 0], [0.5, 0, 2]))],
)
def test_the_cell_has_the_total_of_its_events(cvs):
    ours, theirs = j.aggregate(events(EVENTS.assign(cv=cvs), cv="cv").model), j.aggregate(as_cells(cvs))
    assert ours.value_at_risk(0.995) == pytest.approx(float(theirs.value_at_risk(0.995)), rel=1e-7)
    assert ours.variance == pytest.approx(EVENTS.rate @ (EVENTS.loss**2 * (1 + np.square(cvs))), rel=1e-12)


def test_the_file_holds_arrays_and_every_digit(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"rate": random.uniform(0, 1e-3, 2000), "loss": random.lognormal(12, 2, 2000).round()}
    )
    table.to_csv(file := tmp_path / "events.csv.gz", index=False, float_format="%.17g")
    model = tmp_path / "model.toml"
    options = ["--rate", "rate", "--amount", "loss", "--cv", "0.5", "--cell", "wind", "--output", str(model)]
    record = json.loads(CliRunner().invoke(app, ["import", "events", str(file), *options, "--json"]).stdout)
    check_keys("import events", record)
    assert (record["events"], record["annual_mean"]) == (2000, pytest.approx(table.rate @ table.loss))
    assert j.load_model(model) == events(table, cv=0.5, cell="wind").model
    assert model.stat().st_size < 45 * len(table)
    with pytest.raises(j.InputError, match=r"cells\.wind\.severity has 2,000\. Use fft"):
        j.capital(j.load_model(model), method="panjer")


def test_doubtful_rows_are_told_and_faulty_ones_refused():
    with pytest.warns(UserWarning, match="adds nothing, and was left out: row 1"):
        assert events(EVENTS.assign(rate=[1, 0, 2])).cells["events"].frequency.mean == 3
    with pytest.warns(UserWarning, match="holds return periods"):
        events(EVENTS.assign(rate=[10, 50, 200]))
    with pytest.warns(UserWarning, match="repeats an earlier one"):
        events(pd.concat([EVENTS, EVENTS[:1]], ignore_index=True))
    with pytest.raises(
        j.InputError, match=r"row 0, column 'rate': -1 is negative.*\nrow 2, column 'cv': 175"
    ):
        events(EVENTS.assign(rate=[-1, 1, 1], cv=[1, 1, 175]), cv="cv")
    with pytest.raises(j.InputError, match=r"cv: is 50, and the limit is 10"):
        events(cv=50)
    with pytest.raises(j.InputError, match="no event whose rate and loss are both above 0"):
        events(EVENTS.assign(loss=0))
