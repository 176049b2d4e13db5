"""Causes, cells and portfolios; their parameters by path, and the checks on them."""

from jaxrisk.model.cause import Cause, all_parents
from jaxrisk.model.cell import Cell, Conditional
from jaxrisk.model.copula import Copula
from jaxrisk.model.covariance import Covariance
from jaxrisk.model.cover import Cover
from jaxrisk.model.links import Derived, Link, linked_causes, resolve
from jaxrisk.model.paths import parameters, with_parameters
from jaxrisk.model.portfolio import (
    Model,
    Portfolio,
    as_portfolio,
    check_states,
    has_open_tail,
    on_basis,
    only_cells,
)
from jaxrisk.model.validity import check_model, is_valid

__all__ = [
    "Cause",
    "Cell",
    "Conditional",
    "Copula",
    "Covariance",
    "Cover",
    "Derived",
    "Link",
    "Model",
    "Portfolio",
    "all_parents",
    "as_portfolio",
    "check_model",
    "check_states",
    "has_open_tail",
    "is_valid",
    "linked_causes",
    "on_basis",
    "only_cells",
    "parameters",
    "resolve",
    "with_parameters",
]
