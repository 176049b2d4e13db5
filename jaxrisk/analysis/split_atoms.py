"""The derivatives in those terms of a cover that split an atom of the net loss.

A cover that pays all of a layer leaves the same net loss in many periods, which is an atom. A lower share
tells those periods apart. The engine's gradient moves an atom as a whole, which is right unless their order
matters: in a cell of a copula, or where the value at risk lies on the atom. These derivatives are then taken
at a share that is a little lower, where the atom is already split.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

from jaxrisk.aggregation.aggregate import total_mean
from jaxrisk.aggregation.derivatives import chance_of_atoms, differentiable
from jaxrisk.model import Portfolio, only_cells, parameters
from jaxrisk.model.copula import members_of
from jaxrisk.model.cover import covers_on
from jaxrisk.model.names import dotted
from jaxrisk.notices import Kind, notify

_LOWERED = 0.99  # It moves the derivatives by about 1%. Nearer to 1, a grid would not resolve the split.
_NEGLIGIBLE = 1e-2  # Of the periods in which a cell has a loss.
_RTOL, _WORST_ERROR = 1e-3, 1e-2


def split_derivatives(
    portfolio: Portfolio, measure: str, level: float, is_on_atom: bool, rtol: float, scenario: dict[str, Any]
) -> dict[str, float]:
    """By path, those that replace the gradient's. One that cannot be found is NaN, with a warning."""
    if not portfolio.covers or portfolio._ceded:
        return {}
    found = {} if measure == "value_at_risk" else _shares_that_hold_up_the_mean(portfolio, scenario)
    cells = portfolio.cells if is_on_atom else members_of(portfolio.copula, portfolio.cells)
    if measure == "mean" or not (terms := _splitting_terms(portfolio, cells, scenario)):
        return found
    total, gradient_of = differentiable(
        _lowered(portfolio, terms), (level,), **scenario, rtol=max(rtol, _RTOL)
    )
    is_sound = not found and total.relative_error(level) <= _WORST_ERROR
    slopes = parameters(gradient_of(measure, level)) if is_sound else {}
    for name, own in terms.items():
        # A deductible orders the periods by their counts, and a share by their sums.
        lost = {"deductible"} if is_on_atom and portfolio.covers[name].deductible == 0 else set()
        for term in sorted(own):
            if (path := dotted("covers", name, term)) in found:
                continue
            found[path] = float(slopes[path]) if is_sound and term not in lost else math.nan
            if math.isnan(found[path]):
                notify(
                    Kind.ACCURACY,
                    f"No derivative is given in {path}, since a change in it would part periods that now "
                    "have the same net loss. Compare the figures at two values of it instead.",
                )
    return found


def _shares_that_hold_up_the_mean(portfolio: Portfolio, scenario: dict[str, Any]) -> dict[str, float]:
    """A cover without limits may be all that keeps the net mean finite."""
    found = {}
    for name, cover in portfolio.covers.items():
        is_endless = cover.limit is None and cover.aggregate_limit is None
        if is_endless and math.isinf(total_mean(_lowered(portfolio, [name]), **scenario)):
            found[path := dotted("covers", name, "share")] = math.nan
            notify(Kind.ACCURACY, f"There is no derivative in {path}: with any less, the figure is infinite.")
    return found


def _splitting_terms(
    portfolio: Portfolio, cells: Iterable[str], scenario: dict[str, Any]
) -> dict[str, set[str]]:
    """By cover of these cells, the terms that move some periods of an atom more than others."""
    found: dict[str, set[str]] = {}
    for cell in cells:
        covers = covers_on(portfolio.covers, cell)
        if not covers or not _has_atom_to_split(only_cells(portfolio, [cell]), scenario):
            continue
        for name, cover in covers.items():
            terms = found.setdefault(name, {"share"})
            if cover.deductible == 0:
                terms.add("deductible")
                if cover.aggregate_deductible == 0:
                    terms.add("aggregate_deductible")
            if len(covers) > 1:  # Layers that meet would be parted.
                terms |= {"deductible"} | (set() if cover.limit is None else {"limit"})
    return found


def _has_atom_to_split(cell: Portfolio, scenario: dict[str, Any]) -> bool:
    before, after = (chance_of_atoms(one, **scenario) for one in (cell, _lowered(cell, cell.covers)))
    return before - after > _NEGLIGIBLE * (1 - after) + 1e-12


def _lowered(portfolio: Portfolio, names: Iterable[str]) -> Portfolio:
    covers = OrderedDict(portfolio.covers)
    for name in names:
        covers[name] = covers[name]._replaced(share=_LOWERED * covers[name].share)
    return portfolio._replaced(covers=covers)
