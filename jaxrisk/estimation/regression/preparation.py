"""From a table, or from dated events, to the arrays and the designs of a regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.design import Design, learn_design
from jaxrisk.estimation.regression.diagnostics import OF_LOSSES
from jaxrisk.estimation.regression.families import EXTRAS, SUMMED_FAMILIES
from jaxrisk.estimation.regression.formula import Formula, reach
from jaxrisk.estimation.regression.likelihood import Side
from jaxrisk.estimation.regression.links import LinkLike
from jaxrisk.estimation.regression.loss_records import Dating, Recording, dated_losses, recorded, with_losses
from jaxrisk.estimation.regression.observations import (
    Column,
    observed_rows,
    read_observations,
    require_time_order,
    rows_with_lags,
)
from jaxrisk.estimation.severity.diagnostics import threshold_warnings
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.tables import find_column, place
from jaxrisk.tables.columns import first_column

if TYPE_CHECKING:
    import pandas as pd


class Request(NamedTuple):
    """What `regress` was asked to fit. The first three are by side, and a law is a family with its link."""

    texts: dict[str, str]
    formulas: dict[str, Formula]
    laws: dict[str, tuple[str, LinkLike]]
    likelihood: str
    counts: str | None
    exposure: str | None
    average: bool
    recording: Recording

    @property
    def total(self) -> str | None:
        """The column on the left of the severity's `~`."""
        return self.formulas["severity"].response if "severity" in self.formulas else None

    @property
    def needs_single_losses(self) -> str | None:
        """The option that totals will not do for, if there is one."""
        given = [name for name, value in self.recording._asdict().items() if value is not None]
        unsummed = self.total is not None and self.laws["severity"][0] not in SUMMED_FAMILIES
        return next(iter(given), "family" if unsummed else None)


class Prepared(NamedTuple):
    """The table that has a row for each fitted one, with a note on each row that is left out."""

    frame: pd.DataFrame
    data: RegressionData
    designs: dict[str, Design]
    notes: list[str]
    warnings: list[str]


def within(option: str, function: Any, *arguments: Any) -> Any:
    """The function's value. An error in the input names the option."""
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(str(error), option) from None


def from_table(frame: pd.DataFrame, request: Request) -> Prepared:
    """A table with a row for each period, group or loss."""
    if request.average and (request.counts is None or request.total is None):
        raise InputError(
            f"needs a severity, and the counts: give {as_typed('count')} or a frequency.", "average"
        )
    notes: list[str] = []
    used, data = _observations(frame, request, request.total, notes)
    option, losses = request.needs_single_losses, None
    if option is not None:
        if request.total is None or data.count is None or (data.count[used["severity"]] > 1).any():
            raise InputError(_not_single(request), option)
        _require_exact(request)
        rows = used["severity"] & (data.count > 0)
        losses = recorded(frame, rows, request.total, request.recording, notes)
        data.count[rows] = 0
        data.count[losses.rows] = 1
    designs, data = _with_designs(frame, request, used, data)
    if losses is not None:
        return Prepared(frame, with_losses(data, losses, dated=False), designs, notes, _abrupt(losses))
    single = request.total is not None and data.count is not None and data.count.max() == 1
    amounts = data.total[data.total > 0] if single else np.zeros(0)
    return Prepared(frame, data, designs, notes, _abrupt(Losses(amounts, 0 * amounts, amounts < 0, amounts)))


def from_events(events: pd.DataFrame, request: Request, period: str, dating: Dating) -> Prepared:
    """Dated events, which are counted by period. Their amounts are summed, unless they are needed singly."""
    if request.average:
        raise InputError("is for a table of counts and mean losses, but dated events are single.", "average")
    total, option = request.total, request.needs_single_losses
    amount = find_column(events, dating.amount, "amount")
    by_name = total is not None and total.casefold() != "total" and first_column(events, (total,)) == amount
    single = by_name or option is not None
    if single and total is not None:
        _require_exact(request)
        if not by_name and total.casefold() != "total":
            raise InputError(
                f"must have {amount!r} or `total` on the left of ~, but has {total!r}.", "severity"
            )
        total = "total"
    notes: list[str] = []
    frame, losses = dated_losses(events, period, dating, request.recording if single else None, notes)
    used, data = _observations(frame, request, total, notes)
    designs, data = _with_designs(frame, request, used, data)
    if total is None:
        return Prepared(frame, data, designs, notes, [])
    data = with_losses(data, losses, dated=True) if single else data
    return Prepared(frame, data, designs, notes, _abrupt(losses.where(losses.amounts > 0)))


def _require_exact(request: Request) -> None:
    if request.likelihood != "exact":
        raise InputError("must be exact for single losses, with the counts on the left of ~.", "likelihood")


def _not_single(request: Request) -> str:
    remedy = f"Give a severity for a table with a loss on each row, or events with {as_typed('date')}."
    if request.needs_single_losses == "family":
        family, others = request.laws["severity"][0], ", ".join(SUMMED_FAMILIES)
        return f"a sum of {family} losses has no known law. {remedy} Totals can have one of: {others}."
    return f"applies to each loss, so it cannot be fitted to counts or totals. {remedy}"


def _abrupt(losses: Losses) -> list[str]:
    floor = losses.floor if len(losses) else 0.0
    found = threshold_warnings(losses.amounts, floor, "losses", as_typed("threshold"))
    return [OF_LOSSES + text for text in found]


def _observations(
    frame: pd.DataFrame, request: Request, total: str | None, notes: list[str]
) -> tuple[dict[str, np.ndarray], RegressionData]:
    """The rows that each side uses, and the data without the sides."""
    formulas, likelihood, count, exposure = (
        request.formulas,
        request.likelihood,
        request.counts,
        request.exposure,
    )
    if depth := max(map(reach, formulas.values())):
        require_time_order(frame)
    observed, used = observed_rows(frame), {}
    lagged = {name: within(name, rows_with_lags, frame, formula) for name, formula in formulas.items()}
    for name in formulas:
        used[name] = observed & (np.all([*lagged.values()], 0) if likelihood == "compound" else lagged[name])
        if not used[name].any():
            raise InputError(f"too few rows ({len(frame):,}){f' for a lag of {depth}' * bool(depth)}.", name)
        if early := int(np.sum(observed & ~used[name])):
            first = _rows(early).removeprefix("1 ")
            notes.append(f"The {name} leaves out the first {first}, where a lag has no value.")
    counts, totals, exposures = read_observations(
        frame,
        Column(count, "frequency" if "frequency" in used else "count", np.any([*used.values()], 0))
        if count
        else None,
        Column(total, "severity", used["severity"]) if total else None,
        Column(exposure, "exposure", used["frequency"]) if exposure is not None else None,
        request.average,
    )
    if (idle := exposures == 0).any():
        where = place(frame, int(idle.argmax()))
        notes.append(f"Left out for an exposure of 0: {_rows(idle.sum())}; the first is {where}.")
        used = {name: rows & ~idle for name, rows in used.items()}
    if totals is not None and counts is None and likelihood != "compound":
        for at in np.flatnonzero(used["severity"] & (totals == 0) & (not request.recording.threshold))[:1]:
            reason = f"{total} is 0, but with no counts each row is one loss. Name the counts' column."
            raise InputError(reason, place(frame, at))
        counts = 1.0 * used["severity"]
        notes.append("No counts were named, so each row is taken as one loss.")
        # The two are then the same, and a lognormal needs no convolution.
        likelihood = "offset"
    return used, RegressionData(likelihood, exposures, count=counts, total=totals)


def _with_designs(
    frame: pd.DataFrame, request: Request, used: dict[str, np.ndarray], data: RegressionData
) -> tuple[dict[str, Design], RegressionData]:
    losses = np.asarray(data.total if data.count is None else data.count) > 0
    designs, sides = {}, {}
    for name, text in request.texts.items():
        designs[name], rows = within(name, learn_design, text, frame, used[name], losses)
        reserved = {"dispersion", "zero_probability", "Intercept", *EXTRAS[request.laws[name][0]]}
        for taken in reserved & designs[name].parsed.factors.keys():
            raise InputError(f"{taken} is the name of a parameter. Write I({taken}) for the column.", name)
        sides[name] = Side(*request.laws[name], rows, 1.0 * used[name])
    return designs, data._replaced(**sides)


def _rows(number: int) -> str:
    return f"{number:,} row{'s' * int(number != 1)}"
