"""Model averaging over subsets of external losses, after Cohen-Cole and Prono (2007)."""

from jaxrisk.estimation.averaging.entry import average
from jaxrisk.estimation.averaging.result import Average

__all__ = ["Average", "average"]
