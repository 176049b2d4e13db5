"""The ways to make a density: from a model, or from other densities."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation import moments, solver
from jaxrisk.aggregation.arguments import check_levels, check_rtol
from jaxrisk.aggregation.density import Density, spoil
from jaxrisk.aggregation.grid import Grid, check_points
from jaxrisk.aggregation.network import Network, lay_out
from jaxrisk.aggregation.total import Choice, Sum, Total
from jaxrisk.errors import InputError
from jaxrisk.model import Model, as_portfolio, check_model, is_valid
from jaxrisk.numerics.constraints import ROW
from jaxrisk.numerics.pytree import concrete, is_traced

DEFAULT_LEVELS = np.array([0.5, 0.9, 0.99, 0.999, 0.9999])


def aggregate(
    model: Model,
    *,
    levels: ArrayLike | Sequence[float] | None = None,
    rtol: float = 1e-6,
    given: Mapping[str, str] | None = None,
    do: Mapping[str, str] | None = None,
    grid: Grid | None = None,
    points: int | None = None,
) -> Density:
    """The distribution of a period's total loss. It works under `jit`, `grad`, `hessian` and `vmap`.

    Args:
        model: A cell or a portfolio.
        levels: The levels that the grid must serve; by default, those from 0.5 to 0.9999.
        rtol: The relative error to aim for in VaR and ES.
        given: States of causes that are known. They tell about the causes' parents too.
        do: States that are imposed on causes, which leaves their parents as they were.
        grid: The grid to use, such as that of an earlier result. It skips the search.
        points: The size of the grid. By default an eager call tries several. A traced call takes
            2,048, or 4,096 if there are causes.
    """
    network, valid = prepare(model, given, do)
    return density_of(network, valid, levels=levels, rtol=rtol, grid=grid, points=points)


def convolve(*densities: Density) -> Density:
    """The density of the sum of independent totals. Each draws its own causes, even of one name."""
    totals, valid, rtol = _parts(densities)
    return density_of(Sum.unchecked(parts=totals), valid, rtol=rtol)


def mix(weights: ArrayLike | Sequence[float], densities: Sequence[Density]) -> Density:
    """The density of one of several totals, chosen once a period with these probabilities."""
    totals, valid, rtol = _parts(densities)
    row = ROW.check(weights, "weights")
    if len(row) != len(totals):
        raise InputError(f"has {len(row)} entries for {len(totals)} densities. Give one for each.", "weights")
    return density_of(Choice.unchecked(parts=totals, weights=row), valid & ROW.holds(row), rtol=rtol)


def total_mean(
    model: Model, given: Mapping[str, str] | None = None, do: Mapping[str, str] | None = None
) -> Array:
    """The exact mean of the total, without a grid."""
    network, valid = prepare(model, given, do)
    return spoil(moments.mean(network), valid, network)


def prepare(
    model: Model, given: Mapping[str, str] | None, do: Mapping[str, str] | None
) -> tuple[Network, Any]:
    """The network of a checked model, and whether it is valid, which only a traced one may not be."""
    portfolio = as_portfolio(model)
    check_model(portfolio)
    valid = is_valid(portfolio) if concrete(portfolio) is None else np.True_
    return lay_out(portfolio, given, do), valid


def density_of(
    total: Total,
    valid: Any,
    *,
    levels: Any = None,
    rtol: float = 1e-6,
    grid: Grid | None = None,
    points: int | None = None,
) -> Density:
    """The density of any total; the options are those of `aggregate`."""
    rtol = check_rtol(rtol)
    anchors = DEFAULT_LEVELS if levels is None else check_levels(levels, "levels").ravel()
    if not len(anchors):
        raise InputError("is empty. Name a level, such as 0.999.", "levels")
    sizes: tuple[int, ...] = solver.SIZES if points is None else (check_points(points),)
    known = concrete((total, anchors, jnp.zeros(())))  # Inside `jit`, even a constant is traced.
    if grid is not None:
        if not isinstance(grid, Grid):
            raise InputError(f"must be a Grid, such as `density.grid`, but is {grid!r:.60}.", "grid")
        if points not in (None, grid.points):
            raise InputError(f"is {points}, but the grid has {grid.points}. Give one of the two.", "points")
        scales, sizes = solver.solve_on(total, grid), ()
    elif known is None:
        scales = solver.solve(
            total, solver.first_plan(anchors, points or solver.traced_points(total, len(anchors)))
        )
    else:
        # The largest size is for levels that someone asks for.
        plan, scales = solver.refine(
            known[0], np.asarray(known[1]), rtol, sizes[: 3 if levels is None else None]
        )
        if is_traced(total):
            scales = solver.solve(total, plan)
    return Density.unchecked(
        _total=total, _scales=scales, _valid=valid, _rtol=rtol, _sizes=sizes, _planned=levels is not None
    )


def _parts(densities: Sequence[Density]) -> tuple[tuple[Total, ...], Any, float]:
    if not isinstance(densities, list | tuple) or not densities:
        raise InputError(f"must be one or more densities, but is {densities!r:.60}.", "densities")
    valid: Any = np.True_
    for density in densities:
        if not isinstance(density, Density):
            raise InputError(f"must be results of `aggregate`, but one is {density!r:.60}.", "densities")
        valid = density._valid & valid
    return tuple(part._total for part in densities), valid, min(part._rtol for part in densities)
