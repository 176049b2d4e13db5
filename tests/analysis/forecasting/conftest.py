"""Fits with known coefficients, so that no test here pays for an optimiser."""

import numpy as np
import pandas as pd
import pytest

from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression

REGIMES = {"regime": ("calm", "tense")}
COUNTS = Design("count ~ lag(rate) + regime + rate:log(index)", REGIMES, REGIMES, {}, {"rate": (4.5,)})
LOSSES = Design("total ~ sqrt(index)", {}, {}, {}, {})


def _part(design, family, coefficients, **extras):
    size = len(coefficients) + len(extras)
    covariance = np.eye(size) / 7
    return RegressionPart(design, family, "log", np.array(coefficients), covariance=covariance, **extras)


@pytest.fixture(scope="session")
def make_fit():
    def make(count_family="poisson", family="gamma", likelihood="exact", intercept=0.1, **extras):
        return Regression(
            _part(COUNTS, count_family, [intercept, 0.2, 0.3, 0.05], **extras),
            _part(LOSSES, family, [1.0, 0.4], dispersion=0.5),
            likelihood,
            exposure="staff",
            last_period="2024 Q4",
        )

    return make


@pytest.fixture(scope="session")
def scenarios():
    return pd.DataFrame(
        {
            "Scenario": ["mild", "mild", "adverse", "adverse"],
            "period": ["2025 Q1", "2025 Q2"] * 2,
            "rate": [4.0, 4.0, 8.0, 9.0],
            "index": [4.0, 3.0, 2.0, 1.5],
            "regime": ["calm", "calm", "calm", "tense"],
            "staff": [1.0, 1.1, 1.0, 0.9],
        }
    )
