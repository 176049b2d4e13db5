"""Files that an earlier jaxrisk wrote must open for ever. Never write these files again: add new ones.

model.toml and fit.toml were saved by commit 655658c, and figures.json holds what it had in memory then.
The fit is to the synthetic events in models/synthetic.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.model.estimation import Estimation, Sample
from jaxrisk.model.walk import nodes

HERE = Path(__file__).parent
FIGURES = json.loads((HERE / "figures.json").read_text(encoding="utf-8"))
READERS = {
    "model.toml": (jaxrisk.load_model, jaxrisk.save_model),
    "model_with_covariance.toml": (jaxrisk.load_model, jaxrisk.save_model),
    "fit.toml": (jaxrisk.load_fit, jaxrisk.save_fit),
    "statements.toml": (jaxrisk.load_statements, None),
}


def text_of(name):
    return (HERE / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name, (_, save) in READERS.items() if save])
def test_nothing_in_a_file_is_lost(name, tmp_path):
    load, save = READERS[name]
    save(load(HERE / name), tmp_path / name)
    assert tomllib.loads((tmp_path / name).read_text(encoding="utf-8")) == tomllib.loads(text_of(name))


def test_the_model_has_its_figures():
    model = jaxrisk.load_model(HERE / "model.toml")
    assert list(jaxrisk.parameters(model).items()) == list(FIGURES["parameters"].items())
    assert len({node.family for _, node in nodes(model) if hasattr(node, "family")}) == 23
    # The layer from 5 to 25 of an exponential with mean 10, given that it is from 1 to 50.
    paid = (10 * (np.exp(-0.5) - np.exp(-2.5)) - 20 * np.exp(-5)) / (np.exp(-0.1) - np.exp(-5))
    assert model.cells["layer"].severity.mean == pytest.approx(paid, rel=1e-12)


def test_the_covariance_has_its_figures():
    covariance = jaxrisk.load_model(HERE / "model_with_covariance.toml").covariance
    assert covariance.matrix.tolist() == [[1 / 16, -1 / 64, 0], [-1 / 64, 1 / 64, 0], [0, 0, 1 / 4]]
    assert covariance.estimates.tolist() == [2, 0.5, 0.8]
    sample = Sample(losses=240, periods=10, threshold=1, limit=100)
    assert covariance._estimation == Estimation({"linked": sample}, "fit", ("The data are synthetic.",))


@pytest.mark.parametrize("side", ["frequency", "severity"])
def test_the_fit_has_its_figures(side):
    part, known = jaxrisk.load_fit(HERE / "fit.toml").parts[side], FIGURES["fit"][side]
    assert dict(zip(part.parameter_names, part.parameters, strict=True)) == dict(
        zip(known["names"], known["parameters"], strict=True)
    )
    assert np.sqrt(np.diag(part.covariance)).tolist() == known["standard_errors"]
    assert part.log_likelihood == known["log_likelihood"]
    rows = pd.DataFrame({"unemployment": [6.0, 8.0], "volatility": [20.0, 30.0], "regime": ["calm", "tense"]})
    assert np.exp(part.design.matrix(rows) @ part.coefficients) == pytest.approx(known["means"], rel=1e-13)


def test_the_statements_have_their_figures():
    assert jaxrisk.load_statements(HERE / "statements.toml") == [
        jaxrisk.Statement(total=40e6, years=20),
        jaxrisk.Statement(
            loss=10e6, years=50, cell="linked", given={"controls": "weak", "unemployment": 9.5}
        ),
        jaxrisk.Statement(mean=9e6),
    ]


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("whole", [True, False])
def test_a_newer_format_is_refused_as_such(name, whole, tmp_path):
    rest = text_of(name).replace("format = 1\n", "") if whole else 'kind = "other"\n'
    (tmp_path / name).write_text(f"format = 2\nnovelty = 1\n{rest}", encoding="utf-8")
    with pytest.raises(jaxrisk.InputError, match=r"format: is 2, so a newer jaxrisk .* Upgrade jaxrisk"):
        READERS[name][0](tmp_path / name)


def test_a_file_of_the_other_kind_is_named():
    with pytest.raises(jaxrisk.InputError, match="is a saved fit, not a model"):
        jaxrisk.load_model(HERE / "fit.toml")
    with pytest.raises(jaxrisk.InputError, match="is a model file, not a fit"):
        jaxrisk.load_fit(HERE / "model.toml")
