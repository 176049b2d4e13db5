"""The derivatives in those terms of a cover that split an atom of a cell in a copula.

A cover that pays all of a layer leaves the same net total in many periods, which is an atom. A lower share
tells those periods apart, and the copula then puts the worse of them beside the other cells' worse periods.
The engine's gradient moves an atom as a whole, and so misses that. These derivatives are therefore taken at
a share that is a little lower, where the atom is already split.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from jaxrisk.aggregation.aggregate import chance_of_atoms
from jaxrisk.model import Portfolio, only_cells
from jaxrisk.model.copula import members_of
from jaxrisk.model.cover import covers_on

_LOWERED = 0.99  # It moves the derivatives by about 1%. Nearer to 1, a grid would not resolve the split.
_NEGLIGIBLE = 1e-2  # Of the periods in which the cell has a loss.


def with_split_atoms(
    gradient: Portfolio,
    portfolio: Portfolio,
    gradient_at: Callable[[Portfolio], Portfolio],
    scenario: dict[str, Any],
) -> Portfolio:
    """The gradient of a tail measure, with those derivatives replaced."""
    if not (splitting := _splitting_terms(portfolio, scenario)):
        return gradient
    lowered, covers = gradient_at(_lowered(portfolio, splitting)).covers, OrderedDict(gradient.covers)
    for name, terms in splitting.items():
        covers[name] = covers[name]._replaced(**{term: getattr(lowered[name], term) for term in terms})
    return gradient._replaced(covers=covers)


def _splitting_terms(portfolio: Portfolio, scenario: dict[str, Any]) -> dict[str, set[str]]:
    """By cover, the terms that move some periods of an atom more than others."""
    found: dict[str, set[str]] = {}
    for cell in members_of(portfolio.copula, portfolio.cells):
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


def _lowered(portfolio: Portfolio, names: Any) -> Portfolio:
    covers = OrderedDict(portfolio.covers)
    for name in names:
        covers[name] = covers[name]._replaced(share=_LOWERED * covers[name].share)
    return portfolio._replaced(covers=covers)
