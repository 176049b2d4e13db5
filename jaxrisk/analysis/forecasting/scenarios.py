"""A table of scenarios, split by name, with its periods checked against the fit's."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.regression.formula import lags_of, reach
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.notices import Kind, notify
from jaxrisk.tables import find_column, labels, place
from jaxrisk.tables.calendars import date_parts, spans
from jaxrisk.tables.columns import date_spans, first_column
from jaxrisk.tables.numerals import Flaw
from jaxrisk.tables.periods import MONTHS, ordinals, period_label

if TYPE_CHECKING:
    import pandas as pd

_SCENARIO_COLUMNS = ("scenario", "scenario name")
_DATE_COLUMNS = ("period", "date", "quarter", "month", "year")


class Scenario(NamedTuple):
    """The rows of one scenario, and the name of each row's period.

    `skipped` counts the periods between the fitted table and the first row, where the fit has lags.
    """

    rows: pd.DataFrame
    periods: list[str]
    skipped: int = 0


class _History(NamedTuple):
    """Whether a fitted row is a month, a quarter or a year, and the last one's ordinal; None if unknown."""

    unit: str | None
    last: int | None


def _history(fit: Regression) -> _History:
    unit = fit.period if fit.period in MONTHS else None
    found = spans([fit.last_period or ""], None, lambda message: None)
    if isinstance(found, Flaw):
        return _History(unit, None)
    start, months = found[0]
    # A year in the last row does not make each row a year, if the fit says that they are shorter.
    unit = unit if fit.period else next((name for name in MONTHS if MONTHS[name] == months), None)
    if unit is None or months > MONTHS[unit]:
        return _History(unit, None)
    return _History(unit, int(np.datetime64(start, "M").astype(int)) // MONTHS[unit])


def longest_lag(fit: Regression) -> int:
    """How many rows back the fit reads."""
    return max(reach(part.design.parsed) for part in fit.parts.values())


def split(
    fit: Regression, table: pd.DataFrame, scenario: str | None, date: str | None, most: int | None
) -> dict[str, Scenario]:
    """The scenarios in the order of their first rows. Without a column of names there is one, `all`.

    Each is cut to its first `most` rows, and must have so many.
    """
    if most is not None and (isinstance(most, bool) or not isinstance(most, int | np.integer) or most < 1):
        raise InputError(f"must be a whole number, 1 or more, but is {most!r:.60}.", "periods")
    if not len(table):
        raise InputError("has no rows. Give one for each period to forecast.", "scenarios")
    read = [name for part in fit.parts.values() for name in lags_of(part.design.parsed)]
    used = {find_column(table, name, "") for name in read}
    named = None if scenario is None else find_column(table, scenario, "scenario")
    scenario = named or first_column(table, _SCENARIO_COLUMNS)
    date = _date_column(table, used) if date is None else find_column(table, date, "date")
    names = np.full(len(table), "all", object) if scenario is None else labels(table, scenario)
    periods = None if date is None else labels(table, date)
    times, history = None, _history(fit)
    if date is not None and periods is not None and any(map(date_parts, set(periods))):
        if history.unit is not None:
            times = ordinals(table, date, history.unit)
        elif longest_lag(fit):
            times = _steps(*date_spans(table, date))
    scenarios = {}
    for name in dict.fromkeys(names):
        at = np.flatnonzero(names == name)[:most]
        if len(at) < (most or 0):
            raise InputError(f"is {most}, but the scenario {name!r} has only {len(at)}.", "periods")
        own = [str(n + 1) for n in range(len(at))] if periods is None else periods[at].tolist()
        scenarios[name] = Scenario(table.iloc[at], own)
        _check_periods(fit, history, scenarios[name], None if times is None else times[at])
        if times is not None and history.last is not None and longest_lag(fit):
            scenarios[name] = _after_history(fit, history, scenarios[name], int(times[at[0]]))
    return scenarios


def _date_column(table: pd.DataFrame, used: Collection[str]) -> str | None:
    """A `quarter` that the formula reads is a season, which comes again each year and names no period."""
    found = [column for name in _DATE_COLUMNS if (column := first_column(table, (name,)))]
    if len(found) > 1 and found[0].casefold() not in ("period", "date"):
        return None  # Such as a year beside a quarter: neither is the period.
    return next((column for column in found if column not in used or column.casefold() == "period"), None)


def _steps(days: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Numbers that rise by 1 from a period to the next, where the fit does not say what a period is."""
    if months.min() == months.max() > 0:
        return days.astype("datetime64[M]").astype(int) // months[0]
    return np.unique(days, return_inverse=True)[1]


def _check_periods(fit: Regression, history: _History, scenario: Scenario, times: np.ndarray | None) -> None:
    rows, periods, _ = scenario
    seen: dict[object, int] = {}
    for at, key in enumerate(periods if times is None else times.tolist()):
        if seen.setdefault(key, at) != at:
            raise InputError(
                f"{place(rows, at)}: the {history.unit or 'period'} of {periods[at]!r} already has a row, at "
                f"{place(rows, seen[key])}. Give one for each, "
                f"or name the scenarios' column with {as_typed('scenario')}."
            )
    if times is None:
        return
    if not longest_lag(fit):
        # Yearly rows for a quarterly fit would pass for whole years.
        for at in np.argsort(times)[1:][np.diff(np.sort(times)) > 1][:1].tolist():
            notify(
                Kind.PREDICTION,
                f"{place(rows, at)}: the {history.unit} before {periods[at]!r} has no row. Each row is one "
                f"{history.unit}, as in the fit, and the horizon sums only those that are given.",
            )
        return
    for gap in np.flatnonzero(np.diff(times) != 1)[:1].tolist():
        raise InputError(
            f"{place(rows, gap + 1)}: {periods[gap + 1]!r} is not the period after {periods[gap]!r}. "
            "The fit has lags, so give each scenario's periods in order and without gaps."
        )


def _after_history(fit: Regression, history: _History, scenario: Scenario, first: int) -> Scenario:
    """A scenario may begin wherever the fit knows the covariates that its lags read."""
    assert history.last is not None and history.unit is not None
    known = int(min(part.design._periods_known for part in fit.parts.values()))
    if 0 <= (skipped := first - history.last - 1) <= known:
        return scenario._replace(skipped=skipped)
    remedy = f"Begin with the {history.unit} after that."
    if known:
        earliest, latest = (period_label(history.last + 1 + k, history.unit) for k in (0, known))
        remedy = f"With the later covariates that the fit was given, begin from {earliest} to {latest}."
    raise InputError(
        f"{place(scenario.rows, 0)}: the scenario begins in {scenario.periods[0]}, but its lags continue "
        f"from the fitted history, which ends in {fit.last_period}. {remedy}"
    )
