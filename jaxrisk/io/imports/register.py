"""A register of experts' scenarios, with a cell for each row."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxrisk import limits
from jaxrisk.distributions import Pert, Poisson, Severity
from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.severity.quantile_matching import MATCHABLE, match_quantiles
from jaxrisk.io.imports.implications import doubts_about, implications
from jaxrisk.io.imports.into import Into, imported
from jaxrisk.io.imports.rows import RowFaults, names_return_periods, read_rows
from jaxrisk.model import Cell
from jaxrisk.model.estimation import cell_warnings
from jaxrisk.model.imported import Imported, ImportedScenario
from jaxrisk.model.names import check_count
from jaxrisk.notices import issues_notices, pass_on
from jaxrisk.tables import TableSource, Where, find_column
from jaxrisk.tables.columns import places
from jaxrisk.tables.numerals import ERROR_CELL, numeral

# As in "1 in 20", "1-in-20 years", "once every 5 years" and "1/20". A colon would be a time to a spreadsheet.
_NUMBER = r"[0-9](?:[0-9.,' ]{0,20}[0-9])?"
_SO_MANY_IN = re.compile(
    rf"({_NUMBER}|once)[ -]?(?:in every|in|every|/)[ -]?({_NUMBER})(?:[ -]?(?:years?|yrs?\.?|y))?",
    re.IGNORECASE,
)
_FREQUENCY_REMEDY = "Write a number of losses a year, such as 0.05, or the form 1 in 20."
_YEARS_REMEDY = "Write the mean number of years between losses, such as 20."
_AMOUNT_REMEDY = "Give the amount of one loss, with no words or units."
_MET = 1e-8  # A miss below this is round-off.


@issues_notices
def import_register(
    table: TableSource,
    *,
    name: str,
    frequency: str,
    return_period: bool = False,
    quantiles: Mapping[str, float] | None = None,
    family: str | None = None,
    low: str | None = None,
    mode: str | None = None,
    high: str | None = None,
    where: Where = None,
    into: Into = None,
) -> Imported:
    """A cell for each scenario of a register, with a Poisson count. Read `scenarios` for what each implies.

    Give either `quantiles`, or `low`, `mode` and `high`. Faulty rows are refused all at once.

    Args:
        table: A file's name or a data frame, with a row for each scenario.
        name: The column of the names, which become those of the cells.
        frequency: The column of the expected number of losses a year, or of texts such as "1 in 20".
        return_period: Whether a bare number in that column is the mean number of years between losses.
        quantiles: Columns of single-loss amounts, each with the probability that a loss is below it, as in
            `{"Typical": 0.5, "Severe": 0.95}`. As many as the family has parameters fix it; more are fitted
            by least squares in their logs.
        family: The severity for `quantiles`; by default "lognormal".
        low: The column of the least loss of a PERT severity.
        mode: The column of its likeliest loss.
        high: The column of its greatest loss.
        where: The rows to use, as in `{"status": "approved"}`.
        into: A model, or the name of a model file, to add the cells to. No file is changed.
    """
    points = {"low": low, "mode": mode, "high": high}
    family, levels = _method(quantiles, family, points)
    frame = read_rows(table, where)
    named = [("name", name), ("frequency", frequency)]
    named += (
        [("quantiles", column) for column in levels] if levels else [(k, str(c)) for k, c in points.items()]
    )
    columns = [find_column(frame, column, option) for option, column in named]
    for at, column in enumerate(columns):
        if column in columns[:at]:
            raise InputError(f"the column {column!r} is used twice. Name another.", named[at][0])
    check_count(len(frame), limits.CELLS, "cells")

    faults, stated = RowFaults(frame), columns[2:]
    names, rates = _names(faults, columns[0]), _frequencies(faults, columns[1], return_period)
    amounts = np.column_stack([faults.numbers(column, _AMOUNT_REMEDY) for column in stated])
    (_check_quantiles if levels else _check_points)(faults, stated, amounts)
    faults.refuse()

    by_column = dict(zip(stated, levels.values(), strict=False))
    severities: Sequence[Severity] = (
        match_quantiles(family, np.array([*levels.values()]), amounts)
        if levels
        else [Pert(*row) for row in amounts]
    )
    scenarios = implications(rates, severities, by_column, amounts)
    if levels:
        _check_matches(faults, scenarios, family)
    faults.refuse()
    cells = {
        key: Cell(Poisson(one.frequency), law)._replaced(_warnings=tuple(doubts_about(one, family)))
        for key, one, law in zip(names, scenarios, severities, strict=True)
    }
    result = imported(into, cells, {}, dict(zip(names, scenarios, strict=True)))
    pass_on(cell_warnings(cells))
    return result


def _method(
    quantiles: Any, family: str | None, points: Mapping[str, str | None]
) -> tuple[str, dict[str, float]]:
    """The family, and the level of each column of quantiles, from the lowest up."""
    three = f"{as_typed('low')}, {as_typed('mode')} and {as_typed('high')}"
    if any(column is not None for column in points.values()) or family == "pert":
        if quantiles:
            raise InputError(f"cannot be given for a PERT severity, which takes {three}.", "quantiles")
        if family not in (None, "pert"):
            raise InputError(f"is for quantiles, while {three} make a PERT. Leave it out.", "family")
        for option in (option for option, column in points.items() if column is None):
            raise InputError(f"is missing. A PERT severity needs {three}.", option)
        return "pert", {}
    if not quantiles:
        raise InputError(
            f"is missing. Name columns of amounts, each with its probability; or give {three}.", "quantiles"
        )
    if not isinstance(quantiles, Mapping):
        raise InputError(
            f'must map columns to probabilities, such as {{"Severe": 0.95}}, but is {quantiles!r:.60}.',
            "quantiles",
        )
    for column, level in quantiles.items():
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            hint = (
                f" Did you mean {float(level) / 100:.12g}?"
                if isinstance(level, Real) and 1 < float(level) < 100
                else ""
            )
            raise InputError(
                f"the probability of {column!r} must be above 0 and below 1, but is {level!r:.60}.{hint}",
                "quantiles",
            )
    if len(set(quantiles.values())) < len(quantiles):
        raise InputError("gives two columns the same probability. Keep one.", "quantiles")
    family = "lognormal" if family is None else family
    if not isinstance(family, str) or family not in MATCHABLE:
        raise InputError(
            f"{family!r:.60} cannot be made of quantiles. {suggest(family, MATCHABLE)}", "family"
        )
    if len(quantiles) < (needed := len(MATCHABLE[family].parameters)):
        raise InputError(
            f"the {family} has {needed} parameters, so with fewer quantiles its tail would be arbitrary. "
            f"Give at least {needed}, or choose a family with fewer parameters.",
            "quantiles",
        )
    return family, {
        column: float(level) for column, level in sorted(quantiles.items(), key=lambda pair: pair[1])
    }


def _names(faults: RowFaults, column: str) -> list[str]:
    """Names that differ only in case or spacing are one scenario twice."""
    names, first = [" ".join(text.split()) for text in faults.texts(column)], dict[str, int]()
    for row, name in enumerate(names):
        if not name or ERROR_CELL.fullmatch(name):
            faults.add(row, column, "the cell has no name. Name the scenario, or delete the row.")
        elif (earlier := first.setdefault(name.casefold(), row)) != row:
            other = places(faults.frame, np.arange(len(names)) == earlier)
            faults.add(row, column, f"the name {name[:60]!r} is on {other} too. Give each scenario its own.")
    return names


def _frequencies(faults: RowFaults, column: str, are_years: bool) -> np.ndarray:
    """If the bare numbers `are_years`, 20 means 1 in 20."""
    texts = [" ".join(text.split()) for text in faults.texts(column)]
    ratios = [_SO_MANY_IN.fullmatch(text) for text in texts]
    remedy = _YEARS_REMEDY if are_years else _FREQUENCY_REMEDY
    rates = faults.numbers(column, remedy, skipped=np.array([bool(ratio) for ratio in ratios]))
    if are_years:
        for row in np.flatnonzero(rates == 0).tolist():
            faults.add(row, column, f"a return period must be above 0. {remedy}")
        rates = 1 / np.where(rates == 0, np.nan, rates)
    elif names_return_periods(column) and (rates > 1).any():
        raise InputError(
            f"would read {np.nanmax(rates):.12g} in {column!r} as so many losses a year, but that heading "
            f"suggests years between losses. Use {as_typed('return_period')}, or else rename the column.",
            "frequency",
        )
    for row, ratio in enumerate(ratios):
        if ratio is None:
            continue
        count, years = (_part(text, faults.frame.attrs.get("decimal")) for text in ratio.groups())
        if count is None or not years:
            faults.add(
                row,
                column,
                f"{texts[row]!r} is no clear number of losses in a number of years. {remedy}",
            )
        else:
            rates[row] = count / years
    for row in np.flatnonzero(rates == 0).tolist():
        faults.add(row, column, "a frequency of 0 says that it cannot happen. Raise it, or delete the row.")
    return rates


def _part(text: str, decimal: str | None) -> float | None:
    """A number of losses or of years. In "1 in 1,000" or "1 in 1.000", the mark can only group thousands."""
    if text.lower() == "once":
        return 1.0
    if decimal:
        return numeral(text).under(decimal)
    readings = {value for value in numeral(text)[:2] if isinstance(value, float)}
    return max(readings) if len(readings) == 1 or (readings and text.endswith("00")) else None


def _check_quantiles(faults: RowFaults, columns: list[str], amounts: np.ndarray) -> None:
    for row, at in np.argwhere(amounts == 0).tolist():
        faults.add(row, columns[at], f"the amount must be above 0. {_AMOUNT_REMEDY}")
    for row, at in np.argwhere(np.diff(amounts) <= 0).tolist():
        lower, upper = (f"{columns[k]!r}, {amounts[row, k]:,.12g}" for k in (at, at + 1))
        faults.add(
            row, None, f"{upper}, must be above {lower}, since its probability is higher. Correct one."
        )


def _check_points(faults: RowFaults, columns: list[str], amounts: np.ndarray) -> None:
    for row in np.flatnonzero((np.diff(amounts) < 0).any(axis=1) | (amounts[:, 0] >= amounts[:, 2])).tolist():
        given = ", ".join(
            f"{column!r} is {amount:,.12g}" for column, amount in zip(columns, amounts[row], strict=True)
        )
        faults.add(
            row, None, f"{given}. The high must be above the low, with the mode from one to the other."
        )


def _check_matches(faults: RowFaults, scenarios: Sequence[ImportedScenario], family: str) -> None:
    """Two quantiles that are to fix a family must be met. Any others must at least have a fit."""
    for row, scenario in enumerate(scenarios):
        misses = np.abs([match.miss for match in scenario.quantiles.values()])
        exact = len(misses) == len(MATCHABLE[family].parameters) <= 2
        if not (misses <= _MET if exact else np.isfinite(misses)).all():
            faults.add(
                row,
                None,
                f"no {family} has these quantiles. Check them, or choose another {as_typed('family')}.",
            )
