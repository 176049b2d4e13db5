"""Calibration and intervals under a gamma cause of a Poisson mean, which is a negative binomial count."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk
from jaxrisk import Cause, Cell, Covariance, Gamma, Link, Poisson, Portfolio

pytestmark = pytest.mark.slow

SLOPE = "cells.all.frequency.mean.slopes.climate"


def model(covariance=None):
    cell = Cell(Poisson(Link("identity", 0.0, {"climate": 10.0})), Gamma(2.0, 1.0))
    return Portfolio({"all": cell}, {"climate": Cause(distribution=Gamma(4.0, 0.25))}, covariance=covariance)


def quantile(slope, level=0.999):
    n = np.arange(1, 600)
    chances = stats.nbinom.pmf(n, 4, 4 / (4 + slope))
    return optimize.brentq(lambda x: chances @ special.gammaincc(2 * n, x) - (1 - level), 1, 1e3, rtol=1e-14)


def test_calibration_finds_the_slope():
    found = jaxrisk.calibrate(model(), SLOPE, jaxrisk.Statement(total=quantile(14.0, 0.95), years=20))
    assert found.met and found.parameters[SLOPE] == pytest.approx(14.0, rel=1e-5)


def test_the_delta_interval():
    (figures,) = jaxrisk.capital(model(Covariance([SLOPE], [[0.5**2]]))).levels
    reach = stats.norm.ppf(0.975) * 0.5 * np.log(quantile(10.001) / quantile(9.999)) / 0.002
    found = figures.value_at_risk_confidence
    assert [found.lower, found.upper] == pytest.approx(quantile(10.0) * np.exp([-reach, reach]), rel=1e-5)


def test_the_bootstrap_is_that_of_the_same_draws_without_the_cause():
    options = {"interval": "bootstrap", "confidence": 0.8, "replicates": 9}
    (figures,) = jaxrisk.capital(model(Covariance([SLOPE], [[0.5**2]])), **options).levels
    slopes = 10 + 0.5 * np.random.default_rng(0).standard_normal(9)
    found = figures.value_at_risk_confidence
    assert [found.lower, found.upper] == pytest.approx(
        [quantile(slopes.min()), quantile(slopes.max())], rel=1e-4
    )
