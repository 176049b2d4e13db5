"""What each cover of a model pays, and the capital that it saves."""

import contextlib
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from jaxrisk.aggregation import NeedsSimulation, loosened
from jaxrisk.aggregation.aggregate import aggregate_once, total_mean
from jaxrisk.analysis.results import Benefit, Capital, CoverFigures, GrossFigures, LevelFigures
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Cover, Portfolio, on_basis
from jaxrisk.notices import Kind, collected, notify

_CHANCE_RTOL = 1e-4  # These chances are read at corners, where more digits need the largest grids.
_ROUGH_RTOL = 1e-2  # Under continuous causes, each further grid takes minutes.


def with_covers(result: Capital, portfolio: Portfolio, rtol: float, scenario: Mapping[str, Any]) -> Capital:
    """The result with each cover's figures; and on the net basis, the gross ones and what each saves."""
    try:
        covers = OrderedDict((name, _of_cover(portfolio, name, scenario)) for name in portfolio.covers)
        result = result._replaced(covers=covers)
        if portfolio._ceded:
            return result
        levels = tuple(
            _compared(figures, portfolio, result.method, rtol, scenario) for figures in result.levels
        )
        return result._replaced(
            levels=levels, gross_mean=float(total_mean(on_basis(portfolio, "gross"), **scenario))
        )
    except InputError as error:  # Only a simulation gets this far with a model that the engine refuses.
        notify(Kind.ACCURACY, f"The covers' own figures are left out: {error}")
        return result


def _with_only(portfolio: Portfolio, covers: Mapping[str, Cover]) -> Portfolio:
    return portfolio._replaced(covers=OrderedDict(covers) or None, _ceded=None)


def _of_cover(portfolio: Portfolio, name: str, scenario: Mapping[str, Any]) -> CoverFigures:
    cover = portfolio.covers[name]
    portfolio = portfolio if len(cover.cells or portfolio.cells) > 1 else portfolio._replaced(copula=None)
    recovery = float(total_mean(on_basis(_with_only(portfolio, {name: cover}), "ceded"), **scenario))
    terms = {term: getattr(cover, term) for term in ("deductible", "limit", "payment_probability")}
    claims = on_basis(_with_only(portfolio, {name: Cover(cover.cells, **terms)}), "ceded")
    start = float(cover.aggregate_deductible or 0.0)
    has_end = cover.aggregate_limit is not None or cover.reinstatements is not None
    pays, used_up = math.nan, math.nan if has_end else None
    with contextlib.suppress(NumericalError), collected():
        is_continuous = any(cause.states is None for cause in portfolio.causes.values())
        rtol = loosened(claims, 0, _ROUGH_RTOL if is_continuous else _CHANCE_RTOL)
        total = aggregate_once(claims, [0.999], rtol, **scenario)
        pays = float(total.survival(start)) if cover.share > 0 else 0.0
        if has_end:
            end = start + float(cover._aggregate_width)
            used_up = float(total.survival(end)) + float(total.mass(end))
    return CoverFigures(recovery, pays, used_up)


def _measures(
    portfolio: Portfolio, level: float, rtol: float, scenario: Mapping[str, Any]
) -> tuple[float, float]:
    with contextlib.suppress(NumericalError, NeedsSimulation):
        total = aggregate_once(portfolio, [level], rtol, **scenario)
        return float(total.value_at_risk(level)), float(total.expected_shortfall(level))
    return math.nan, math.nan


def _compared(
    figures: LevelFigures, portfolio: Portfolio, method: str, rtol: float, scenario: Mapping[str, Any]
) -> LevelFigures:
    gross = _measures(on_basis(portfolio, "gross"), figures.level, rtol, scenario)
    figures = figures._replaced(gross=GrossFigures(*gross))
    if method == "monte-carlo":  # A difference from a simulated figure would be mostly noise.
        return figures
    saved = OrderedDict()
    for name in portfolio.covers:
        others = {key: cover for key, cover in portfolio.covers.items() if key != name}
        without = _measures(_with_only(portfolio, others), figures.level, rtol, scenario) if others else gross
        saved[name] = Benefit(without[0] - figures.value_at_risk, without[1] - figures.expected_shortfall)
    return figures._replaced(capital_saved=saved)
