"""The compound likelihood where it is hard: few zeros, many zeros, and counts that are not Poisson."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk
from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.likelihood import Side
from jaxrisk.estimation.regression.limiting_law import limiting_log_likelihood

FOLDER = Path(__file__).parents[3] / "models" / "synthetic"
TOTALS = np.array([3.0, 5.5, 1.2, 9.0, 4.1, 2.2])


def intercepts(total, count_family="poisson", family="gamma"):
    ones = np.ones(len(total))
    sides = (Side(name, "log", ones[:, None], ones) for name in (count_family, family))
    return RegressionData("compound", ones, *sides, total=total, terms=32)


def limit(data):
    return limiting_log_likelihood(data, *np.zeros((2, data.size), bool))


@pytest.fixture(scope="module")
def quarters():
    events, macro = FOLDER / "events.csv", FOLDER / "macro.csv"
    return jaxrisk.by_period(events, date="date", amount="amount", covariates=macro)


@pytest.mark.parametrize(("family", "law"), [("gamma", stats.gamma), ("inverse_gaussian", stats.invgauss)])
def test_the_limit_is_one_draw_from_the_family(family, law):
    expected = law.logpdf(TOTALS, *law.fit(TOTALS, floc=0)).sum()
    assert limit(intercepts(TOTALS, family=family)) == pytest.approx(expected, abs=1e-8)
    with_zeros = np.r_[TOTALS, 0, 0]
    assert limit(intercepts(with_zeros, family=family)) == -np.inf
    inflated = limit(intercepts(with_zeros, "zero_inflated_poisson", family))
    assert inflated == pytest.approx(expected + 2 * np.log(1 / 4) + 6 * np.log(3 / 4), abs=1e-8)


def test_only_rows_with_losses_are_summed():
    total = np.r_[0, 0, TOTALS[:3], np.zeros(5)]
    data, parameters = intercepts(total)._replaced(positives=3), np.array([-0.5, 1.0, 0.7])
    n, rate = np.arange(1, 60)[:, None], np.exp(-0.5)
    densities = (stats.poisson.pmf(n, rate) * stats.gamma.pdf(TOTALS[:3], n / 0.7, scale=0.7 * np.e)).sum(0)
    assert data.log_likelihood(parameters) == pytest.approx(np.log(densities).sum() - 7 * rate, rel=1e-12)
    assert np.isnan(data._replaced(total=total + 1).log_likelihood(parameters))
    assert data.replace(total=total + 1).positives is None


@pytest.mark.slow
def test_totals_without_a_finite_estimate(quarters):
    with pytest.raises(jaxrisk.NumericalError, match=r"no finite estimate.*-522\.029.*Give the counts"):
        jaxrisk.regress(quarters, frequency="~ lag(unemployment)", severity="total ~ volatility")


@pytest.mark.slow
def test_a_peak_that_cannot_be_told_from_the_limit(quarters):
    with pytest.warns(jaxrisk.AccuracyWarning, match="do not decide the number of losses.*0.024 lower"):
        fit = jaxrisk.regress(quarters, frequency="~ lag(unemployment)", severity="total ~ log(volatility)")
    # Without the volatility, the best fit is the limit: a gamma regression with log-likelihood -528.719528.
    test = fit.likelihood_ratio_tests()["severity"]["log(volatility)"]
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood + 528.719528), abs=1e-5)


@pytest.mark.slow
def test_negative_binomial_counts_are_summed_out():
    random = np.random.default_rng(1)
    x = random.normal(size=150)
    total = random.gamma(3 * random.poisson(np.exp(0.2 + 0.4 * x) * random.gamma(2, 0.5, 150)), 100 / 3)

    def log_likelihood(parameters):
        a, b, spread, size, d = parameters
        n, counts = np.arange(1, 120)[:, None], stats.nbinom(1 / spread, 1 / (1 + spread * np.exp(a + b * x)))
        sums = stats.gamma.pdf(np.where(total > 0, total, 1), n / d, scale=np.exp(size) * d)
        return np.log(np.where(total > 0, (counts.pmf(n) * sums).sum(axis=0), counts.pmf(0))).sum()

    table = pd.DataFrame({"x": x, "total": total})
    fit = jaxrisk.regress(table, frequency="~ x", severity="total ~ 1", count_family="negative_binomial")
    assert log_likelihood(fit.parameters) == pytest.approx(fit.log_likelihood, abs=1e-7)
    for step in 1e-3 * np.linalg.cholesky(fit.covariance).T:
        assert abs(log_likelihood(fit.parameters + step) - log_likelihood(fit.parameters - step)) < 2e-8
