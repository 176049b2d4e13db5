"""Records that contradict the fitted model where it matters to capital: in the tail."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.estimation.severity.diagnostics import backtest_warnings, misfit_warnings
from jaxrisk.estimation.severity.goodness_of_fit import least_likely_extremes
from jaxrisk.estimation.severity.losses import Losses

LAW = jaxrisk.LogNormal(0.0, 1.0)
BODY = stats.lognorm(1).ppf((np.arange(998) + 0.5) / 998)
WITH_EXTREMES = np.r_[BODY, 400.0, 500.0]


def records(amounts, thresholds=0.0):
    count = len(amounts)
    return Losses(amounts, np.zeros(count) + thresholds, np.zeros(count, bool), np.arange(count))


@pytest.mark.parametrize("threshold", [0.0, 2.0])
def test_the_chance_of_the_extremes_is_binomial(threshold):
    kept, law = WITH_EXTREMES[threshold < WITH_EXTREMES], stats.lognorm(1)
    chance, amounts = least_likely_extremes(LAW, records(kept, threshold))
    assert amounts.tolist() == [500, 400]
    assert chance == pytest.approx(stats.binom.sf(1, len(kept), law.sf(400) / law.sf(threshold)), rel=1e-9)


def test_a_large_loss_is_no_surprise_above_a_threshold_of_its_own():
    assert not list(misfit_warnings(LAW, records(WITH_EXTREMES, np.r_[0 * BODY, 350, 450]), "lognormal", ""))


def test_a_right_law_is_seldom_doubted():
    samples = np.random.default_rng(0).lognormal(size=(500, 200))
    assert sum(least_likely_extremes(LAW, records(sample))[0] < 1e-3 for sample in samples) <= 5


def test_a_tail_that_passes_kolmogorovs_test_is_doubted_by_fit(fit):
    (warning,) = fit(WITH_EXTREMES, family="lognormal").warnings
    assert "tail of the lognormal is too light" in warning and "2 losses of 400 or more" in warning
    assert not fit(BODY, family="lognormal").warnings


@pytest.mark.slow
def test_and_by_average():
    with pytest.warns(UserWarning, match="internal losses, the tail of the averaged lognormal is too light"):
        jaxrisk.average(WITH_EXTREMES, [1.0, 3.0])


@pytest.mark.parametrize(
    ("figure", "level", "doubted"),
    [
        (15.5, 0.999, True),
        (16.0, 0.999, False),
        (14.5, 0.9, False),
        (10.5, 0.9, True),
        (np.nan, 0.999, False),
    ],
)
def test_breaches_are_weighed_against_the_level(figure, level, doubted):
    assert bool(list(backtest_warnings(np.arange(1.0, 17), figure, level, "year"))) == doubted


@pytest.mark.slow
def test_a_year_above_the_value_at_risk_is_named(fit):
    years = np.where(WITH_EXTREMES > 100, 2001, 2001 + np.arange(1000) % 10)
    found = fit(WITH_EXTREMES, {"year": years}, date="year", family=["lognormal", "exponential"])
    assert WITH_EXTREMES[years == 2001].sum() > found.cells["all"].severity.value_at_risk
    assert any(
        "above the value at risk at 0.999" in it and "1 of the 10 years" in it for it in found.warnings
    )
