"""Single losses for a regression: from dated events, or from a table with a loss on each row."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.regression.data import RegressionData, single_losses
from jaxrisk.estimation.regression.families import ANCHORED
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.records import losses_by_cell
from jaxrisk.numerics.stages import taken
from jaxrisk.tables import TableSource, find_column
from jaxrisk.tables.inflation import Inflation
from jaxrisk.tables.ledger import ledger
from jaxrisk.tables.periods import checked_amounts, period_table, window_of

if TYPE_CHECKING:
    import pandas as pd


class Recording(NamedTuple):
    """How the losses were recorded. Each is a number, a column's name, or None."""

    threshold: float | str | None
    limit: float | str | None


class Dating(NamedTuple):
    """The options of `by_period` that make a table of periods from dated events."""

    date: Any
    amount: Any
    covariates: TableSource | None
    covariate_date: str | None
    start: Any
    end: Any
    event: str | None
    inflation: Inflation
    prices: int | None


def recorded(
    table: pd.DataFrame, inside: np.ndarray, amount: str, recording: Recording, notes: list[str]
) -> Losses:
    """The losses in the rows `inside` that reach their threshold. A note on the others joins the `notes`."""
    losses, below = losses_by_cell(table, inside, amount, None, *recording)["all"]
    if below and not len(losses):
        raise InputError(f"is above all {below:,} losses. Give it in the unit of {amount!r}.", "threshold")
    if below:
        notes.append(f"Left out for being below the threshold: {below:,} of {below + len(losses):,} losses.")
    return losses


def dated_losses(
    events: pd.DataFrame, period: str, dating: Dating, recording: Recording | None, notes: list[str]
) -> tuple[pd.DataFrame, Losses]:
    """The table of periods, and the losses, whose `rows` are those of their periods in that table.

    Without a `recording` the losses will be summed, so an amount of 0 can count as one.
    """
    options = {
        name: getattr(dating, name) for name in ("amount", "date", "start", "end", "event", "inflation")
    }
    terms = {} if recording is None else recording._asdict()
    table, terms, _ = ledger(events, terms=terms, prices=dating.prices, **options)
    window = window_of(table, dating.date, period, dating.start, dating.end)
    if recording is None:
        amounts = checked_amounts(table[window.inside], find_column(table, dating.amount, "amount"))
        losses = Losses(amounts, 0 * amounts, amounts < 0, np.flatnonzero(window.inside))
    else:
        losses = recorded(table, window.inside, dating.amount, Recording(**terms), notes)
    dates = dating.covariate_date, dating.date
    frame = period_table(window, losses.rows, losses.amounts, dating.covariates, dates)
    return frame, dataclasses.replace(losses, rows=window.when[losses.rows] - window.last + len(frame) - 1)


def with_losses(data: RegressionData, losses: Losses, dated: bool) -> RegressionData:
    """The data with each loss in a row: its own row of the table, or if `dated` a new one after them all."""
    size, rows, owner = len(data.exposure), losses.rows, None
    fitted = losses.where(data.severity.weights[rows] > 0)
    if not len(fitted):
        raise InputError("no row has a loss, so there is nothing to fit.", "severity")
    # A row without a loss of its own has a threshold too, above which its expected total is found.
    thresholds = np.full(size, _latest_threshold(fitted, dated))
    thresholds[rows] = losses.thresholds
    if dated:
        owner, rows = np.r_[np.arange(size), rows], size + np.arange(len(rows))
        data, thresholds = taken(data, owner), np.r_[thresholds, losses.thresholds]
        data.count[rows] = 1
        if data.frequency is not None:
            data.frequency.weights[rows] = 0
    totals, censored = np.zeros(len(thresholds)), np.zeros(len(thresholds), bool)
    totals[rows], censored[rows] = losses.amounts, losses.censored
    # Without a threshold, a Pareto's likelihood is greatest with its scale at the smallest loss.
    location = fitted.floor or (fitted.amounts.min() if data.severity.family == "pareto" else 0.0)
    return data._replaced(
        total=totals,
        threshold=thresholds,
        location=np.full(len(totals), location),
        censored=censored if censored.any() else None,
        owner=owner,
    )


def _latest_threshold(losses: Losses, dated: bool) -> float:
    """The usual threshold: in the last period with losses, or in a table without dates."""
    latest = losses.thresholds[losses.rows == losses.rows.max()] if dated else losses.thresholds
    return float(np.quantile(latest, 0.5, method="lower"))


def as_recorded(data: RegressionData, part: RegressionPart) -> tuple[RegressionPart, list[str]]:
    """The severity with the threshold that its forecasts use, and a warning if the losses had others."""
    losses, dated = single_losses(data), data.owner is not None
    periods = dataclasses.replace(losses, rows=data.owner[losses.rows]) if dated else losses
    threshold, location = _latest_threshold(periods, dated), float(data.location[0])
    part = part._replaced(
        threshold=np.float64(threshold) if threshold else None,
        location=np.float64(location) if part.family in ANCHORED and location != threshold else None,
        censored=int(losses.censored.sum()) or None,
    )
    if data.frequency is None or np.ptp(losses.thresholds) == 0:
        return part, []
    highest = losses.thresholds.max()
    return part, [
        f"The thresholds run from {losses.floor:,.6g} to {highest:,.6g}, and the counts are of the losses "
        f"recorded above each. Forecasts take the {'latest' if dated else 'median'}, {threshold:,.6g}, so "
        f"their counts are biased. Give {as_typed('threshold', f'{highest:.12g}')}, or add a term to the "
        "frequency that follows the threshold."
    ]
