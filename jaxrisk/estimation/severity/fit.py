"""`fit`: from a table of single losses to a model."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxrisk.aggregation import check_level
from jaxrisk.aggregation.aggregate import aggregate_once
from jaxrisk.errors import InputError, NumericalError, as_typed, suggest
from jaxrisk.estimation.severity.covariances import cell_covariance, with_warnings
from jaxrisk.estimation.severity.diagnostics import (
    backtest_warnings,
    frequency_warnings,
    severity_warnings,
    tie_warnings,
)
from jaxrisk.estimation.severity.families import FAMILIES, Family, family_named
from jaxrisk.estimation.severity.frequency import COUNT_FAMILIES, fit_frequency, scaled
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.maximum_likelihood import NoEstimateError
from jaxrisk.estimation.severity.ranking import rank
from jaxrisk.estimation.severity.records import check_number, losses_by_cell
from jaxrisk.estimation.severity.results import CellFit, FrequencyFit, LossFit, SeverityFit
from jaxrisk.estimation.severity.window import calendar_of, narrowing_warnings
from jaxrisk.model import Cell, Model, Portfolio, as_portfolio
from jaxrisk.model.covariance import joined
from jaxrisk.model.merging import added_into, check_into
from jaxrisk.notices import Kind, collected, issues_notices, notify
from jaxrisk.numerics.programs import rehearsed
from jaxrisk.tables import Inflation, TableSource, Where, find_column, ledger, read_table

# Enough to compare families, whose figures differ in the first digit, and the smallest grid often gives it.
_RANKING_RTOL = 1e-4


@issues_notices
def fit(
    table: TableSource,
    *,
    amount: str,
    date: str | None = None,
    cell: str | None = None,
    threshold: float | str | None = None,
    family: str | Sequence[str] | None = None,
    limit: float | str | None = None,
    splice: float | None = None,
    ground_up: bool = False,
    count_family: str = "poisson",
    period: str = "year",
    start: Any = None,
    end: Any = None,
    level: float = 0.999,
    capital: bool = True,
    event: str | None = None,
    where: Where = None,
    inflation: Inflation = None,
    prices: int | None = None,
    into: Model | None = None,
) -> LossFit:
    """Fit a severity to the losses of each cell by maximum likelihood, and with dates a frequency too.

    Args:
        table: A file's name or a data frame, with a row for each loss.
        amount: The column of the amounts.
        date: The column of the dates. Without it there is no frequency, and so no `model`.
        cell: The column that names each loss's cell. Without it there is one cell, "all".
        threshold: A number or a column: losses were recorded at or above it. Rows below are left out.
        family: One severity or several, by default all but g_and_h. A cell takes that of lowest AIC.
        limit: A number or a column: a loss at or above it is known only to have reached it.
        splice: Fit a generalized Pareto to the losses at or above this, and `family` to the rest.
        ground_up: Model the unrecorded losses below the threshold too.
        count_family: "poisson" or "negative_binomial".
        period: "year", "quarter" or "month": what the counts and the model are for.
        start: The first day, month or year of recording; by default the first row's period.
        end: The last day, month or year of recording; by default the last row's period.
        level: The level of the value at risk in a ranking.
        capital: Whether a ranking of several families computes it, which takes most of the time.
        event: The column that names each posting's event. An event's postings are summed, net of negative
            ones, to one loss with the date of the first.
        where: The rows to use, as in `{"type": "Loss"}`.
        inflation: A yearly rate such as 0.03, or a table of a price index. It brings each loss, with its
            threshold and its limit, to one year's prices.
        prices: That year; by default the last loss's.
        into: A model to add the fitted cells to. The result's `model` then holds both.

    Raises:
        NumericalError: If a cell has no family with a finite estimate. The message names the limit.
    """
    families = _families(family)
    level = check_level(level)
    if count_family not in COUNT_FAMILIES:
        remedy = suggest(count_family, COUNT_FAMILIES)
        raise InputError(f"cannot be {count_family!r}. {remedy}", "count_family")
    if date is None and (start, end, count_family, period) != (None, None, "poisson", "year"):
        raise InputError("is needed for a frequency, its period or its window. Name its column.", "date")
    splice = None if splice is None else check_number(splice, "splice")
    if splice is not None and ground_up:
        raise InputError(
            "cannot be combined with a splice. Model the losses above the threshold.", "ground_up"
        )
    whole = read_table(table)
    frame, terms, _ = ledger(
        read_table(whole, where=where),
        amount=amount,
        terms={"threshold": threshold, "limit": limit},
        date=date,
        cell=cell,
        start=start,
        end=end,
        event=event,
        inflation=inflation,
        prices=prices,
    )
    if not len(frame):
        raise InputError(f"{frame.attrs.get('source', 'the table')} has no rows. Give one for each loss.")
    dates = None if date is None else calendar_of(frame, find_column(frame, date, "date"), period, start, end)
    inside = np.ones(len(frame), bool) if dates is None else dates.bins >= 0
    data = losses_by_cell(frame, inside, amount, cell, **terms)
    check_into(into, data, period, date is not None)
    prefixes = {name: "" if cell is None else f"cell {name!r}: " for name in data}
    if few := [_too_few(*data[name], prefixes[name]) for name in data if _has_too_few(data[name][0])]:
        raise InputError("\n".join(few))
    if splice is not None:
        for name, (losses, _) in data.items():
            _check_splice(losses, splice, prefixes[name])

    rankings = {}
    for name, (losses, _) in data.items():
        try:
            rankings[name] = rehearsed(partial(rank, families, losses, splice, ground_up))
        except NumericalError as error:
            raise NumericalError(f"{prefixes[name]}{error}") from None
    if failed := [prefixes[name] + _refusal(why) for name, (fits, why) in rankings.items() if not fits]:
        ties = [prefixes[name] + text for name, (losses, _) in data.items() for text in tie_warnings(losses)]
        raise NumericalError("\n".join(failed + ties))

    cells, parts, warnings = {}, {}, [] if dates is None else dates.warnings
    if date is not None and dates is not None and where and not dates.window.stated:
        warnings += narrowing_warnings(whole, date, dates.window, start, end)
    for name, (losses, below) in data.items():
        (fits, failures), frequency = rankings[name], None
        if dates is not None:
            counts = np.bincount(dates.bins[losses.rows], minlength=len(dates.exposures))
            frequency = fit_frequency(count_family, counts, dates.exposures)
            parts[name] = _cell(frequency, fits[0])
            if capital and len(families) > 1:
                fits = rehearsed(partial(_with_capitals, frequency, fits, level))
        rejected = {key: str(error) for key, error in failures.items()}
        censored = int(losses.censored.sum())
        found = CellFit(tuple(fits), rejected, frequency, losses.floor, len(losses), censored, below, losses)
        cells[name] = found
        warnings += [prefixes[name] + warning for warning in severity_warnings(found)]
        if dates is not None and frequency is not None:
            totals = np.bincount(dates.bins[losses.rows], losses.amounts, len(dates.exposures))
            by_period = (
                *backtest_warnings(totals, found.severity.value_at_risk, level, period),
                *frequency_warnings(frequency, count_family, dates.exposures, period),
            )
            warnings += [prefixes[name] + warning for warning in by_period]
    for warning in warnings:
        notify(Kind.FIT, warning)
    model = None
    if dates is not None:
        periods = dates.window.periods
        covariances = [cell_covariance(*item, periods, count_family, ground_up) for item in cells.items()]
        model = Portfolio(parts, period=period, covariance=with_warnings(joined(covariances), warnings))
        model = as_portfolio(added_into(into, model))
    return LossFit(cells, model, bool(ground_up), dates and dates.window, level, tuple(warnings))


def _families(names: str | Sequence[str] | None) -> list[Family]:
    chosen = list(FAMILIES) if names is None else [names] if isinstance(names, str) else names
    if not chosen:
        raise InputError("is empty. Name a family, or leave it out to rank them all.", "family")
    return [family_named(name) for name in dict.fromkeys(chosen)]


def _has_too_few(losses: Losses) -> bool:
    return not len(losses.exact) or losses.exact.min() == losses.exact.max()


def _too_few(losses: Losses, below: int, prefix: str) -> str:
    found = f"{len(losses):,} to fit, {losses.censored.sum():,} censored, {below:,} below the threshold"
    merge = ", or merge the cell with another" if prefix else ""
    return f"{prefix}a fit needs at least two different amounts (losses: {found}). Give more losses{merge}."


def _check_splice(losses: Losses, splice: float, prefix: str) -> None:
    body, tail = losses.split(splice)
    if np.ptp(losses.thresholds) > 0:
        raise InputError(
            f"{prefix}needs one threshold for a cell. Give the highest as {as_typed('threshold')}.", "splice"
        )
    if body.censored.any():
        raise InputError(f"{prefix}must not be above the limit of a censored loss. Lower it.", "splice")
    if min(len(np.unique(part.exact)) for part in (body, tail)) < 2:
        raise InputError(
            f"{prefix}{splice:.15g} leaves {len(body):,} losses below it and {len(tail):,} at or above. "
            "Each side needs several different amounts.",
            "splice",
        )


def _refusal(failures: dict[str, NoEstimateError]) -> str:
    offers = [error.offer for error in failures.values() if error.offer and error.offer not in failures]
    remedy = f"Use {as_typed('family', offers[0])}, or leave" if offers else "Leave"
    reasons = " ".join(f"the {name} {error}." for name, error in failures.items())
    if set(failures) >= set(FAMILIES):
        return f"{reasons} Give more losses."
    return f"{reasons} {remedy} out {as_typed('family')} to rank them all."


def _cell(frequency: FrequencyFit, severity: SeverityFit) -> Cell:
    return Cell(scaled(frequency, severity.frequency_factor), severity.distribution)


def _with_capitals(frequency: FrequencyFit, fits: list[SeverityFit], level: float) -> list[SeverityFit]:
    return [_with_capital(frequency, candidate, level) for candidate in fits]


def _with_capital(frequency: FrequencyFit, severity: SeverityFit, level: float) -> SeverityFit:
    """One family's failure must not cost the ranking, nor may it print digits that were not reached."""
    with collected():
        try:
            total = aggregate_once(_cell(frequency, severity), levels=[level], rtol=_RANKING_RTOL)
            served = float(total.relative_error(level)) <= 10 * _RANKING_RTOL
            figure = float(total.value_at_risk(level)) if served else np.nan
        except NumericalError:
            figure = np.nan
    return dataclasses.replace(severity, value_at_risk=figure)
