"""An event loss table as one cell.

Events that each occur as a Poisson process add up to one such process, with the sum of their rates. Each of
its losses is that of an event that is chosen in proportion to its rate.
"""

import numpy as np

from jaxrisk.distributions import Discrete, GammaMixture, Mixture, Poisson, Severity
from jaxrisk.errors import InputError, as_typed
from jaxrisk.io.imports.into import Into, imported
from jaxrisk.io.imports.rows import RowFaults, names_return_periods, read_rows
from jaxrisk.model import Cell
from jaxrisk.model.imported import Imported
from jaxrisk.model.names import check_name
from jaxrisk.notices import Kind, issues_notices, notify
from jaxrisk.numerics.constraints import NON_NEGATIVE
from jaxrisk.tables import TableSource, Where, find_column
from jaxrisk.tables.columns import places

# Beyond this, nearly all of a gamma's losses are next to 0. It is likelier an sd, or a percentage.
_LARGEST_CV = 10.0
# Below this a gamma is its mean to more digits than a figure has.
_LEAST_CV = 1e-8
# An event that comes more often than this in a year is likelier to have been given a return period.
_LARGEST_USUAL_RATE = 10.0


@issues_notices
def import_events(
    table: TableSource,
    *,
    rate: str,
    amount: str,
    cv: float | str | None = None,
    cell: str = "events",
    where: Where = None,
    into: Into = None,
) -> Imported:
    """One cell from an event loss table, with a Poisson count for each event.

    Args:
        table: A file's name or a data frame, with a row for each event.
        rate: The column of the expected number of each event in a year.
        amount: The column of each event's loss, or with `cv` of its mean.
        cv: A number or a column. Each loss is then a gamma with this coefficient of variation, sd / mean.
        cell: The new cell's name.
        where: The rows to use, as in `{"peril": "wind"}`.
        into: A model, or the name of a model file, to add the cell to. No file is changed.
    """
    cell, frame = check_name(cell, "cell"), read_rows(table, where)
    rate, amount = find_column(frame, rate, "rate"), find_column(frame, amount, "amount")
    if rate == amount:
        raise InputError(f"is the same column as {as_typed('rate')}. Name that of the losses.", "amount")
    faults = RowFaults(frame)
    rates = faults.numbers(rate, "Give the expected number a year, such as 0.002.")
    amounts = faults.numbers(amount, "Give the event's loss, as a plain amount.")
    cvs = _variations(faults, cv)
    faults.refuse()
    if not (kept := (rates > 0) & (amounts > 0)).any():
        raise InputError("has no event whose rate and loss are both above 0. Check the columns.", "table")
    if not kept.all():
        notify(
            Kind.INPUT,
            f"An event whose rate or loss is 0 adds nothing, and was left out: {places(frame, ~kept)}.",
        )
    if (frequent := kept & (rates > (1 if names_return_periods(rate) else _LARGEST_USUAL_RATE))).any():
        notify(
            Kind.INPUT,
            f"An event comes up to {rates[kept].max():,.6g} times a year, on {places(frame, frequent)}. "
            f"If {rate!r} holds return periods in years, give their reciprocals.",
        )
    if len(frame.columns) > 2 + isinstance(cv, str) and (twice := frame.duplicated().to_numpy() & kept).any():
        notify(
            Kind.INPUT, f"A row that repeats an earlier one counts as one more event: {places(frame, twice)}."
        )
    rates, amounts, cvs = rates[kept], amounts[kept], cvs[kept]
    return imported(into, {cell: Cell(Poisson(rates.sum()), _severity(rates, amounts, cvs))}, {})


def _variations(faults: RowFaults, cv: float | str | None) -> np.ndarray:
    remedy = "Give the standard deviation over the mean, such as 0.5."
    if not isinstance(cv, str):
        if (value := float(NON_NEGATIVE.check(0 if cv is None else cv, "cv"))) > _LARGEST_CV:
            raise InputError(f"is {value:g}, and the limit is {_LARGEST_CV:g}. {remedy}", "cv")
        return np.full(len(faults.frame), value)
    column = find_column(faults.frame, cv, "cv")
    values = faults.numbers(column, remedy)
    for row in np.flatnonzero(values > _LARGEST_CV).tolist():
        faults.add(row, column, f"{values[row]:.12g} is above the limit of {_LARGEST_CV:g}. {remedy}")
    return values


def _severity(rates: np.ndarray, amounts: np.ndarray, cvs: np.ndarray) -> Severity:
    varies, parts = cvs > _LEAST_CV, list[Severity]()
    if not varies.all():
        parts.append(Discrete(amounts[~varies], rates[~varies] / rates[~varies].sum()))
    if varies.any():
        parts.append(GammaMixture(rates[varies] / rates[varies].sum(), amounts[varies], cvs[varies] ** -2))
    if len(parts) == 1:
        return parts[0]
    sums = np.array([rates[~varies].sum(), rates[varies].sum()])
    return Mixture(sums / sums.sum(), parts)
