"""The figures of an independent Laplace inversion, with no options."""

import json
from pathlib import Path

import pytest

import jaxrisk

FIGURES = json.loads((Path(__file__).parents[1] / "reference" / "aggregate.json").read_text())
REFERENCE_ERROR = 2e-8


@pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")
@pytest.mark.parametrize("name", FIGURES)
def test_reference_figures_are_met_within_the_stated_error(name, reference_file):
    total = jaxrisk.aggregate(jaxrisk.load_model(reference_file(name)))
    assert total.mean == pytest.approx(float(FIGURES[name]["mean"]), rel=REFERENCE_ERROR)
    for figures in FIGURES[name]["levels"]:
        level = figures["level"]
        error = float(total.relative_error(level))
        assert error <= 1e-6
        for measure in ("value_at_risk", "expected_shortfall"):
            expected = float(figures[measure])
            assert getattr(total, measure)(level) == pytest.approx(expected, rel=error + REFERENCE_ERROR)
