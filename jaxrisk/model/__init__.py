"""Causes, cells and portfolios; their parameters by path, and the checks on them."""

from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell, Conditional
from jaxrisk.model.paths import parameters, with_parameters
from jaxrisk.model.portfolio import Model, Portfolio, as_portfolio, check_states
from jaxrisk.model.validity import check_model, is_valid

__all__ = [
    "Cause",
    "Cell",
    "Conditional",
    "Model",
    "Portfolio",
    "as_portfolio",
    "check_model",
    "check_states",
    "is_valid",
    "parameters",
    "with_parameters",
]
