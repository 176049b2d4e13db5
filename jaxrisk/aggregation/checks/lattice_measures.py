"""Value at risk and expected shortfall from totals on lattices, with their error.

Both come from H(x) = E[max(x - total, 0)], whose slope is the cdf, so the lattice need not reach the tail:

    ES = VaR + (mean - VaR + H(VaR)) / (1 - level)
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.aggregation.checks.lattice_total import LatticeTotal

LATTICES = 4  # Three extrapolations, so that two of them agreeing by chance cannot hide the error.
_STENCIL = np.arange(-3, 4)
# Of the quadrature of severities, and of the mass that wraps around when cells are summed.
_LEAST_ERROR = 1e-8
ROUNDING = 1e-14  # Of a figure that is exact but for that.


class LatticeFigures(NamedTuple):
    """The figures at one level, and the larger of their relative errors."""

    value_at_risk: float
    expected_shortfall: float
    relative_error: float


def node_at(total: LatticeTotal, level: float) -> int:
    """The first node at which the cdf reaches the level, but for round-off; the length if none does."""
    reached = np.cumsum(total.masses) >= level - total.round_off
    return int(np.argmax(reached)) if reached.any() else len(reached)


def on_nodes(total: LatticeTotal, level: float) -> LatticeFigures:
    """The figures of a total that takes no values but the nodes."""
    node = node_at(total, level)
    figures = _at_node(total, level, node)
    errors = np.array([0, _shortfall_round_off(total, level, node)])
    # A cdf within round-off of the level counts as reaching it, unless round-off is too coarse to tell.
    if total.round_off > 1e-8 * min(level, 1 - level):
        errors[0] = (node_at(total, level + 2 * total.round_off) - node) * total.step
    return _estimate(figures, errors, ROUNDING)


def extrapolated(
    totals: Sequence[LatticeTotal], level: float, on_grid: bool, in_atoms: float
) -> LatticeFigures:
    """Richardson's extrapolation from lattices that each have half the step of the one before.

    The error is in proportion to the variance that discretizing adds. That is step^2 / 6 for each loss on a
    fine lattice, but falls only like the step while most losses are smaller than it, so it is measured.
    `on_grid` says whether all atoms are on nodes, and `in_atoms` how likely a period of nothing but atoms is.
    """
    fine, node = totals[-1], node_at(totals[-1], level)
    if any(not 0 <= node_at(total, level) < len(total.masses) - len(_STENCIL) for total in totals):
        return LatticeFigures(np.nan, np.nan, np.inf)
    at_atom = on_grid and _is_atom(totals[-2], fine, level)
    value = (node - fine.zero) * fine.step
    figures = [
        _at_node(total, level, round(value / total.step) + total.zero) if at_atom else _smooth(total, level)
        for total in totals
    ]
    with np.errstate(invalid="ignore"):  # An infinite shortfall stays as it is.
        limits = [
            after + np.nan_to_num(after - before) / (_ratio(coarser, finer) - 1)
            for (coarser, before), (finer, after) in itertools.pairwise(zip(totals, figures, strict=True))
        ]
        earlier, latest = np.abs(np.diff(limits, axis=0))
    errors = np.maximum(3 * latest, earlier / 4) + np.array([0, _shortfall_round_off(fine, level, node)])
    if at_atom:
        return _estimate(np.array([value, limits[-1][1]]), errors * [0, 1] + [0, fine.bias], _LEAST_ERROR)

    near = np.pad(fine.masses, len(_STENCIL))[node + len(_STENCIL) + _STENCIL]
    # Atoms between nodes, corners and narrow peaks are blurred on every lattice, and converge irregularly.
    if np.abs(np.diff(near, 2)).max() > 0.02 * near.min():
        blur = 2 * fine.step + abs(figures[-1][0] - figures[-2][0])
        beyond = np.abs(near).sum() / (1 - level)
        errors += blur * np.array([1, min(beyond, 2)])
    steps_per_probability = 1 / max(fine.masses[node], 1e-300)
    errors[0] += fine.step * (
        min(in_atoms * steps_per_probability, 1) + fine.round_off * steps_per_probability
    )
    return _estimate(limits[-1], errors + fine.bias, _LEAST_ERROR)


def _ratio(coarser: LatticeTotal, finer: LatticeTotal) -> float:
    falls = coarser.added_variance > 1.5 * finer.added_variance > 0
    return coarser.added_variance / finer.added_variance if falls else 4.0


def _is_atom(coarser: LatticeTotal, finer: LatticeTotal, level: float) -> bool:
    """Whether the level is inside a jump of the cdf that stays as the step shrinks."""
    jumps, places = [], []
    for total in (coarser, finer):
        node = node_at(total, level)
        jumps.append(np.array([total.masses[:node].sum(), total.masses[: node + 1].sum()]))
        places.append((node - total.zero) * total.step)
    margins = 3 * np.abs(jumps[1] - jumps[0]) + finer.round_off
    return bool(places[0] == places[1] and jumps[1][0] + margins[0] < level < jumps[1][1] - margins[1])


def _at_node(total: LatticeTotal, level: float, node: int) -> np.ndarray:
    return _figures(total, level, node, np.cumsum(total.masses[:node]).sum())


def _smooth(total: LatticeTotal, level: float) -> np.ndarray:
    """The figures from a polynomial through H at the nodes around the quantile."""
    node, margin = node_at(total, level), len(_STENCIL)
    masses = np.pad(total.masses, (margin, 0))
    cdf = np.cumsum(masses)
    around = node + margin + _STENCIL
    # Less its tangent, H is small enough to keep its digits. Point masses lack the variance of a step's
    # width that the density behind them has, which the twelfth restores.
    excess = np.append(0, np.cumsum(cdf[around[:-1]] - level))
    curve = np.polynomial.Polynomial.fit(_STENCIL, excess - excess[3] + masses[around] / 12, margin - 1)
    candidates = np.clip(curve.deriv().roots().real, -1, 1)
    offset = min([0.0, *candidates], key=curve)
    return _figures(total, level, node + offset, cdf[: node + margin].sum() + curve(offset) + level * offset)


def _figures(total: LatticeTotal, level: float, position: float, integral: float) -> np.ndarray:
    value = (position - total.zero) * total.step
    return np.array([value, value + (total.mean - value + integral * total.step) / (1 - level)])


def _shortfall_round_off(total: LatticeTotal, level: float, node: int) -> float:
    return total.round_off * node * total.step / (1 - level)


def _estimate(figures: np.ndarray, errors: np.ndarray, least: float) -> LatticeFigures:
    exact = np.isinf(figures) | (errors == 0)
    relative = np.where(exact, 0, errors) / np.maximum(np.abs(figures), 1e-300)
    return LatticeFigures(float(figures[0]), float(figures[1]), float(relative.max() + least))
