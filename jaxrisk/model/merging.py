"""Adding cells and causes to a model, which keeps all else that it has."""

import dataclasses
import re
from collections.abc import Collection, Mapping

from jaxrisk.errors import InputError
from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell, Conditional
from jaxrisk.model.covariance import joined
from jaxrisk.model.estimation import Estimation
from jaxrisk.model.names import dotted
from jaxrisk.model.portfolio import Model, Portfolio, as_portfolio
from jaxrisk.notices import Kind, notify

_NAMES_SHOWN = 8


def extended(
    model: Portfolio,
    cells: Mapping[str, Cell] | None = None,
    causes: Mapping[str, Cause] | None = None,
    period: str | None = None,
) -> Portfolio:
    """The model with more cells and causes. Its covariance, warnings, covers and other fields stay.

    `period` is that which the new cells count losses over. A clash of names or of periods is refused.
    """
    cells, causes = cells or {}, causes or {}
    _refuse_other_period(model, period)
    refuse_clashes(model.cells, cells, "cell")
    refuse_clashes(model.causes, causes, "cause")
    _warn_of_like_names(model.cells, cells)
    for name, cover in (model.covers or {}).items():
        if cells and cover.cells is None:
            notify(
                Kind.INPUT,
                f"The cover {name!r} names no cells, so it applies to the new ones too. "
                "If it should not, list its `cells`.",
            )
    if cells and model.copula is not None:
        notify(
            Kind.INPUT,
            "The copula names no cells, so it joins the new ones too. If it should not, list its `cells`."
            if model.copula.cells is None
            else "The new cells are not in the model's copula, and so are independent of its cells.",
        )
    return dataclasses.replace(model, cells={**model.cells, **cells}, causes={**model.causes, **causes})


def merged(model: Portfolio, fitted: Portfolio) -> Portfolio:
    """The model with the cells, the causes and the covariance of a fitted one."""
    whole = extended(model, fitted.cells, fitted.causes, fitted.period)
    known = [part.covariance for part in (whole, fitted) if part.covariance is not None]
    if len(known) > 1 and all(part._estimation.between for part in known):
        raise InputError(
            "has a mixture over models already, and an interval can be found for only one. "
            "Add the averaged parameters of one family instead."
        )
    return whole._replaced(covariance=joined(known)) if known else whole


def added_into(into: Model | None, fitted: Model) -> Model:
    """A fitted model as it is, or added to the model that was given as the argument `into`."""
    if into is None:
        return fitted
    try:
        return merged(as_portfolio(into), as_portfolio(fitted))
    except InputError as error:
        raise error.under("into") from None


def check_into(into: Model | None, names: Collection[str], period: str, has_frequency: bool) -> None:
    """Refuse, before the work of fitting, an argument `into` that could not take cells of these names."""
    if into is None:
        return
    if not isinstance(into, Cell | Portfolio):
        raise InputError(f"must be a model, but is {into!r:.60}. Read a file with load_model.", "into")
    if not has_frequency:
        raise InputError("needs the dates of the losses, since a cell has a frequency too.", "into")
    try:
        _refuse_other_period(as_portfolio(into), period)
        refuse_clashes(as_portfolio(into).cells, names, "cell")
    except InputError as error:
        raise error.under("into") from None


def as_cell_named(model: Model, name: str) -> Portfolio:
    """A model of `average`, whose one cell is "all", with that cell renamed and without its warnings."""
    portfolio = as_portfolio(model)
    cell, causes = portfolio.cells["all"], {f"{name}_model": cause for cause in portfolio.causes.values()}
    if causes:
        cell = Cell(cell.frequency, Conditional(list(causes), cell.severity.when))
    if (covariance := portfolio.covariance) is not None:
        paths = tuple(dotted("cells", name) + path.removeprefix("cells.all") for path in covariance.paths)
        caveats = tuple(each for each in covariance._estimation.caveats if each.kind is not Kind.FIT)
        estimation = Estimation(between=next(iter(causes), None), caveats=caveats)
        covariance = covariance._with(paths=paths, _estimation=estimation)
    return Portfolio({name: cell}, causes, portfolio.period, covariance=covariance)


def _refuse_other_period(model: Portfolio, period: str | None) -> None:
    if period is not None and model.period.strip().casefold() != period.strip().casefold():
        raise InputError(
            f"its period is {model.period!r}, but the new cells count losses per {period}. "
            f'Add them to a model with period = "{period}".'
        )


def _warn_of_like_names(old: Collection[str], new: Collection[str]) -> None:
    def plain(name: str) -> str:
        return re.sub(r"[\s_-]", "", name).casefold()

    known = {plain(name): name for name in old}
    for name in [name for name in new if plain(name) in known][:_NAMES_SHOWN]:
        notify(
            Kind.INPUT,
            f"The new cell {name!r:.60} stands beside {known[plain(name)]!r:.60}. If they are the same risk, "
            "it now counts twice: take one out of the model.",
        )


def refuse_clashes(old: Collection[str], new: Collection[str], kind: str) -> None:
    """Refuse new names that are taken, all at once."""
    if taken := [name for name in new if name in old]:
        more = f" and {len(taken) - _NAMES_SHOWN:,} more" if len(taken) > _NAMES_SHOWN else ""
        names = ", ".join(f"{name!r:.60}" for name in taken[:_NAMES_SHOWN]) + more
        raise InputError(
            f"has {f'a {kind}' if len(taken) == 1 else f'the {kind}s'} {names} already. "
            "Rename the old or the new, or take the old out of the model."
        )
