"""Regression of counts and totals on covariates: the randomly stopped sums (RSS) model."""
