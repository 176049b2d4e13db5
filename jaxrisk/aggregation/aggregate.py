"""The ways to make a density: from a model, or from other densities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation import refine_grid, sources
from jaxrisk.aggregation.arguments import check_levels, check_rtol, check_scenario
from jaxrisk.aggregation.density import Density, moment
from jaxrisk.aggregation.fourier import risk_measures
from jaxrisk.aggregation.fourier.grid import Grid, check_points
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid, hybrid_of
from jaxrisk.aggregation.network.copulas import (
    check_sampled,
    sampled_rtol,
    with_chances,
    with_draws,
)
from jaxrisk.aggregation.network.covers import check_blocks
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.aggregation.network.recurrence import count_request
from jaxrisk.aggregation.network.template import template_of
from jaxrisk.aggregation.network.transform import Choice, Sum, Total
from jaxrisk.aggregation.sharing import shared
from jaxrisk.aggregation.sources import Source
from jaxrisk.errors import InputError, as_typed
from jaxrisk.model import Model, as_portfolio, check_model, is_valid, on_basis
from jaxrisk.model.validity import flattened
from jaxrisk.numerics.constraints import ROW
from jaxrisk.numerics.programs import compiles_quickly
from jaxrisk.numerics.pytree import concrete, eager, held_fixed, runs_now


def aggregate(
    model: Model,
    *,
    levels: ArrayLike | Sequence[float] | None = None,
    rtol: float = 1e-6,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    grid: Grid | None = None,
    points: int | None = None,
    basis: str = "net",
) -> Density:
    """The distribution of a period's total loss. It works under `jit`, `grad`, `hessian` and `vmap`.

    Args:
        model: A cell or a portfolio.
        levels: The levels that the grid must serve; by default, those from 0.5 to 0.9999.
        rtol: The relative error to aim for in VaR and ES. A sampled copula takes 1e-6 or less as 1e-3.
        given: States of causes that are known. They tell about the causes' parents too.
        do: States that are imposed on causes, which leaves their parents as they were.
        grid: The grid to use, such as that of an earlier result. It skips the search.
        points: The size of the grid. By default an eager call tries several. A traced call takes
            2,048, or 4,096 if there are causes.
        basis: "net" of the model's covers, "gross", or "ceded" to them.
    """
    source, valid = prepare(on_basis(model, basis), given, do, rtol)
    if runs_now(source) and not compiles_quickly():
        count_request(sources.total_of(source))
    return density_of(source, valid, levels=levels, rtol=rtol, grid=grid, points=points)


def aggregate_once(model: Model, levels: Any, rtol: float, given: Any = None, do: Any = None) -> Density:
    """`aggregate` as a step of another analysis, which does not count toward a model's `recurrence`."""
    return density_of(*prepare(model, given, do, rtol), levels=levels, rtol=rtol)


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
    model: Model, given: Mapping[str, Any] | None = None, do: Mapping[str, Any] | None = None
) -> Array:
    """The exact mean of the total, without a grid."""
    return moment("mean", *prepare(model, given, do), rtol=1e-6)


def prepare(
    model: Model, given: Mapping[str, Any] | None, do: Mapping[str, Any] | None, rtol: float = 1e-6
) -> tuple[Any, Any]:
    """A checked model as a network or a hybrid, and whether it is valid, as a traced one may not be.

    `rtol` sets the number of draws, if it has a copula that is sampled.
    """
    portfolio = with_draws(as_portfolio(model), check_rtol(rtol))
    ranges, values = flattened(portfolio)
    numbers = concrete(values)
    if numbers is not None and (ranges.has_joint_conditions or not ranges.hold(np.asarray(numbers))):
        check_model(portfolio)
    valid = is_valid(portfolio, (ranges, values)) if numbers is None else np.True_
    given, do = check_scenario(portfolio, given, do)
    if portfolio.covers:
        valid = check_blocks(held_fixed(portfolio)) & valid
    if portfolio.copula is not None and portfolio.copula._draws:
        check_sampled(portfolio, {**given, **do})
    source: Source
    if ranges.has_links or any(cause.states is None for cause in portfolio.causes.values()):
        source, links_hold = hybrid_of(portfolio, given, do)
        valid = links_hold & valid
    else:
        template = template_of(ranges, tuple(given.items()), tuple(do.items()))

        def build() -> Network:
            return with_chances(template.filled(ranges.normalised(values)))

        is_dear = portfolio.copula is not None and numbers is not None and runs_now(values)
        source = shared("network", (id(template), values.tobytes()), build, template) if is_dear else build()
    known = eager(source) if given else None
    if known is not None and not sources.total_of(known).is_possible():
        case = " and ".join(f"{name} = {state}" for name, state in given.items())
        raise InputError(
            f"the model gives {case} probability 0, so nothing follows from it. "
            f"To impose a state whatever its probability, use {as_typed('do')}.",
            "given",
        )
    return source, valid


def settled_network(source: Source, levels: Any, rtol: float) -> tuple[Network, float]:
    """The network that serves these levels, and the relative error that its continuous causes may bring."""
    if not isinstance(source, Hybrid) or not source.edges:
        return sources.total_of(source), 0.0
    levels = check_levels(levels, "levels").ravel()
    source, inversions = sources.for_levels(source, levels, rtol, refine_grid.SIZES)
    return sources.total_of(source), float(risk_measures.tails(inversions, levels).error.max())


def density_of(
    source: Source,
    valid: Any,
    *,
    levels: Any = None,
    rtol: float = 1e-6,
    grid: Grid | None = None,
    points: int | None = None,
) -> Density:
    """The density of any total; the options are those of `aggregate`."""
    rtol = sampled_rtol(check_rtol(rtol)) if sources.is_sampled(source) else check_rtol(rtol)
    named, inversions = None if levels is None else check_levels(levels, "levels").ravel(), None
    if named is not None and not len(named):
        raise InputError("is empty. Name a level, such as 0.999.", "levels")
    sizes: tuple[int, ...] = refine_grid.SIZES if points is None else (check_points(points),)
    if grid is not None:
        if not isinstance(grid, Grid):
            raise InputError(f"must be a Grid, such as `density.grid`, but is {grid!r:.60}.", "grid")
        if points not in (None, grid.points):
            raise InputError(f"is {points}, but the grid has {grid.points}. Give one of the two.", "points")
        if isinstance(source, Hybrid) and set(grid._edges or ()) == set(source.edges):
            source = source._replaced(edges=grid._edges or {})
        sizes = ()
    elif isinstance(source, Hybrid):
        source, inversions = sources.for_anchors(source, named, rtol, sizes)
    else:
        check_width(source.widest_table(), sizes[0] // 2)
    fields = {
        "_source": source,
        "_valid": valid,
        "_rtol": rtol,
        "_sizes": sizes,
        "_levels": named,
        "_given": grid,
    }
    density = Density.unchecked(**fields, _stack=inversions)
    # Traced inversions cannot be remembered, so those that are sure to be used are found now.
    is_sure = named is not None if grid is None else len(grid._levels) < 2
    if inversions is None and is_sure and not runs_now((source, named, grid)):
        return Density.unchecked(**fields, _stack=density._inversions)
    return density


def _parts(densities: Sequence[Density]) -> tuple[tuple[Total, ...], Any, float]:
    if not isinstance(densities, list | tuple) or not densities:
        raise InputError(f"must be one or more densities, but is {densities!r:.60}.", "densities")
    valid: Any = np.True_
    for density in densities:
        if not isinstance(density, Density):
            raise InputError(f"must be results of `aggregate`, but one is {density!r:.60}.", "densities")
        valid = density._valid & valid
    return (
        tuple(sources.total_of(part._source) for part in densities),
        valid,
        min(part._rtol for part in densities),
    )
