"""Each compound's quantiles at fixed normal scores, for a sampled copula, with their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.copulas.draws import SCORES
from jaxrisk.aggregation.copulas.marginals import HANDOVER, RATIO, Ladder, Marginal, cdf, movements, quantiles
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.numerics import normal
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back
from jaxrisk.numerics.stages import Array

_CUT = 1e-8  # A table ends at the first handover of the ladder that is passed less often than this.
_NOISY = 6.3  # Beyond this score the derivative of a cdf is round-off.


class QuantileTables(NamedTuple):
    """By compound: the quantiles, which stop at a cap; the mean excess over it; and the rung that gave it."""

    quantiles: np.ndarray
    excesses: np.ndarray
    rungs: np.ndarray


def _caps(ladder: Ladder, rungs: np.ndarray) -> np.ndarray:
    return int(HANDOVER * ladder.points) / RATIO**rungs


def quantile_tables(ladder: Ladder, cells: Network) -> QuantileTables:
    """Those of a ladder's compounds."""
    marginals, count, each = ladder.marginals, len(ladder.rungs), np.arange(len(ladder.compounds))
    atoms = marginals.masses.cumsum(axis=1)[:, _caps(ladder, np.arange(count)).astype(int)]
    is_rare = 1 - marginals.smooth[:, :count, int(HANDOVER * ladder.points)] - atoms < _CUT
    # The finest such rung. On one far above the compound, the cdf may ring by more than the cut.
    rungs = (np.arange(count) * (is_rare & (np.arange(count) < marginals.depth[:, None]))).max(axis=1)
    means = np.array([ladder.means(cells, number) for number in range(count)])[rungs, each]
    caps = _caps(ladder, rungs)
    excesses = means - marginals.origin - ladder.step * caps + marginals.integrals[each, rungs]
    tables = rowwise(_table, (), (marginals, caps), ladder.step, size=2**15)
    return QuantileTables(tables, np.maximum(excesses, 0), rungs)


def tables_pull_back(
    ladder: Ladder, tables: QuantileTables, by_quantile: Array, by_excess: Array
) -> Marginal:
    """The slopes in the marginals. The excesses also move with the compounds' means, one for one."""
    rows = ladder.marginals, _caps(ladder, tables.rungs)
    found = rowwise_pull_back(_table, (), rows, by_quantile, ladder.step, size=2**15)[0]
    integrals = np.zeros_like(found.integrals)
    integrals[np.arange(len(integrals)), tables.rungs] = by_excess
    return found._replace(integrals=integrals)


def _table(marginal: Marginal, cap: Array, step: Array) -> Array:
    """A quantile jumps across a gap of the distribution, where it has no derivative. So a change in the cdf
    is taken as a shift in the scores, which the table's own slope turns into one in the amounts.
    """
    steps = jnp.minimum(quantiles(marginal, normal.survival(-SCORES), 40), cap)
    nodes = jnp.round(steps).astype(int)
    at_atom = (abs(steps - nodes) < 1e-6) & (marginal.masses[nodes] > 1e-11)
    steps = jax.lax.stop_gradient(jax.lax.cummax(jnp.where(at_atom, nodes, steps)))
    middles, reached = (SCORES[1:] + SCORES[:-1]) / 2, cdf(marginal, (steps[1:] + steps[:-1]) / 2)
    rates = (abs(middles) < _NOISY) * np.sqrt(2 * np.pi) * np.exp(middles**2 / 2) / np.diff(SCORES)
    changes = (jax.lax.stop_gradient(reached) - reached) * rates * jnp.diff(steps) / 2
    moved = jnp.where(at_atom, movements(marginal)[nodes], 0)
    return marginal.origin + moved + step * (steps + jnp.pad(changes, (1, 0)) + jnp.pad(changes, (0, 1)))
