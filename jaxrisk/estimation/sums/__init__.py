"""The law of a sum of losses, as a likelihood: with the count known, or summed out."""

from jaxrisk.estimation.sums.compound import (
    compound_cdf,
    compound_error,
    compound_log_density,
    compound_terms,
)
from jaxrisk.estimation.sums.lognormal import (
    lognormal_sum_cdf,
    lognormal_sum_error,
    lognormal_sum_log_density,
    lognormal_sum_log_tails,
)

__all__ = [
    "compound_cdf",
    "compound_error",
    "compound_log_density",
    "compound_terms",
    "lognormal_sum_cdf",
    "lognormal_sum_error",
    "lognormal_sum_log_density",
    "lognormal_sum_log_tails",
]
