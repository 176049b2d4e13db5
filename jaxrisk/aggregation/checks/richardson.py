"""Choosing lattices for a level, and halving their step until the figures settle."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrisk.aggregation.checks import lattice_measures
from jaxrisk.aggregation.checks.compound_masses import Compounder
from jaxrisk.aggregation.checks.lattice_measures import LATTICES, LatticeFigures
from jaxrisk.aggregation.checks.lattice_total import LatticeTotal, LatticeTotals
from jaxrisk.aggregation.network import moments
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.errors import InputError, NumericalError

_FIRST_POINTS, _FEWEST_POINTS = 1024, 256
_HEADROOM = 1.3  # A coarse lattice may put a quantile too low.
_MOST_TRIES = 60


def lattice_figures(
    network: Network, method: Compounder, levels: Sequence[float], rtol: float
) -> list[LatticeFigures]:
    """The figures at each level, as near to `rtol` as the method can afford."""
    totals = LatticeTotals(network, method)
    if totals.gains and not method.takes_gains:
        raise InputError(
            f"{method.name} cannot take gains, and a severity here can be negative. Use fft or bfe.", "method"
        )
    return [_figures(totals, level, rtol) for level in levels]


def _figures(totals: LatticeTotals, level: float, rtol: float) -> LatticeFigures:
    if totals.no_loss == 1 or (not totals.gains and level <= totals.no_loss * (1 + 2e-15)):
        return LatticeFigures(
            0.0, float(moments.mean(totals.network)) / (1 - level), lattice_measures.ROUNDING
        )
    affordable = totals.most_points()
    if not affordable >= _FEWEST_POINTS * 2 ** (LATTICES - 1):
        raise NumericalError(
            f"{totals.method.name} would take too long: the counts of this model's cells, in all the states "
            "of their causes, are too many to go through. Use the method fft."
        )
    most = 2 ** int(math.log2(affordable))
    first = min(_FIRST_POINTS, most // 2 ** (LATTICES - 1))
    # A partial sum above the quantile can fall back by all the gains, so the lattice must hold it.
    length = _reach(totals, level, first) + 2 * totals.gains

    if totals.all_atoms and totals.span * (most - 2) > length:
        points = max(2 ** math.ceil(math.log2(length / totals.span + 2)), first)
        total = totals.on(totals.span, points, math.ceil(totals.gains / totals.span))
        if lattice_measures.node_at(total, level) < points:
            return lattice_measures.on_nodes(total, level)

    step = length / first
    if totals.span:  # Atoms come to lie on nodes as soon as the step is small enough.
        step = totals.span * 2.0 ** math.ceil(math.log2(step / totals.span))
    in_atoms = totals.only_atoms - totals.no_loss
    zero = math.ceil(totals.gains / step)
    ladder: list[LatticeTotal] = []
    for split in 2 ** np.arange(int(math.log2(most // first)) + 1):
        ladder = [*ladder[1 - LATTICES :], totals.on(step / split, int(first * split), int(zero * split))]
        if len(ladder) == LATTICES:
            on_grid = totals.span >= ladder[0].step or in_atoms == 0 < totals.no_loss
            estimate = lattice_measures.extrapolated(ladder, level, on_grid, in_atoms)
            if estimate.relative_error <= rtol:
                break
    return estimate


def _reach(totals: LatticeTotals, level: float, points: int) -> float:
    """A positive total somewhat above the quantile, found on coarse lattices."""
    reach = 2 * totals.typical_total or 1.0
    for _ in range(_MOST_TRIES):
        step = (reach + 2 * totals.gains) / points
        total = totals.on(step, points, math.ceil(totals.gains / step))
        quantile = (lattice_measures.node_at(total, level) + 1 - total.zero) * step
        if quantile >= reach:
            reach *= 16
        elif quantile > reach / 8 or reach < totals.gains:
            return _HEADROOM * max(quantile, 0) + 16 * step
        else:
            reach = 2 * max(quantile, step)
    raise NumericalError(
        f"{totals.method.name} found no lattice for the level {level:.12g}. Use the method fft."
    )
