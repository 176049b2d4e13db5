"""Regression of counts and totals on covariates: the randomly stopped sums (RSS) model."""

from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.embedding import embed
from jaxrisk.estimation.regression.entry import regress
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression

__all__ = ["Design", "Regression", "RegressionPart", "embed", "regress"]
