"""The sum over independent periods as a network, with a cell for each period."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation import Network, Trials
from jaxrisk.analysis.forecasting.count_quadrature import CountQuadrature
from jaxrisk.analysis.forecasting.period_means import PeriodLaws
from jaxrisk.estimation.regression.families import (
    count_distribution,
    recorded_distribution,
    total_distribution,
)
from jaxrisk.numerics.stages import stage


@stage(0, work="light")
def horizon(family: str, rules: CountQuadrature | None, laws: PeriodLaws) -> Network:
    """Each period's total is the sum of a random number of losses, unless there are `rules` over the count.

    With rules, each period has a cause whose states are a count of 0 and the rule's nodes. The total is 0
    in the first state, and one draw in each other.
    """
    periods = np.arange(len(laws.frequency["mean"]))
    if rules is None:
        counts, losses = count_distribution(**laws.frequency), recorded_distribution(family, **laws.severity)
        return _network(counts, losses, periods, periods, ())
    weights = jnp.asarray(rules.weights)
    for name, values in laws.frequency.items():  # This adds 0, and the derivative.
        weights += rules.slopes[name] * (values - jax.lax.stop_gradient(values))[:, None]
    width = rules.nodes.shape[1]
    each = {name: jnp.repeat(values, width) for name, values in laws.severity.items()}
    losses = total_distribution(family, "offset", jnp.ravel(rules.nodes), **each)
    owners, states = np.indices(weights.shape).reshape(2, -1)
    counts = Trials.unchecked(count=1.0 * (states > 0), probability=np.ones(len(states)))
    return _network(counts, losses, owners, width * owners + np.maximum(states - 1, 0), tuple(weights))


def _network(
    counts: Any, losses: Any, owners: np.ndarray, rows: np.ndarray, tables: tuple[Any, ...]
) -> Network:
    scopes = tuple((cause,) for cause in range(len(tables)))
    return Network.unchecked(
        tables=tables,
        severities=(losses,),
        frequencies=(counts,),
        severity_rows=(rows,),
        entries=1 + np.arange(len(owners)) if tables else 0 * owners,
        owners=owners,
        active=np.ones(owners[-1] + 1, bool),
        causes=("a period's count",) * len(tables),
        sizes=tuple(map(len, tables)),
        table_scopes=scopes,
        cell_scopes=scopes,
        observed=(),
        continuous=(),
    )


@stage(0, work="light")
def horizon_pull_back(
    family: str, rules: CountQuadrature | None, laws: PeriodLaws, slopes: Network
) -> PeriodLaws:
    """The gradient in the laws, from that in their `horizon`."""
    return jax.grad(lambda laws: horizon(family, rules, laws).dot(slopes))(laws)
