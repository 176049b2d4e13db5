"""Questions asked of a model: its capital, and what that depends on."""

from jaxrisk.analysis.derivatives import MEASURES, Sensitivity, sensitivity
from jaxrisk.analysis.figures import capital
from jaxrisk.analysis.results import Capital, LevelFigures
from jaxrisk.analysis.reverse_stress import Stress, stress

__all__ = ["MEASURES", "Capital", "LevelFigures", "Sensitivity", "Stress", "capital", "sensitivity", "stress"]
