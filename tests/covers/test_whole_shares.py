"""Derivatives at a share of 1, where a lower share splits an atom of the net loss."""

import math

import pytest
from scipy import stats

import jaxrisk
from jaxrisk import AccuracyWarning, Cell, Cover, Fixed, GeneralizedPareto, LogNormal, Poisson, Portfolio


def test_on_the_deductible_of_one_loss_the_share_has_the_slope_of_the_layers_quantile():
    model = Portfolio({"a": Cell(Fixed(1), LogNormal(2, 1))}, covers={"x": Cover(deductible=10, limit=500)})
    found = jaxrisk.sensitivity(model, 0.99)
    assert (found.value, found.derivatives["covers.x.deductible"]) == pytest.approx((10, 1))
    right = stats.lognorm.ppf(0.99, 1, scale=math.exp(2)) - 10
    assert found.derivatives["covers.x.share"] == pytest.approx(-right, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall"])
def test_under_a_working_stop_loss_the_share_has_the_slope_of_gross_less_net(measure, tmp_path):
    cell = Cell(Poisson(5), LogNormal(2, 1.5))
    model = Portfolio({"a": cell}, covers={"x": Cover(aggregate_deductible=300, aggregate_limit=3000)})
    with pytest.warns(AccuracyWarning, match=r"No derivative is given in covers\.x\.deductible"):
        found = jaxrisk.sensitivity(model, measure=measure)
    gross = float(getattr(jaxrisk.aggregate(cell), measure)(0.999))
    assert found.derivatives["covers.x.share"] == pytest.approx(found.value - gross, rel=1e-2)
    assert math.isnan(found.derivatives["covers.x.deductible"])
    assert "covers.x.deductible" not in str(jaxrisk.plot_tornado(found).get_yticklabels())


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["mean", "expected_shortfall"])
def test_a_share_that_alone_keeps_the_figure_finite_has_no_derivative(measure):
    cell = Cell(Poisson(5), GeneralizedPareto(1.2, 10))
    with pytest.warns(AccuracyWarning, match=r"covers\.x\.share: with any less, the figure is infinite"):
        found = jaxrisk.sensitivity(
            Portfolio({"a": cell}, covers={"x": Cover(deductible=100)}), measure=measure
        )
    assert math.isnan(found.derivatives["covers.x.share"])
    assert found.derivatives["covers.x.deductible"] > 0
