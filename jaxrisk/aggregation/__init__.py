"""From a model to the distribution of its total loss, and the risk measures of that."""

from jaxrisk.aggregation.density import Density
from jaxrisk.aggregation.entry import aggregate, convolve, mix, total_mean
from jaxrisk.aggregation.grid import Grid

__all__ = ["Density", "Grid", "aggregate", "convolve", "mix", "total_mean"]
