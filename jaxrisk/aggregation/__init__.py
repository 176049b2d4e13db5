"""The engine: from a model to the distribution of its total loss, and the risk measures of that total.

    model -> network/ (the causes are summed out) -> fourier/ (a grid is chosen, and inverted) -> Density

The method is that of Lin, Neil and Fenton, "Risk aggregation in the presence of discrete causally connected
random variables", which calls it Bayesian factorization and elimination (BFE). Other packages import the
names below, the functions of `aggregate` and `derivatives`, and the independent `checks`.
"""

from jaxrisk.aggregation.accuracy import WORST_ERROR, judge, nan_unless, traced_tolerance
from jaxrisk.aggregation.arguments import check_level, check_levels, check_rtol, check_scenario
from jaxrisk.aggregation.density import Density, moment
from jaxrisk.aggregation.fourier.atoms import atoms_of
from jaxrisk.aggregation.fourier.exceedance import Exceedance
from jaxrisk.aggregation.fourier.grid import TILT, Grid
from jaxrisk.aggregation.fourier.posterior import GridPosterior, PosteriorQuery, observe_on_grids
from jaxrisk.aggregation.fourier.posterior_members import with_member_counts
from jaxrisk.aggregation.fourier.posterior_moments import (
    COUNTS_AT_ONCE,
    cell_moments,
    conditional,
    count_probabilities,
    prior_marginals,
    sweep_parts,
)
from jaxrisk.aggregation.fourier.risk_measures import at_points
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid
from jaxrisk.aggregation.network.copulas import has_blocks, loosened, needs_sample
from jaxrisk.aggregation.network.covers import NeedsSimulation, aggregate_covers
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.recurrence import recurs
from jaxrisk.aggregation.network.standalone import cells_alone
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.aggregation.network.trials import Trials
from jaxrisk.aggregation.refine_grid import SIZES
from jaxrisk.aggregation.refine_posterior import at_and_above, observe
from jaxrisk.aggregation.sharing import sharing_blocks
from jaxrisk.aggregation.sources import (
    DEFAULT_LEVELS,
    Source,
    exceedance,
    for_totals,
    has_copula,
    is_sampled,
    posterior_rtol,
    total_of,
    worst_posterior_error,
)
