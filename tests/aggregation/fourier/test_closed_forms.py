"""Totals whose distribution is known: compound exponentials, single losses, and gains."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import Cell, Exponential, Fixed, LogNormal, Normal, Poisson, aggregate

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.AccuracyWarning")


def compound_exponential(mean, x):
    """Survival, density and stop-loss of a Poisson number of unit exponentials."""
    counts = np.arange(1, 3 * mean + 60)[:, None]
    weights = stats.poisson.pmf(counts[:, 0], mean)
    survival = stats.gamma.sf(x, counts)
    excess = counts * stats.gamma.sf(x, counts + 1) - x * survival
    return weights @ survival, weights @ stats.gamma.pdf(x, counts), weights @ excess


@pytest.mark.parametrize("mean", [0.05, 3.0, 1000.0])
def test_every_function_of_the_total_matches_the_series(mean):
    total = aggregate(Cell(Poisson(mean), Exponential(1.0)))
    x = np.geomspace(1e-4, 3 * mean + 200, 60)
    survival, density, excess = compound_exponential(mean, x)
    np.testing.assert_allclose(total.survival(x), survival, rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(total.cdf(x), 1 - survival, rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(total.pdf(x), density, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(total.stop_loss(x), excess, rtol=1e-6, atol=1e-9)
    assert total.mass(0.0) == pytest.approx(np.exp(-mean))
    assert (total.mean, total.variance, total.sd) == pytest.approx((mean, 2 * mean, np.sqrt(2 * mean)))


def test_the_ends_of_the_line():
    total = aggregate(Cell(Poisson(3.0), Exponential(1.0)))
    assert total.cdf([-np.inf, -1.0, np.inf]).tolist() == [0, 0, 1]
    assert total.stop_loss(-2.0) == pytest.approx(5)
    assert total.value_at_risk(np.full((2, 3), 0.9)).shape == (2, 3)


def test_the_probability_of_no_loss_may_underflow():
    total = aggregate(Cell(Poisson(1000.0), Exponential(1.0)))
    assert total.value_at_risk(0.999) == pytest.approx(1142.457226, rel=1e-8)


@pytest.mark.parametrize("level", [0.01, 0.3, 0.995, 0.999999])
def test_a_level_outside_the_plan_gets_its_own_grid(level):
    total = aggregate(Cell(Fixed(1), LogNormal(0.0, 3.0)))
    assert total.value_at_risk(level) == pytest.approx(stats.lognorm.ppf(level, 3), rel=1e-6)
    shortfall = np.exp(4.5) * stats.norm.sf(stats.norm.ppf(level) - 3) / (1 - level)
    assert total.expected_shortfall(level) == pytest.approx(shortfall, rel=1e-6)


def test_gains():
    total = aggregate(Cell(Poisson(5.0), Normal(-2.0, 3.0)))
    expected = [-32.208246, -9.162156, 5.444248]
    np.testing.assert_allclose(total.value_at_risk([0.01, 0.5, 0.99]), expected, rtol=2e-7)
    assert total.value_at_risk(float(total.cdf(0.0)) - np.exp(-5) / 2) == 0


def test_rare_gains_and_losses_with_the_median_at_zero():
    counts = np.arange(1, 12)
    mean, sd = 2248.0 * counts, 1768.0 * np.sqrt(counts)
    positive_part = mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)
    total = aggregate(Cell(Poisson(0.02), Normal(2248.0, 1768.0)), levels=[0.5])
    assert total.value_at_risk(0.5) == 0
    assert total.expected_shortfall(0.5) == pytest.approx(2 * stats.poisson.pmf(counts, 0.02) @ positive_part)


def test_a_level_inside_the_atom_at_zero():
    total = aggregate(Cell(Poisson(0.0005), LogNormal(0.0, 2.0)))
    assert total.value_at_risk(0.999) == 0
    assert total.expected_shortfall(0.999) == pytest.approx(1000 * 0.0005 * np.exp(2), rel=1e-7)


def test_a_level_just_above_the_atom_at_zero():
    def exact(mean):
        return optimize.brentq(lambda x: compound_exponential(mean, x)[0][0] - 0.001, 0, 1, xtol=1e-15)

    total = aggregate(Cell(Poisson(0.00101), Exponential(1.0)))
    assert total.value_at_risk(0.999) == pytest.approx(exact(0.00101), rel=1e-6)
    # Only 5e-7 of probability lies between 0 and this quantile, so wrap-around shows in its sixth digit.
    nearer = aggregate(Cell(Poisson(0.001001), Exponential(1.0)))
    with pytest.warns(jaxrisk.AccuracyWarning):
        quantile = nearer.value_at_risk(0.999)
    assert abs(quantile / exact(0.001001) - 1) <= nearer.relative_error(0.999) < 1e-5


def test_no_losses_at_all():
    total = aggregate(Cell(Poisson(0.0), Exponential(1.0)))
    assert (total.value_at_risk(0.999), total.expected_shortfall(0.999), total.sd) == (0, 0, 0)


def test_an_infinite_mean():
    total = aggregate(Cell(Poisson(10.0), jaxrisk.GeneralizedPareto(1.0, 1.0)))
    assert total.value_at_risk(0.999) == pytest.approx(10081.0596, rel=2e-8)
    assert total.mean == total.sd == total.expected_shortfall(0.999) == total.stop_loss(5.0) == np.inf


@pytest.mark.parametrize(("mean", "sd"), [(30, 1e-3), (3000, 1e-3), (30000, 2e-4), (2000, 0.01)])
def test_a_comb_finer_than_the_grid_is_resolved_or_admitted(mean, sd):
    counts = np.arange(1, 2 * mean + 50)
    weights = stats.poisson.pmf(counts, mean)
    expected = optimize.brentq(
        lambda x: weights @ stats.norm.sf(x, counts, sd * np.sqrt(counts)) - 0.001, 1, 2 * mean, xtol=1e-12
    )
    for points in (1024, None):
        total = aggregate(Cell(Poisson(mean), Normal(1.0, sd)), levels=[0.999], points=points)
        error = float(total.relative_error(0.999))
        assert error < 1e-6 or points
        with warnings.catch_warnings(action="ignore"):
            assert error > 1e-2 or total.value_at_risk(0.999) == pytest.approx(expected, rel=error)
