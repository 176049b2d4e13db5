"""Each cell's capital standing alone, and its Euler share of the total's."""

import warnings
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.arguments import check_levels
from jaxrisk.aggregation.entry import density_of, prepare
from jaxrisk.aggregation.observing import observe
from jaxrisk.aggregation.serving import Source
from jaxrisk.aggregation.verdicts import WORST_ERROR, spoil, traced_tolerance
from jaxrisk.errors import AccuracyWarning, NumericalError
from jaxrisk.model import Model, as_portfolio
from jaxrisk.numerics.pytree import Node, concrete, is_traced


class CellFigures(Node):
    """A cell's figures standing alone, and its contributions, which add up to the figures of the total."""

    value_at_risk: float
    expected_shortfall: float
    value_at_risk_contribution: float
    expected_shortfall_contribution: float


def allocate(
    model: Model,
    level: float,
    *,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
) -> OrderedDict[str, CellFigures]:
    """The figures of each cell. One that cannot be resolved is NaN, with a warning."""
    portfolio, levels = as_portfolio(model), check_levels(level, "level").reshape(1)
    source, valid = prepare(portfolio, given, do)
    total = density_of(source, valid, levels=levels, rtol=rtol)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The caller has had this one.
        whole = total.value_at_risk(level), total.expected_shortfall(level)
    if len(portfolio.cells) == 1:
        columns = [jnp.array([figure]) for figure in whole + whole]
    else:
        alone = [_alone(source.alone(i), valid, levels, rtol, name) for i, name in enumerate(portfolio.cells)]
        columns = [*jnp.array(alone).T, *_contributions(source, valid, whole[0], levels[0], rtol)]
    rows = jnp.stack(columns, axis=1)
    figures = rows if is_traced(rows) else rows.tolist()
    return OrderedDict((name, CellFigures(*row)) for name, row in zip(portfolio.cells, figures, strict=True))


def _alone(source: Source, valid: Any, levels: Any, rtol: float, name: str) -> tuple[Any, Any]:
    total = density_of(source, valid, levels=levels, rtol=rtol)
    _warn(total.relative_error(levels[0]), rtol, f"the figures of the cell {name!r} alone")
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return total.value_at_risk(levels[0]), total.expected_shortfall(levels[0])
    except NumericalError:
        return np.nan, np.nan


def _contributions(source: Source, valid: Any, quantile: Any, level: Any, rtol: float) -> tuple[Any, Any]:
    """With v the quantile, a cell's contributions are E[X | total = v] and

    (E[X; total > v] + E[X | total = v] * (P(total <= v) - level)) / (1 - level)
    """
    _, at = observe(source, "total", quantile.reshape(1), (), rtol)
    # The last column is the prior unless the quantile is the atom at 0, so `above` has a sweep of its own.
    _, above = observe(source, "above", quantile.reshape(1), (), rtol)
    share = above.probability / (1 - level)
    # Nothing may lie above a quantile at the greatest total, and then no mean there is needed.
    empty = jnp.abs(share) < 1e-9 + above.weights.round_off(above.parts.sweep.whole) / (1 - level)
    beyond = jnp.where(above.parts.unbounded[:, 0], jnp.inf, share * above.losses.mean)
    shortfall = jnp.where(empty, at.losses.mean, beyond + (1 - share) * at.losses.mean)
    error = jnp.maximum(at.trial.error, jnp.where(empty, 0, above.trial.error))
    _warn(error, rtol, "the cells' contributions")
    sound = valid & (error <= (traced_tolerance(rtol) if concrete(error) is None else WORST_ERROR))
    return spoil(at.losses.mean, sound, source), spoil(shortfall, sound, source)


def _warn(error: Any, rtol: float, figures: str) -> None:
    known = concrete(error)
    if known is not None and not known <= rtol:
        outcome = (
            f"may have a relative error of {known:.1e}" if known <= WORST_ERROR else "cannot be resolved"
        )
        warnings.warn(f"{figures[0].upper()}{figures[1:]} {outcome}.", AccuracyWarning, stacklevel=4)
