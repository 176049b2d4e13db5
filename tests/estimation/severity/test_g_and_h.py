"""The fit of a g-and-h, against a likelihood that is written with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def amount(z, location, scale, g, h):
    return location + scale * np.expm1(g * z) / g * np.exp(h * z * z / 2)


def fitted(amounts, **options):
    table = pd.DataFrame({"x": amounts, "year": 2000 + np.arange(len(amounts)) % 10})
    return jaxrisk.fit(table, amount="x", date="year", family="g_and_h", **options)


@pytest.mark.parametrize("threshold", [None, 2.0])
def test_the_estimate_is_the_maximum_of_the_likelihood_above_the_threshold_or_zero(threshold):
    lower = threshold or 0
    x = amount(np.random.default_rng(1).normal(size=400), 5, 3, 0.8, 0.25)
    x = x[x > lower]

    def cost(p):
        z = np.array(
            [optimize.brentq(lambda z, at=at: amount(z, *p) - at, -30, 30, xtol=1e-15) for at in [lower, *x]]
        )
        slopes = amount(z[1:] + 1e-30j, *p).imag / 1e-30
        return len(x) * stats.norm.logsf(z[0]) - np.sum(stats.norm.logpdf(z[1:]) - np.log(slopes))

    result = fitted(x, threshold=threshold)
    severity = result.cells["all"].severity
    found = np.array([*severity.parameters.values()])
    assert severity.log_likelihood == pytest.approx(-cost(found), abs=1e-8)
    steps = np.diag(1e-4 * found)
    slope = np.array([cost(found + a) - cost(found - a) for a in steps]) / (2e-4 * found)
    second = [
        [sum(i * j * cost(found + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    covariance = np.linalg.inv(second / np.outer(2e-4 * found, 2e-4 * found))
    assert covariance @ slope / found == pytest.approx(0, abs=1e-5)
    assert severity.covariance == pytest.approx(covariance, rel=2e-3)
    assert result.model.cells["all"].severity == jaxrisk.Truncated(jaxrisk.GAndH(*found), lower)
    assert "cells.all.severity.base.h" in result.model.covariance.paths


def test_a_tail_that_is_lighter_than_a_lognormal_has_no_estimate():
    with pytest.raises(jaxrisk.NumericalError, match="h = 0, which is a shifted lognormal"):
        fitted(np.random.default_rng(0).gamma(3.0, size=500))
