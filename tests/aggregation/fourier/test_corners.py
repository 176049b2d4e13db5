"""Figures at the edges of a total: a policy limit, a gap between modes, and a far left tail."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import jaxrisk as j

pytestmark = pytest.mark.filterwarnings("error")

COUNT, MU, SIGMA, LIMIT = 1.79, 19.595, 2.581, 1e12


@pytest.mark.slow
def test_at_a_policy_limit():
    """Below the limit a total has no capped loss, so it equals the smooth total without a limit."""
    severity = j.LogNormal(MU, SIGMA)
    capped = j.aggregate(j.Cell(j.Poisson(COUNT), j.Layer(severity, limit=LIMIT)))
    whole = j.aggregate(j.Cell(j.Poisson(COUNT), severity))
    atom = COUNT * math.exp(-COUNT) * stats.norm.sf((math.log(LIMIT) - MU) / SIGMA)
    beyond = float(whole.survival(LIMIT))
    assert capped.survival([LIMIT - 1, LIMIT]) == pytest.approx([beyond, beyond - atom], rel=1e-6)
    assert capped.cdf(LIMIT) == pytest.approx(1 - beyond + atom, rel=1e-6)
    with pytest.warns(j.AccuracyWarning, match=r"survival\(1.000000001e\+12\) cannot be resolved"):
        assert np.isnan(capped.survival([LIMIT, LIMIT + 1000])[1])


def test_a_peak_just_below_a_limit_is_not_extrapolated_over():
    total = j.aggregate(j.Cell(j.Poisson(1.0), j.Layer(j.LogNormal(0.0, 1e-7), limit=1.0)))
    try:
        assert total.cdf(1.0) == pytest.approx(2 / math.e, rel=1e-6)
    except j.NumericalError as error:
        assert "No figure for cdf(1)" in str(error)


@pytest.fixture(scope="module")
def modes():
    return j.Cell(j.Table([0.5, 0.2, 0.2, 0.1]), j.Normal(100.0, 3.0))


def test_the_shortfall_is_given_where_the_quantile_falls_in_a_gap(modes):
    total = j.aggregate(modes)
    assert total.expected_shortfall(0.9) == pytest.approx(300, rel=1e-6)
    with pytest.raises(j.NumericalError):
        total.value_at_risk(0.9)
    with pytest.warns(j.AccuracyWarning, match="level 0.9 cannot be resolved"):
        assert total.value_at_risk([0.6, 0.9, 0.95]) == pytest.approx(
            [100, np.nan, 300], rel=1e-6, nan_ok=True
        )


def test_one_bad_level_does_not_lose_the_capital_at_others(modes):
    with pytest.warns(j.AccuracyWarning, match="No figure for the level 0.9"):
        result = j.capital(modes, [0.9, 0.95])
    bad, good = result.levels
    assert (bad.value_at_risk, bad.expected_shortfall) == pytest.approx((np.nan, 300), rel=1e-6, nan_ok=True)
    assert good.value_at_risk == pytest.approx(300, rel=1e-6)
    assert "undefined" in result._repr_html_()


def test_a_warning_states_the_error_of_a_tiny_probability():
    total = j.aggregate(j.Cell(j.Poisson(20.0), j.InverseGaussian(1e14, 1.0)))
    counts = np.arange(1, 200)  # A sum of n such losses is a Levy variable of scale n squared.
    exact = math.exp(-20) + stats.poisson.pmf(counts, 20) @ stats.levy.cdf(1.5, scale=counts**2)
    with pytest.warns(j.AccuracyWarning) as found:
        value = float(total.cdf(1.5))
    assert abs(value / exact - 1) <= float(re.search(r"may be (\S+),", str(found[0].message))[1])
