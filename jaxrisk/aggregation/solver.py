"""Putting a total on grids, and moving and enlarging those until they are good enough."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrisk.aggregation import measures
from jaxrisk.aggregation.frame import chosen_frames, given_frames
from jaxrisk.aggregation.grid import Grid
from jaxrisk.aggregation.inversion import Scale, invert
from jaxrisk.aggregation.network import MOST_ENTRIES, check_width
from jaxrisk.aggregation.total import Total
from jaxrisk.numerics.pytree import held_fixed

# Each size is compiled apart, so there are few.
SIZES = (1024, 8192, 65536, 524288)
_MOST_MOVES = 4


class Plan(NamedTuple):
    """What `solve` needs besides the total."""

    levels: np.ndarray | Array
    uppers: np.ndarray | Array
    points: int


def solve(total: Total, plan: Plan) -> Scale:
    """A scale for each level of the plan, which reaches that level's `upper` instead unless it is NaN."""
    check_width(total.widest_table(), len(plan.levels) * plan.points // 2)
    frames = chosen_frames(*held_fixed((total, plan.levels, plan.uppers)), np.float64(plan.points))
    return invert(total, frames, plan.points)


def solve_on(total: Total, grid: Grid) -> Scale:
    """The total on a given grid."""
    check_width(total.widest_table(), len(grid.step) * grid.points // 2)
    frames = given_frames(*held_fixed((total, grid.start, grid.step)), np.float64(grid.points))
    return invert(total, frames, grid.points)


def traced_points(total: Total, scales: int) -> int:
    """The size for a traced call, which cannot try again. Causes give narrow modes, which need more."""
    return affordable(total, (1024, 2048, 4096) if total.widest_table()[1] else (2048,), scales)[-1]


def first_plan(levels: np.ndarray | Array, points: int) -> Plan:
    """The plan that leaves each grid to the bounds."""
    return Plan(levels, np.full(len(levels), np.nan), points)


def affordable(total: Total, sizes: tuple[int, ...], scales: int) -> tuple[int, ...]:
    """The first size, and those others that fit in memory. A row takes some 8 times a table's entry."""
    entries = max(total.widest_table()[0], 8 * total.rows) * scales
    return sizes[:1] + tuple(size for size in sizes[1:] if entries * size <= 2 * MOST_ENTRIES)


def refine(total: Total, levels: np.ndarray, rtol: float, sizes: tuple[int, ...]) -> tuple[Plan, Scale]:
    """Move and enlarge the grids until every level is served to `rtol`, or return the best that was found."""
    larger = list(affordable(total, sizes, len(levels)))
    plan = first_plan(levels, larger.pop(0))
    best: tuple[float, Plan, Scale] | None = None
    moves_left = _MOST_MOVES
    while True:
        scales = solve(total, plan)
        errors, uppers = map(np.asarray, measures.tails(scales, levels)[2:])
        badness = np.log(np.clip(errors, rtol, 1e3)).sum()
        if best is None or badness < best[0] - 0.1:
            best = badness, plan, scales
        if errors.max() <= rtol:
            return plan, scales
        start, step = np.asarray(scales.start), np.asarray(scales.step)
        share = (uppers - start) / (plan.points * step)
        # Late in the grid round-off is large, and early in it the steps are too coarse.
        moves = (errors > rtol) & ~((share > 0.1) & (share < 0.3))
        moved = np.where(
            moves, np.where(np.isnan(uppers), start + 2 * plan.points * step, uppers), plan.uppers
        )
        if moves.any() and moves_left:
            plan, moves_left = plan._replace(uppers=moved), moves_left - 1
        elif larger:
            plan, moves_left = Plan(levels, moved, larger.pop(0)), 1
        else:
            return best[1:]
