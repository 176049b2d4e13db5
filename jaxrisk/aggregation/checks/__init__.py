"""Other ways to the capital figures, as checks on the transform: BFE, Panjer's recursion and simulation."""

from jaxrisk.aggregation.checks.bfe import Bfe
from jaxrisk.aggregation.checks.cause_draws import BoundExceeded, Scenarios
from jaxrisk.aggregation.checks.convolution import (
    binary_factorization,
    compound_density_factorization,
    log_based_aggregation,
)
from jaxrisk.aggregation.checks.loss_draws import RandomStream, cases
from jaxrisk.aggregation.checks.mass_dispersal import discretize
from jaxrisk.aggregation.checks.monte_carlo import Progress, simulate
from jaxrisk.aggregation.checks.panjer import Panjer
from jaxrisk.aggregation.checks.richardson import lattice_figures
from jaxrisk.aggregation.checks.sample_quantiles import CONFIDENCE, SampleFigures
