"""The compiled programs that put a total on grids, and the search for grids that are good enough."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import lattice, measures
from jaxrisk.aggregation.grid import TARGET, Grid
from jaxrisk.aggregation.inversion import Scale, invert
from jaxrisk.aggregation.network import MOST_ENTRIES, check_width
from jaxrisk.aggregation.search import choose_grid
from jaxrisk.aggregation.sketch import Sketch, sketch
from jaxrisk.aggregation.total import Total

# Each size is compiled apart, so there are few. A traced call cannot try again, so it starts larger.
SIZES = (1024, 8192, 65536, 524288)
TRACED_POINTS = 2048
_MOST_ATTEMPTS = 10


class Plan(NamedTuple):
    """What `solve` needs besides the total."""

    levels: np.ndarray | Array
    uppers: np.ndarray | Array
    points: int


def _survey(total: Total) -> tuple[Sketch, Array, Array]:
    atoms = lattice.atoms_of(total)
    return (
        sketch(total),
        total.expected_counts(),
        jnp.zeros(()) if atoms is None else lattice.common_span(atoms),
    )


@functools.partial(jax.jit, static_argnums=3)
def _solve(total: Total, levels: Array, uppers: Array, points: int) -> Scale:
    rough, counts, span = _survey(total)

    def scale(level: Array, upper: Array) -> Scale:
        fixed_total, fixed_counts, level, upper = jax.lax.stop_gradient((total, counts, level, upper))
        start, step = choose_grid(fixed_total, rough, fixed_counts, span, level, upper, points)
        return invert(total, rough, counts, span, start, step, points)

    return jax.vmap(scale)(levels, uppers)


@jax.jit
def _solve_on(total: Total, grid: Grid) -> Scale:
    survey = _survey(total)
    grid = jax.lax.stop_gradient(grid)
    return jax.vmap(lambda start, step: invert(total, *survey, start, step, grid.points))(
        grid.start, grid.step
    )


def solve(total: Total, plan: Plan) -> Scale:
    """A scale for each level of the plan, which reaches that level's `upper` instead unless it is NaN."""
    check_width(total, len(plan.levels) * plan.points // 2)
    return _solve(total, *plan)


def solve_on(total: Total, grid: Grid) -> Scale:
    """The total on a given grid."""
    check_width(total, len(grid.step) * grid.points // 2)
    return _solve_on(total, grid)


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
    for _ in range(_MOST_ATTEMPTS):
        scales = solve(total, plan)
        errors, uppers = map(np.asarray, measures.tails(scales, levels)[2:])
        badness = np.log(np.clip(errors, rtol, 1e3)).sum()
        if best is None or badness < best[0] - 0.1:
            best = badness, plan, scales
        if errors.max() <= rtol:
            return plan, scales
        start, width = np.asarray(scales.start), TARGET * plan.points * np.asarray(scales.step)
        # Past about a third of the grid round-off grows, and near its start the grid is too coarse.
        wanted = np.where(np.isnan(uppers), 4 * width, 1.25 * (uppers - start))
        moves = (errors > rtol) & ((wanted < width / 2.5) | (wanted > 1.3 * width))
        moved = np.where(moves | ((errors > rtol) & (wanted < width)), start + wanted, plan.uppers)
        if moves.any() and not np.allclose(moved, plan.uppers, rtol=0.2, atol=0, equal_nan=True):
            plan = plan._replace(uppers=moved)
        elif larger:
            plan = Plan(levels, moved, larger.pop(0))
        else:
            break
    assert best is not None
    return best[1:]
