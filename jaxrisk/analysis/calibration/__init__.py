"""Chosen parameters of a model, fitted to what experts say or to observed totals."""

from jaxrisk.analysis.calibration.entry import calibrate
from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.analysis.calibration.statements import Statement

__all__ = ["Calibration", "Statement", "calibrate"]
