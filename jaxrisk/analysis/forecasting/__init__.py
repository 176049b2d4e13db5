"""Forecasts of a fitted regression under scenarios."""
