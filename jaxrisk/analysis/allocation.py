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
    Source,
    at_and_above,
    cells_alone,
    check_levels,
    nan_unless,
    recurs,
    traced_tolerance,
)
from jaxrisk.aggregation.aggregate import density_of, prepare
from jaxrisk.errors import NumericalError
from jaxrisk.model import Model, as_portfolio
from jaxrisk.notices import Kind, collected, notify
from jaxrisk.numerics.pytree import Node, concrete, eager, is_traced
from jaxrisk.numerics.stages import library, staged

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
    *,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
) -> OrderedDict[str, CellFigures]:
    """Each cell's figures, given the total's quantile. One that is not resolved is NaN, with a warning."""
    portfolio, levels = as_portfolio(model), check_levels(level, "level").reshape(1)
    source, valid = prepare(portfolio, given, do)
    contributions = _contributions(source, valid, np.ones(1) * quantile, levels, rtol)
    columns = [*_standing_alone(source, valid, levels, rtol, list(portfolio.cells)), *contributions]
    rows = (jnp if is_traced(columns) else np).stack(columns, axis=1)
    figures = rows if is_traced(rows) else rows.tolist()
    return OrderedDict((name, CellFigures(*row)) for name, row in zip(portfolio.cells, figures, strict=True))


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


def _contributions(source: Source, valid: Any, quantile: Any, level: Any, rtol: float) -> tuple[Any, Any]:
    at, above = at_and_above(source, quantile, rtol)
    shortfall, error = _blend(at, above, level)
    _warn(error, rtol, "the cells' contributions")
    known = concrete(error)
    sound = valid & (error <= traced_tolerance(rtol) if known is None else float(known) <= WORST_ERROR)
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


def _warn(error: Any, rtol: float, figures: str) -> None:
    known = concrete(error)
    if known is not None and not (known := float(known)) <= rtol:
        outcome = (
            f"may have a relative error of {known:.1e}" if known <= WORST_ERROR else "cannot be resolved"
        )
        notify(Kind.ACCURACY, f"{figures[0].upper()}{figures[1:]} {outcome}.")
