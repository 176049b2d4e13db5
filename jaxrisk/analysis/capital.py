"""The capital figures of a model."""

import contextlib
import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation import Density, check_levels, check_rtol, sharing_blocks
from jaxrisk.aggregation.aggregate import aggregate
from jaxrisk.analysis import capital_checks
from jaxrisk.analysis.allocation import CellFigures, allocate
from jaxrisk.analysis.cover_figures import with_covers
from jaxrisk.analysis.results import Benefit, Capital, LevelFigures
from jaxrisk.analysis.uncertainty.intervals import check_request, with_confidence
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError, NumericalError, suggest
from jaxrisk.model import Model, Portfolio, as_portfolio, on_basis
from jaxrisk.model.estimation import cell_warnings, fit_warnings
from jaxrisk.notices import Kind, issues_notices, notify, pass_on
from jaxrisk.numerics.pytree import eager, is_traced

METHODS = ("fft", "bfe", "panjer", "monte-carlo")


@issues_notices
@sharing_blocks()
def capital(
    model: Model,
    levels: float | Iterable[float] = (0.999,),
    *,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    method: str = "fft",
    allocation: bool = True,
    seed: int | None = None,
    years: float | None = None,
    progress: Callable[[float, int], None] | None = None,
    interval: str | None = None,
    confidence: float | None = None,
    replicates: int | None = None,
    basis: str = "net",
) -> Capital:
    """The value at risk and expected shortfall of the total loss at each level, with their error.

    An error above `rtol` gives an `AccuracyWarning`, and one above 1e-2 a `NumericalError`. If only some
    levels are so bad, their figures are NaN, with a warning. A simulation is exempt: it answers with
    confidence intervals.

    If the model carries a covariance, "fft" adds the confidence intervals that come from the error of its
    estimates, except under a JAX transformation. Read `uncertainty.notes` with them.

    Args:
        model: A cell or a portfolio.
        levels: One level or several.
        given: States of causes that are known. They tell about the causes' parents too.
        do: States that are imposed on causes, which leaves their parents as they were.
        rtol: The relative error to aim for.
        method: "fft"; or, as a check on it, "bfe", "panjer" or "monte-carlo", which cannot be traced.
        allocation: With "fft", whether to add each cell's figures and the diversification benefit.
        seed: With "monte-carlo", a bootstrap or a sampled copula, the seed; by default 0, or the copula's.
        years: With "monte-carlo", the periods to simulate; by default a million, or down to 10,000 if
            each has many losses.
        progress: With "monte-carlo", a function that is called with the periods done and those in all;
            in a bootstrap, with the replicates.
        interval: "delta", which is the default where there is a covariance; "bootstrap"; or "none".
        confidence: The confidence level of these intervals; by default 0.95.
        replicates: The number of replicates in a bootstrap; by default 999.
        basis: "net" of the model's covers, "gross", or "ceded" to them.
    """
    portfolio = on_basis(model, basis)
    asked: tuple[Any, ...] = (
        tuple(levels) if np.iterable(levels) and not isinstance(levels, str) else (levels,)
    )
    if not asked:
        raise InputError("is empty. Give at least one level, such as 0.999.", "levels")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"there is no method {method!r:.60}. {suggest(method, METHODS)}", "method")
    if portfolio.copula is not None and seed is not None:
        portfolio = portfolio._replaced(
            copula=dataclasses.replace(portfolio.copula, seed=whole_number(seed, "seed"))
        )
    is_seeded = interval == "bootstrap" or portfolio.copula is not None
    for name, value in (("seed", None if is_seeded else seed), ("years", years)):
        if value is not None and method != "monte-carlo":
            other = " A bootstrap takes one too." * (name == "seed")
            raise InputError(f"is for the method monte-carlo, but the method is {method}.{other}", name)
    arguments = (portfolio, asked, given, do)
    traced = is_traced(arguments) or eager(arguments) is None
    obstacle = "cannot be found under jit, grad or vmap. Ask for it outside them." if traced else None
    if method != "fft":
        obstacle = f"is for the method fft, but the method is {method}."
    request = check_request(portfolio, interval, confidence, replicates, seed, obstacle)

    # An interval's notes hold the warnings of the fit.
    pass_on(fit_warnings(portfolio) if request is None else cell_warnings(portfolio.cells))

    if method != "fft":
        if traced:
            raise InputError(f"{method} cannot run under jit, grad or vmap. Use fft there.", "method")
        plain, rtol = check_levels(asked, "levels").ravel().tolist(), check_rtol(rtol)
        if method == "monte-carlo":
            result = capital_checks.by_simulation(portfolio, plain, given, do, seed, years, progress)
        else:
            result = capital_checks.on_lattices(portfolio, plain, given, do, rtol, method)
    else:
        result = _by_transform(portfolio, asked, allocation, request, progress, given=given, do=do, rtol=rtol)
    if portfolio.covers and not traced:
        result = with_covers(result, portfolio, rtol, {"given": given, "do": do})
    return result._replaced(basis=basis) if as_portfolio(model).covers else result


def _by_transform(
    portfolio: Portfolio,
    asked: tuple[Any, ...],
    allocation: bool,
    request: Any,
    progress: Any,
    **options: Any,
) -> Capital:
    total = aggregate(portfolio, levels=asked, **options)
    found, lost = _by_level(total, asked)
    figures = tuple(whole for at, whole in enumerate(found) if at not in lost)
    if allocation:
        figures = tuple(_allocated(whole, portfolio, **options) for whole in figures)
    result = Capital(_plain(total.mean), _plain(total.sd), figures, portfolio.period)
    if request is not None:
        result = with_confidence(result, portfolio, request, progress=progress, **options)
    if not lost:
        return result
    sound = iter(result.levels)
    levels_in_order = tuple(whole if at in lost else next(sound) for at, whole in enumerate(found))
    return dataclasses.replace(result, levels=levels_in_order)


def _by_level(
    total: Density, levels: tuple[Any, ...]
) -> tuple[list[LevelFigures], dict[int, NumericalError]]:
    """The figures, and by position the levels whose value at risk is NaN. Those do not cost the others."""
    found, lost = [], {}
    for at, level in enumerate(levels):
        value = shortfall = math.nan
        try:
            value = _plain(total.value_at_risk(level))
        except NumericalError as error:
            lost[at] = error
        with contextlib.suppress(NumericalError):  # Its error is never the larger.
            shortfall = _plain(total.expected_shortfall(level))
        found.append(LevelFigures(_plain(level), value, shortfall, _plain(total.relative_error(level))))
    if len(lost) == len(levels):
        shortfall = found[0].expected_shortfall
        known = "" if math.isnan(shortfall) else f" The expected shortfall there is {shortfall:.6g}."
        raise NumericalError(f"{lost[0]}{known}")
    for reason in lost.values():
        notify(Kind.ACCURACY, str(reason))
    return found, lost


def _allocated(whole: LevelFigures, portfolio: Portfolio, **options: Any) -> LevelFigures:
    """The figures with those of the cells. If these cannot be found, the total's still stand."""
    value, shortfall = whole.value_at_risk, whole.expected_shortfall
    if len(portfolio.cells) == 1:
        cells = OrderedDict.fromkeys(portfolio.cells, CellFigures(value, shortfall, value, shortfall))
        return dataclasses.replace(whole, cells=cells, diversification_benefit=Benefit(0.0, 0.0))
    try:
        cells = allocate(portfolio, whole.level, value, shortfall, **options)
    except (InputError, NumericalError) as error:
        message = f"There is no allocation to cells at the level {whole.level}. {error}"
        notify(Kind.ACCURACY, message)
        return whole
    benefit = Benefit(
        sum(cell.value_at_risk for cell in cells.values()) - value,
        sum(cell.expected_shortfall for cell in cells.values()) - shortfall,
    )
    return dataclasses.replace(whole, cells=cells, diversification_benefit=benefit)


def _plain(figure: Any) -> Any:
    return figure if isinstance(figure, jax.core.Tracer) else float(figure)
