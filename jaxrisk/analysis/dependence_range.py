"""Capital as the dependence between a copula's cells runs from none to full."""

import contextlib
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.aggregation import needs_sample
from jaxrisk.aggregation.aggregate import aggregate_once
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Copula, Portfolio
from jaxrisk.model.copula import members_of

CORRELATIONS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
RANGE_RTOL = 2e-3  # A sample is smallest at this.


class Figures(NamedTuple):
    """They are NaN where none was found."""

    value_at_risk: float
    expected_shortfall: float


class DependenceRange(NamedTuple):
    """The figures without the copula, and with each of the `CORRELATIONS` for all of its pairs."""

    independent: Figures
    by_correlation: dict[float, Figures]


def dependence_range(portfolio: Portfolio, level: float, scenario: Mapping[str, Any]) -> DependenceRange:
    """The copula keeps its family and its cells."""

    def figures(copula: Copula | None) -> Figures:
        with contextlib.suppress(NumericalError):
            total = aggregate_once(portfolio._replaced(copula=copula), [level], RANGE_RTOL, **scenario)
            return Figures(float(total.value_at_risk(level)), float(total.expected_shortfall(level)))
        return Figures(math.nan, math.nan)

    own = portfolio.copula
    assert own is not None
    joining = partial(Copula, own.family, own.cells, degrees_of_freedom=own.degrees_of_freedom)
    size = len(members_of(own, portfolio.cells))

    def at(value: float) -> Figures:
        # A model that is sampled has its marginals already. With a correlation of 1 a sample has one
        # dimension, and is many times quicker than the quadrature.
        if needs_sample(own) or value == 1:
            with contextlib.suppress(InputError):  # Its cells have too many states to be sampled.
                matrix = value + (1 - value) * np.eye(size)
                return figures(joining(correlations=matrix, seed=own.seed))
        return figures(joining(correlation=value))

    return DependenceRange(figures(None), {value: at(value) for value in CORRELATIONS})
