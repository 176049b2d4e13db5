"""Other ways to the capital figures, as checks on the transform: BFE, Panjer's recursion and simulation."""

from jaxrisk.aggregation.methods.factorization import (
    binary_factorization,
    compound_density_factorization,
    log_based_aggregation,
)
from jaxrisk.aggregation.methods.masses import discretize

__all__ = ["binary_factorization", "compound_density_factorization", "discretize", "log_based_aggregation"]
