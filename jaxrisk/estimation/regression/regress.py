"""`regress`: from a table and formulas to a fitted regression."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.regression.diagnostics import (
    OF_LOSSES,
    boundary_estimates,
    groups_without_losses,
    undecided_counts,
)
from jaxrisk.estimation.regression.estimate import estimate
from jaxrisk.estimation.regression.families import COUNT_FAMILIES, LIKELIHOODS, LOSS_FAMILIES
from jaxrisk.estimation.regression.formula import Formula, lags_of, parse_formula
from jaxrisk.estimation.regression.formula_warnings import formula_warnings
from jaxrisk.estimation.regression.links import LinkLike, checked_link
from jaxrisk.estimation.regression.loss_records import Dating, Recording, as_recorded
from jaxrisk.estimation.regression.maximum_likelihood import MAX_STEPS
from jaxrisk.estimation.regression.observations import period_names
from jaxrisk.estimation.regression.preparation import Prepared, Request, from_events, from_table, within
from jaxrisk.estimation.regression.residuals import fitted_values
from jaxrisk.estimation.regression.result import Past, Regression, RowLabels
from jaxrisk.estimation.regression.single_loss_fit import single_loss_warnings
from jaxrisk.notices import Kind, Notice, issues_notices, pass_on
from jaxrisk.tables import TableSource, read_table
from jaxrisk.tables.inflation import Inflation
from jaxrisk.tables.periods import MONTHS
from jaxrisk.tables.selection import Where


@issues_notices
def regress(
    table: TableSource,
    *,
    frequency: str | None = None,
    severity: str | None = None,
    exposure: str | None = None,
    count: str | None = None,
    count_family: str = "poisson",
    family: str = "gamma",
    likelihood: str = "exact",
    count_link: LinkLike = "log",
    link: LinkLike = "log",
    period: str | None = None,
    average: bool = False,
    threshold: float | str | None = None,
    limit: float | str | None = None,
    date: str | None = None,
    amount: str | None = None,
    covariates: TableSource | None = None,
    covariate_date: str | None = None,
    start: Any = None,
    end: Any = None,
    event: str | None = None,
    where: Where = None,
    inflation: Inflation = None,
    prices: int | None = None,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
) -> Regression:
    """Fit the count of losses in each row, and the mean size of one loss, by maximum likelihood.

    Args:
        table: A data frame or a file, with a row for each period or group. Lags count rows.
        frequency: Such as `count ~ factor(zone) + lag(unemployment, 1)`. With nothing on the left of `~`,
            only totals were recorded, and the counts are summed out.
        severity: Such as `total ~ gdp`. On the left is the row's total; the right gives one loss's mean.
        exposure: A column that multiplies the expected count.
        count: The column of counts, if there is no frequency formula. Without either, a row is one loss.
        count_family: `poisson` or `negative_binomial`, or either with `zero_inflated_` before it.
        family: `gamma`, `inverse_gaussian` or `lognormal`; with single losses, any that `fit` ranks.
        likelihood: `exact` for the true law of a sum, or `offset` to scale only the mean by the count.
        count_link, link: A name, or a monotone JAX function from the mean to the linear predictor.
        period: What one row is, `month`, `quarter` or `year`. It labels the result.
        average: The left of the severity's `~` is the mean of the row's losses, and not their total.
        threshold, limit: As in `fit`. They need single losses: one on each row, or dated events.
        date, amount: The columns of a table of dated events, which are counted by `period`.
        covariates, covariate_date, start, end, event, where, inflation, prices: As in `by_period`.
        optimizer: Any optax optimiser, in place of L-BFGS. Newton steps finish either way.

    Raises:
        InputError: For a wrong cell, column or formula, or a coefficient that the data cannot decide.
        NumericalError: If the search does not converge.
    """
    count_law = _one_of(count_family, COUNT_FAMILIES, "count_family"), checked_link(count_link, "count_link")
    loss_law = _one_of(family, LOSS_FAMILIES, "family"), checked_link(link, "link")
    laws = {"frequency": count_law, "severity": loss_law}
    given = {"frequency": frequency, "severity": severity}
    texts = {name: text for name, text in given.items() if text is not None}
    formulas = {name: within(name, parse_formula, text) for name, text in texts.items()}
    dating = Dating(date, amount, covariates, covariate_date, start, end, event, inflation, prices)
    if dated := any(option is not None for option in dating):
        if date is None or amount is None:
            raise InputError(
                f"a list of dated losses needs both {as_typed('date')} and {as_typed('amount')}."
            )
        period, count = period or "quarter", count or (None if frequency else "count")
    likelihood, count = _settle(formulas, _one_of(likelihood, LIKELIHOODS, "likelihood"), count, exposure)
    period = period if period is None else _one_of(period, MONTHS, "period")
    recording = Recording(threshold, limit)
    request = Request(texts, formulas, laws, likelihood, count, exposure, average, recording)
    frame = read_table(table, where=where)
    prepared = from_events(frame, request, period or "", dating) if dated else from_table(frame, request)
    fit = Regression(
        **estimate(prepared.data, prepared.designs, optimizer, max_steps),
        likelihood=likelihood,
        exposure=exposure,
        period=period,
        last_period=str(prepared.frame["period"].iloc[-1]) if "period" in prepared.frame.columns else None,
        index=RowLabels(prepared.frame.index),
    )
    return _judged(fit, prepared)._replaced(_past=_past(fit, prepared))


def _past(fit: Regression, prepared: Prepared) -> Past | None:
    if len(fit.parts) < 2 or (names := period_names(prepared.frame)) is None:
        return None
    columns = fitted_values(fit.data, fit.parts)
    known = ~np.isnan(columns["total"])
    series = names, columns["total"], columns["expected_total"]
    return Past(*(tuple(values[known].tolist()) for values in series))


def _judged(fit: Regression, prepared: Prepared) -> Regression:
    """The fit with its notes. The warnings among them are issued, and those that last go with it."""
    passing, lasting, notes = [], list(prepared.warnings), prepared.notes
    for name, part in fit.parts.items():
        categorical = [*part.design.labels]
        passing += [f"{name}: {text}" for text in formula_warnings(part.design.formula, categorical)]
    if fit.severity is not None and fit.data.has_single_losses:
        severity, mixed = as_recorded(fit.data, fit.severity)
        fit = fit._replaced(severity=severity)
        lasting += [*(f"{OF_LOSSES}{text}" for text in single_loss_warnings(fit.data, severity)), *mixed]
    if fit.frequency is not None:
        passing += groups_without_losses(fit.frequency)
        lasting += undecided_counts(fit.data, fit.parameters, fit.log_likelihood)
        notes = [*boundary_estimates(fit.data, fit.frequency), *notes]
    pass_on(Notice(Kind.PREDICTION, text) for text in (*passing, *lasting))
    return fit._replaced(
        notes=(*passing, *lasting, *notes), _warnings=tuple(Notice(Kind.PREDICTION, text) for text in lasting)
    )


def _one_of(name: Any, choices: Iterable[str], option: str) -> str:
    spelt = str(name).lower().replace("-", "_")
    if spelt not in choices:
        raise InputError(f"cannot be {name!r:.60}. {suggest(name, choices)}", option)
    return spelt


def _settle(
    formulas: dict[str, Formula], likelihood: str, count: str | None, exposure: str | None
) -> tuple[str, str | None]:
    """The likelihood that the formulas call for, and the column of counts."""
    counts, totals = formulas.get("frequency"), formulas.get("severity")
    if not formulas:
        raise InputError("give a frequency formula such as 'count ~ x', a severity formula, or both.")
    for name, formula in formulas.items():
        if 0 in lags_of(formula).get(formula.response or "", ()):
            raise InputError(f"{formula.response} is on both sides of ~. Only its lags can explain it.", name)
    if totals and totals.response is None:
        raise InputError("needs the column of totals on the left of ~, as in 'total ~ x'.", "severity")
    if counts is None:
        if exposure is not None or likelihood == "compound":
            option = "likelihood" if exposure is None else "exposure"
            raise InputError("concerns the counts, so it needs a frequency formula.", option)
        return likelihood, count
    if count is not None and count != counts.response:
        raise InputError("is for a severity alone. Put the counts on the left of the frequency's ~.", "count")
    if totals is None and counts.response is None:
        raise InputError("needs the column of counts on the left of ~, as in 'count ~ x'.", "frequency")
    if totals and counts.response in (None, totals.response):
        if likelihood == "offset":
            raise InputError("cannot be offset where the counts were not recorded.", "likelihood")
        return "compound", None
    if likelihood == "compound":
        reason = "is compound only for totals alone: give a severity, and a frequency such as '~ x'."
        raise InputError(reason, "likelihood")
    return likelihood, counts.response
