"""From a model to the distribution of its total loss, and the risk measures of that."""

from jaxrisk.aggregation.density import Density
from jaxrisk.aggregation.fourier.grid import Grid

__all__ = ["Density", "Grid"]
