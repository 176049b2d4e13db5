"""Other ways to the capital figures, as checks on the transform: BFE, Panjer's recursion and simulation."""

from jaxrisk.aggregation.checks.convolution import (
    binary_factorization,
    compound_density_factorization,
    log_based_aggregation,
)
from jaxrisk.aggregation.checks.mass_dispersal import discretize

__all__ = ["binary_factorization", "compound_density_factorization", "discretize", "log_based_aggregation"]
