"""Putting a total on grids, and moving and enlarging those until they are good enough."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier import risk_measures
from jaxrisk.aggregation.fourier.grid import Grid
from jaxrisk.aggregation.fourier.grid_selection import chosen_grids, given_grids
from jaxrisk.aggregation.fourier.inversion import Inversion, invert
from jaxrisk.aggregation.network.factor_graph import MOST_ENTRIES, check_width
from jaxrisk.aggregation.network.recurrence import recurs
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.aggregation.refine import Candidate, refine
from jaxrisk.numerics.pytree import runs_now
from jaxrisk.numerics.stages import joined, on_host, stage, staged

# Each size is compiled apart, so there are few.
SIZES = (1024, 8192, 65536, 524288)
_MOST_MOVES = 4
# Components of mixtures take no memory, but at this rate the largest grid takes about a minute.
_COMPONENTS_BY_ENTRY = 8


class Plan(NamedTuple):
    """What `solve` needs besides the total."""

    levels: np.ndarray | Array
    uppers: np.ndarray | Array
    points: int


class Solved(NamedTuple):
    """The total on a stack of grids, and from each grid the figures at its level."""

    inversions: Inversion
    tails: risk_measures.Tail


def solve(total: Total, plan: Plan) -> Inversion:
    """A grid for each level of the plan, which reaches that level's `upper` instead unless it is NaN."""
    return _by_grid(_on_chosen, total, (plan.levels, plan.uppers), plan.points)


def solve_on(total: Total, grid: Grid) -> Inversion:
    """The total on a given grid."""
    return _by_grid(_on_given, total, (grid.start, grid.step), grid.points)


def tails_on(total: Total, start: Any, step: Any, points: int, level: np.ndarray) -> risk_measures.Tail:
    """The figures at one level from one given grid."""
    return _by_grid(_tails_on_given, total, (start, step, level), points)


@staged(3)
def _on_chosen(total: Total, levels: Array, uppers: Array, points: int) -> Inversion:
    return invert(total, chosen_grids(total, levels, uppers, points), points)


@staged(3)
def _on_given(total: Total, starts: Array, steps: Array, points: int) -> Inversion:
    return invert(total, given_grids(total, starts, steps, points), points)


@staged(3)
def solved_level(total: Total, level: Any, upper: Any, points: int) -> Solved:
    """One grid and its figures."""
    inversions = _on_chosen(total, level, upper, points)
    return Solved(inversions, risk_measures.tails(inversions, level))


@staged(4)
def _tails_on_given(total: Total, start: Array, step: Array, level: Array, points: int) -> risk_measures.Tail:
    return risk_measures.tails(_on_given(total, start, step, points), level)


@functools.cache
def _as_one_program(function: Callable[..., Any], static: int, brief: bool) -> Callable[..., Any]:
    return stage(static, work="brief" if brief else "usual")(function)


def _by_grid(function: Callable[..., Any], total: Total, stacks: tuple[Any, ...], points: int) -> Any:
    """Outside transformations the grids go one at a time, so that one program serves any number."""
    count = len(stacks[0]) if runs_now((total, stacks)) else 0
    check_width(total.widest_table(), (1 if count else len(stacks[0])) * points // 2)
    if not count:
        return function(total, *stacks, points)
    rows = [tuple(np.asarray(stack)[at : at + 1] for stack in stacks) for at in range(count)]
    if recurs(total := on_host(total)):
        function = _as_one_program(function, 1 + len(stacks), total.rows == 1)
    return joined([function(total, *row, points) for row in rows])


def traced_points(total: Total, inversions: int) -> int:
    """The size for a traced call, which cannot try again. Causes give narrow modes, which need more."""
    return affordable(total, (1024, 2048, 4096) if total.widest_table()[1] else (2048,), inversions)[-1]


def first_plan(levels: np.ndarray | Array, points: int) -> Plan:
    """The plan that leaves each grid to the bounds."""
    return Plan(levels, np.full(len(levels), np.nan), points)


def affordable(total: Total, sizes: tuple[int, ...], inversions: int) -> tuple[int, ...]:
    """The first size, and those others that time and memory allow. A row takes 8 times a table's entry."""
    entries = (
        max(total.widest_table()[0], 8 * total.rows, total.component_count // _COMPONENTS_BY_ENTRY)
        * inversions
    )
    most = min([2 * MOST_ENTRIES / entries, *(block.most_points() for block in total.blocks)])
    return sizes[:1] + tuple(size for size in sizes[1:] if size <= most)


def serve(total: Total, levels: np.ndarray, rtol: float, sizes: tuple[int, ...]) -> tuple[Plan, Solved]:
    """The first grids that serve every level to `rtol`, or the best that were found."""
    return refine(_moved_and_enlarged(total, levels, rtol, sizes), rtol, least_gain=0.1)


def _moved_and_enlarged(
    total: Total, levels: np.ndarray, rtol: float, sizes: tuple[int, ...]
) -> Iterator[Candidate[tuple[Plan, Solved]]]:
    larger = list(affordable(total, sizes, len(levels)))
    plan, moves_left = first_plan(levels, larger.pop(0)), _MOST_MOVES
    while True:
        found = _by_grid(solved_level, total, plan[:2], plan.points)
        yield Candidate((plan, found), errors := found.tails.error)
        uppers, start, step = found.tails.upper, found.inversions.start, found.inversions.step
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
            return
