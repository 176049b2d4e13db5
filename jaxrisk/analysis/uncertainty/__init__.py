"""How far the sampling error of a model's estimates may move its capital figures."""

from jaxrisk.analysis.uncertainty.entry import INTERVALS, check_request, with_confidence

__all__ = ["INTERVALS", "check_request", "with_confidence"]
