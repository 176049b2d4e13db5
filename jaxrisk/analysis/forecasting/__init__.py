"""Forecasts of a fitted regression under scenarios."""

from jaxrisk.analysis.forecasting.entry import forecast
from jaxrisk.analysis.forecasting.results import FIGURES, Forecast, PeriodForecast, ScenarioForecast

__all__ = ["FIGURES", "Forecast", "PeriodForecast", "ScenarioForecast", "forecast"]
