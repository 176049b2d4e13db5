"""Fits of severities, and of their frequencies, to single losses."""

from jaxrisk.estimation.severity.entry import fit
from jaxrisk.estimation.severity.results import LossFit

__all__ = ["LossFit", "fit"]
