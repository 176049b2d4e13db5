"""One synthetic table. Tests keep to its size and to three coefficients, so that they share programs."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk


@pytest.fixture(scope="session")
def table():
    random, size = np.random.default_rng(4), 120
    # Raw columns far from 0 and of unlike scales, as in a spreadsheet.
    x, z, years = random.normal(2000, 5, size), random.normal(0, 1e-3, size), random.uniform(1, 3, size)
    rate = years * np.exp(0.08 * (x - 2000) + 200 * z + 0.5) * random.gamma(4, 1 / 4, size)
    count = random.poisson(rate) * (random.uniform(size=size) > 0.15)
    total = random.gamma(0.8 * count, np.exp(9 + 0.05 * (x - 2000)) / 0.8)
    group = random.choice(["north", "south", "west"], size)
    return pd.DataFrame({"x": x, "z": z, "group": group, "years": years, "count": count, "total": total})


@pytest.fixture(scope="session")
def fit(table):
    return jaxrisk.regress(table, frequency="count ~ x + z", severity="total ~ x + z", exposure="years")
