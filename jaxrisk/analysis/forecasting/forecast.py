"""A regression's forecast for each period of each scenario, and for the sum over the horizon."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation import check_levels, check_rtol, judge
from jaxrisk.analysis.forecasting.confidence import requested_confidence, with_confidence
from jaxrisk.analysis.forecasting.period_means import ScenarioPath, chain_rule, scenario_path
from jaxrisk.analysis.forecasting.results import FIGURES, Basis, Forecast, PeriodForecast, ScenarioForecast
from jaxrisk.analysis.forecasting.scenarios import Scenario, split
from jaxrisk.analysis.forecasting.totals import Figures, Request, figures_of_sums
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.regression.covariates import far_outside
from jaxrisk.estimation.regression.result import Regression, require_both_parts
from jaxrisk.notices import Kind, issues_notices, notify, pass_on
from jaxrisk.numerics.pytree import is_traced
from jaxrisk.tables import TableSource, place, read_table


@issues_notices
def forecast(
    fit: Regression,
    scenarios: TableSource,
    level: float = 0.999,
    *,
    scenario: str | None = None,
    date: str | None = None,
    periods: int | None = None,
    rtol: float = 1e-6,
    derivatives: bool = True,
    confidence: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Forecast:
    """The expected count and loss, the probability of no loss, VaR and ES, with their derivatives.

    Given the covariates, periods are independent. The figures are those at the fit's estimates, whose error
    gives the expected loss, VaR and ES each a confidence interval.

    Args:
        fit: A result of `regress` or `load_fit`, with a frequency and a severity.
        scenarios: A file or a data frame with a row for each scenario and period. Lags in each scenario's
            first rows reach back into the fitted table.
        level: The level of the value at risk and the expected shortfall.
        scenario: The column of the scenarios' names; by default `scenario`, if there is one.
        date: The column of the periods' names; by default `period`, `date`, `quarter`, `month` or `year`.
        periods: How many of each scenario's first rows make the horizon; by default all.
        rtol: The relative error to aim for, as in `capital`.
        derivatives: Whether to find them.
        confidence: The intervals' level. By default it is 0.95, and there are intervals if the fit has a
            covariance and derivatives are found.
        progress: A function that is called with the forecasts done and those in all.
    """
    family = require_both_parts(fit, "a forecast")[1].family
    if np.ndim(level) or is_traced((fit, level)):
        raise InputError("forecast takes one level and plain numbers. It finds its own derivatives.")
    level, rtol = float(check_levels(level, "level")), check_rtol(rtol)
    confidence = requested_confidence(fit, confidence, derivatives)
    request = Request(family, fit.likelihood, level, rtol, derivatives or confidence is not None)
    tables = split(fit, read_table(scenarios), scenario, date, periods)
    # Every row is checked before the first figure, which takes seconds to compile.
    paths = {name: scenario_path(fit, table) for name, table in tables.items()}
    pass_on(fit._diagnostics)  # The forecast's reader may not have seen the fit's summary.
    for text in _scenario_warnings(fit, tables, paths):
        notify(Kind.PREDICTION, text)
    done, in_all = 0, sum(len(table.periods) + 1 for table in tables.values())
    results = OrderedDict()
    asked = [(paths[name].laws, own) for name, table in tables.items() for own in dict.fromkeys(_sums(table))]
    answered = figures_of_sums(request, asked)
    for name, table in tables.items():
        found: dict[range, PeriodForecast] = {}
        *each, whole = _sums(table)
        for span in (*each, whole):
            if span not in found:
                found[span] = _period(fit, name, table, paths[name], span, answered)
            done += 1
            if progress is not None:
                progress(done, in_all)
        _judge(name, table, found, rtol)
        by_name = OrderedDict(zip(table.periods, map(found.__getitem__, each), strict=True))
        results[name] = ScenarioForecast(by_name, found[whole])
    result = Forecast(level, fit.likelihood, results, fit.threshold, _basis=_basis(fit))
    if confidence is not None:
        result = with_confidence(result, fit, paths, confidence)
    return result if derivatives else result._with_periods(lambda one, *_: one._replaced(derivatives=None))


def _basis(fit: Regression) -> Basis:
    parts = tuple((side, part.design.formula, part.family) for side, part in fit.parts.items())
    return Basis(fit._past, fit._scope, fit.period, parts)


def _sums(table: Scenario) -> list[range]:
    """Each period alone, and then the horizon."""
    return [*(range(at, at + 1) for at in range(len(table.periods))), range(len(table.periods))]


def _scenario_warnings(
    fit: Regression, tables: dict[str, Scenario], paths: dict[str, ScenarioPath]
) -> Iterator[str]:
    for name, path in paths.items():
        yield from _extrapolations(fit, tables[name])
        for at in np.flatnonzero(path.laws.frequency["mean"] == 0)[:1].tolist():
            yield (
                f"{place(tables[name].rows, at)}: the expected count is 0, as it is for a group that had no "
                "loss in the fitted table. So is every figure of loss there, but the true risk may not be."
            )


def _extrapolations(fit: Regression, table: Scenario) -> Iterator[str]:
    found = {}
    for part in fit.parts.values():
        for name, values in part.design.covariates(table.rows).items():
            low, high = part.design.ranges.get(name, (-math.inf, math.inf))
            for at in np.flatnonzero(far_outside(values, low, high))[:1].tolist():
                found[name] = (
                    f"{place(table.rows, at)}: {name} is {values[at]:.6g}, far outside the fitted table's "
                    f"{low:.6g} to {high:.6g}. Check its unit: nothing shows that the fit holds there."
                )
    yield from found.values()


def _describe(name: str, table: Scenario, periods: range) -> str:
    return f"{f'period {table.periods[periods[0]]}' if len(periods) == 1 else 'the horizon'} of {name!r}"


def _period(
    fit: Regression,
    name: str,
    table: Scenario,
    path: ScenarioPath,
    periods: range,
    answered: Iterator[Figures],
) -> PeriodForecast:
    try:
        figures, error, gradients = next(answered)
    except NumericalError as failure:
        raise NumericalError(f"in {_describe(name, table, periods)}: {failure}") from None
    slopes = [chain_rule(fit, table, path, periods, gradient) for gradient in gradients]
    for at in np.flatnonzero(np.isinf(figures[: len(slopes)])).tolist():
        slopes[at] = jax.tree.map(lambda _: math.nan, slopes[at])
    named: dict[str, Any] = dict(zip(FIGURES, figures, strict=True))
    return PeriodForecast(
        **named,
        relative_error=error,
        derivatives=OrderedDict(zip(FIGURES, slopes, strict=True)) if slopes else None,
    )


def _judge(name: str, table: Scenario, found: dict[range, PeriodForecast], rtol: float) -> None:
    worst = max(found, key=lambda periods: np.nan_to_num(found[periods].relative_error, nan=math.inf))
    remedy = "The relative error beside each period says which figures to trust."
    judge(found[worst].relative_error, rtol, _describe(name, table, worst), remedy)
    slopes = [
        derivatives
        for result in found.values()
        for figure, derivatives in (result.derivatives or {}).items()
        if math.isfinite(getattr(result, figure))
    ]
    if np.isnan(jax.tree.leaves(slopes)).any():
        message = (
            f"Some derivatives in {name!r} do not exist and are left undefined. "
            "A covariate may be at the edge of a transform's range, as 0 is for sqrt."
        )
        notify(Kind.PREDICTION, message)
