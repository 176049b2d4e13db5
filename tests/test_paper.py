"""The BFE paper's examples and experiments against their exact values."""

import numpy as np
import pytest

import jaxrisk
from experiments import bfe_exact, bfe_fit, bfe_paper


@pytest.mark.parametrize("section", [bfe_paper.example_1, bfe_paper.example_2, bfe_paper.experiment_3])
def test_posteriors(section):
    for row in section():
        assert float(row.ours) == pytest.approx(row.exact, rel=1e-6), row.name


def test_experiment_1(reference_file, reference_figures):
    model, reference = jaxrisk.example("bfe_experiment_1"), reference_figures["multimodal_severity"]
    assert model == jaxrisk.load_model(reference_file("multimodal_severity"))
    assert bfe_exact.mixture_moments() == pytest.approx((2450, 512.0), abs=0.05)
    for figures in reference["levels"]:
        exact = bfe_exact.quantile(bfe_exact.mixture_cdf, figures["level"])
        assert exact == pytest.approx(figures["value_at_risk"], rel=1e-8)


@pytest.mark.slow
def test_experiment_2_meets_the_papers_simulation_and_ours():
    for row in bfe_paper.experiment_2():
        assert float(row.ours) == pytest.approx(row.exact, rel=1e-6), row.name
        assert float(row.ours) == pytest.approx(row.paper_simulation, rel=1e-3), row.name
        assert np.mean([float(end) for end in row.our_simulation.split(" to ")]) == pytest.approx(
            row.exact, rel=5e-3
        )


def test_the_shipped_tables_are_the_fitted_ones():
    shipped = bfe_fit.highs(jaxrisk.example("bfe_experiment_2"))
    # C3 and C4 may swap their states without changing the fit, so compare what the cell sees.
    fitted = bfe_fit.highs(bfe_fit.portfolio(bfe_fit.fit()))
    np.testing.assert_allclose(*map(bfe_fit.state_probabilities, (fitted, shipped)), atol=1e-4)
    assert "FITTED" in jaxrisk.example()["bfe_experiment_2"]
