"""Questions asked of a model: its capital, and what that depends on."""

from jaxrisk.analysis.deconvolution import Posterior, deconvolve
from jaxrisk.analysis.derivatives import MEASURES, Sensitivity, sensitivity
from jaxrisk.analysis.figures import capital
from jaxrisk.analysis.forecasting import Forecast, forecast
from jaxrisk.analysis.results import Capital, LevelFigures
from jaxrisk.analysis.reverse_stress import Stress, stress

__all__ = [
    "MEASURES",
    "Capital",
    "Forecast",
    "LevelFigures",
    "Posterior",
    "Sensitivity",
    "Stress",
    "capital",
    "deconvolve",
    "forecast",
    "sensitivity",
    "stress",
]
