"""Each cell's capital standing alone, and its Euler share of the total's."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import (
    WORST_ERROR,
    GridPosterior,
    Network,
    PosteriorQuery,
    Source,
    aggregate_covers,
    at_and_above,
    cells_alone,
    check_levels,
    has_copula,
    nan_unless,
    observe,
    posterior_rtol,
    recurs,
    traced_tolerance,
    worst_posterior_error,
)
from jaxrisk.aggregation.aggregate import density_of, prepare
from jaxrisk.errors import NumericalError
from jaxrisk.model import Model, Portfolio, as_portfolio, only_cells
from jaxrisk.notices import Kind, collected, notify
from jaxrisk.numerics.pytree import Node, concrete, eager, is_traced
from jaxrisk.numerics.stages import joined, library, staged

# If the whole has a program of its own, up to this many cells are quickest to run alone on that.
_MOST_SHARED = 24


class CellFigures(Node):
    """A cell's figures standing alone, and its contributions, which add up to the figures of the total."""

    value_at_risk: float
    expected_shortfall: float
    value_at_risk_contribution: float
    expected_shortfall_contribution: float


def allocate(
    model: Model,
    level: float,
    quantile: Any,
    shortfall: Any,
    *,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
) -> OrderedDict[str, CellFigures]:
    """Each cell's figures, given the total's two. One that is not resolved is NaN, with a warning."""
    portfolio, levels = as_portfolio(model), check_levels(level, "level").reshape(1)
    source, valid = prepare(portfolio, given, do, rtol)
    contributions = euler_contributions(source, valid, levels, quantile, shortfall, rtol)
    if portfolio.copula is not None:
        source, valid = prepare(portfolio := portfolio._replaced(copula=None), given, do)
    columns = [*_in_turn(portfolio, (source, valid), levels, rtol, given, do), *contributions]
    rows = (jnp if is_traced(columns) else np).stack(columns, axis=1)
    figures = rows if is_traced(rows) else rows.tolist()
    return OrderedDict((name, CellFigures(*row)) for name, row in zip(portfolio.cells, figures, strict=True))


def euler_contributions(
    source: Source, valid: Any, levels: Any, quantile: Any, shortfall: Any, rtol: float
) -> Any:
    """By cell, those to the value at risk, and then those to the expected shortfall."""
    # Nothing lies above a quantile that equals the shortfall, as a ceded total at its aggregate limit does.
    is_greatest = not is_traced((quantile, shortfall)) and quantile == shortfall
    rtol = posterior_rtol(source, rtol)
    found = _contributions(source, valid, np.ones(1) * quantile, levels, rtol, is_greatest)
    if not has_copula(source) or is_traced((found, quantile, shortfall)):
        return found
    pairs = zip(found, (quantile, shortfall), strict=True)
    return [_adding_up(np.asarray(parts), total, rtol) for parts, total in pairs]


def _adding_up(parts: np.ndarray, total: float, rtol: float) -> np.ndarray:
    """Under a copula the parts and their total have separate errors, so the small gap is shared out."""
    sizes = np.abs(parts)
    if not 0 < sizes.sum() < np.inf or not np.isfinite(total):
        return parts
    gap = (total - parts.sum()) / sizes.sum()
    error = abs(gap) / 2  # Half of it may be the total's.
    _warn(error, rtol, "the cells' contributions")
    return parts + gap * sizes if error <= WORST_ERROR else parts * np.nan


def _in_turn(
    portfolio: Portfolio, whole: tuple[Source, Any], levels: Any, rtol: float, *scenario: Any
) -> Any:
    """`_standing_alone` for all cells. One that is under aggregate terms is a model of its own."""
    names, members = (
        list(portfolio.cells),
        [cell for cells in aggregate_covers(portfolio).values() for cell in cells],
    )
    if not members:
        return _standing_alone(*whole, levels, rtol, names)
    groups = [*filter(None, [[name for name in names if name not in members]]), *([name] for name in members)]
    found = []
    for group in groups:
        own = prepare(only_cells(portfolio, group), *scenario)
        alone = (
            _standing_alone(*own, levels, rtol, group) if group[1:] else _alone(*own, levels, rtol, group[0])
        )
        found.append(library(alone).array(alone).reshape(2, -1))
    return joined(found, axis=1)[:, np.argsort([names.index(name) for group in groups for name in group])]


def _standing_alone(source: Source, valid: Any, levels: Any, rtol: float, names: list[str]) -> Any:
    """Each cell's value at risk, and then each one's expected shortfall."""
    if eager((source, levels)) is None:
        return jax.lax.map(
            lambda cell: _alone(source.alone(cell), valid, levels, rtol, ""), np.arange(len(names))
        )
    shares_program = len(names) <= _MOST_SHARED and recurs(source)
    if isinstance(source, Network) and not is_traced(source) and not shares_program:
        cells: Iterable[Source] = cells_alone(source)
    else:
        cells = [source.alone(cell) for cell in range(len(names))]
    figures = [_alone(cell, valid, levels, rtol, name) for cell, name in zip(cells, names, strict=True)]
    return (jnp if is_traced(figures) else np).array(figures).T


def _alone(source: Source, valid: Any, levels: Any, rtol: float, name: str) -> tuple[Any, Any]:
    total = density_of(source, valid, levels=levels, rtol=rtol)
    level = levels[0]
    _warn(total.relative_error(level), rtol, f"the figures of the cell {name!r} alone")
    try:
        with collected():
            return total.value_at_risk(level), total.expected_shortfall(level)
    except NumericalError:
        return np.nan, np.nan


def _contributions(
    source: Source, valid: Any, quantile: Any, level: Any, rtol: float, is_greatest: bool
) -> Any:
    if is_greatest:
        at = observe(source, "total", quantile, PosteriorQuery(), rtol)[1]
        shortfall, error = at.losses.mean, at.attempt.error
    else:
        at, above = at_and_above(source, quantile, rtol)
        shortfall, error = _blend(at, above, level)
    known, worst = concrete(error), worst_posterior_error(source)
    _warn(error, rtol, "the cells' contributions", worst)
    sound = valid & (error <= traced_tolerance(rtol) if known is None else float(known) <= worst)
    return nan_unless(at.losses.mean, sound, source), nan_unless(shortfall, sound, source)


@staged()
def _blend(at: GridPosterior, above: GridPosterior, levels: Array) -> tuple[Array, Array]:
    """With v the quantile, a cell's contribution to it is E[X | total = v], and to the shortfall

    (E[X; total > v] + E[X | total = v] * (P(total <= v) - level)) / (1 - level)
    """
    xp, level = library(at, above, levels), levels[0]
    share = above.probability / (1 - level)
    # Nothing may lie above a quantile at the greatest total, and then no mean there is needed.
    empty = xp.abs(share) < 1e-9 + above.weights.round_off(above.parts.sweep.whole) / (1 - level)
    beyond = xp.where(above.parts.unbounded[:, 0], xp.inf, share * above.losses.mean)
    shortfall = xp.where(empty, at.losses.mean, beyond + (1 - share) * at.losses.mean)
    return shortfall, xp.maximum(at.attempt.error, xp.where(empty, 0, above.attempt.error))


def _warn(error: Any, rtol: float, figures: str, worst: float = WORST_ERROR) -> None:
    known = concrete(error)
    if known is not None and not (known := float(known)) <= rtol:
        outcome = f"may have a relative error of {known:.1e}" if known <= worst else "cannot be resolved"
        notify(Kind.ACCURACY, f"{figures[0].upper()}{figures[1:]} {outcome}.")
