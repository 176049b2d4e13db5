"""`regress`: from a table and formulas to a fitted regression."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.design import Design, learn_design
from jaxrisk.estimation.regression.diagnostics import (
    boundary_estimates,
    groups_without_losses,
    undecided_counts,
)
from jaxrisk.estimation.regression.estimate import estimate
from jaxrisk.estimation.regression.families import COUNT_FAMILIES, LIKELIHOODS, LOSS_FAMILIES
from jaxrisk.estimation.regression.formula import Formula, lags_of, parse_formula, reach
from jaxrisk.estimation.regression.likelihood import Side
from jaxrisk.estimation.regression.links import LinkLike, checked_link
from jaxrisk.estimation.regression.maximum_likelihood import MAX_STEPS
from jaxrisk.estimation.regression.observations import (
    Column,
    observed_rows,
    read_observations,
    require_time_order,
)
from jaxrisk.estimation.regression.result import Regression, RowLabels
from jaxrisk.notices import Kind, Notice, issues_notices, pass_on
from jaxrisk.tables import TableSource, place, read_table
from jaxrisk.tables.periods import MONTHS

if TYPE_CHECKING:
    import pandas as pd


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
        family: `gamma`, `inverse_gaussian` or `lognormal`.
        likelihood: `exact` for the true law of a sum, or `offset` to scale only the mean by the count.
        count_link, link: A name, or a monotone JAX function from the mean to the linear predictor.
        period: What one row is, `month`, `quarter` or `year`. It labels the result.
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
    formulas = {name: _within(name, parse_formula, text) for name, text in texts.items()}
    likelihood, count = _settle(formulas, _one_of(likelihood, LIKELIHOODS, "likelihood"), count, exposure)
    period = period if period is None else _one_of(period, MONTHS, "period")
    frame = read_table(table)
    if any(map(reach, formulas.values())):
        require_time_order(frame)
    data, designs, notes = _prepare(frame, texts, formulas, laws, likelihood, count, exposure)
    fit = Regression(
        **estimate(data, designs, optimizer, max_steps),
        likelihood=likelihood,
        exposure=exposure,
        period=period,
        last_period=str(frame["period"].iloc[-1]) if "period" in frame.columns else None,
        index=RowLabels(frame.index),
    )
    if fit.frequency is None:
        return fit._replaced(notes=tuple(notes))
    lasting = list(undecided_counts(fit.data, fit.parameters, fit.log_likelihood))
    warned = [*groups_without_losses(fit.frequency), *lasting]
    pass_on(Notice(Kind.PREDICTION, text) for text in warned)
    return fit._replaced(
        notes=(*warned, *boundary_estimates(fit.frequency), *notes),
        _warnings=tuple(Notice(Kind.PREDICTION, text) for text in lasting),
    )


def _one_of(name: Any, choices: Iterable[str], option: str) -> str:
    spelt = str(name).lower().replace("-", "_")
    if spelt not in choices:
        raise InputError(f"cannot be {name!r:.60}. {suggest(name, choices)}", option)
    return spelt


def _within(option: str, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(str(error), option) from None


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


def _prepare(
    frame: pd.DataFrame,
    texts: dict[str, str],
    formulas: dict[str, Formula],
    laws: dict[str, tuple[str, LinkLike]],
    likelihood: str,
    count: str | None,
    exposure: str | None,
) -> tuple[RegressionData, dict[str, Design], list[str]]:
    """The data, the designs, and a note on each row that is left out."""
    observed, notes, used = observed_rows(frame), [], {}
    reaches = {name: reach(formula) for name, formula in formulas.items()}
    for name in formulas:
        depth = max(reaches.values()) if likelihood == "compound" else reaches[name]
        used[name] = observed & (np.arange(len(frame)) >= depth)
        if not used[name].any():
            raise InputError(f"too few rows ({len(frame):,}){f' for a lag of {depth}' * bool(depth)}.", name)
        if early := int(np.sum(observed & ~used[name])):
            notes.append(f"The {name} leaves out the first {_rows(early)}, where a lag has no value.")
    total = formulas["severity"].response if "severity" in formulas else None
    counts, totals, exposures = read_observations(
        frame,
        Column(count, "frequency" if "frequency" in used else "count", np.any([*used.values()], 0))
        if count
        else None,
        Column(total, "severity", used["severity"]) if total else None,
        Column(exposure, "exposure", used["frequency"]) if exposure is not None else None,
    )
    if (idle := exposures == 0).any():
        where = place(frame, int(idle.argmax()))
        notes.append(f"Left out for an exposure of 0: {_rows(idle.sum())}; the first is {where}.")
        used = {name: rows & ~idle for name, rows in used.items()}
    if totals is not None and counts is None and likelihood != "compound":
        for at in np.flatnonzero(used["severity"] & (totals == 0))[:1]:
            reason = f"{total} is 0, but with no counts each row is one loss. Name the counts' column."
            raise InputError(reason, place(frame, at))
        counts = 1.0 * used["severity"]
        notes.append("No counts were named, so each row is taken as one loss.")
        # The two are then the same, and a lognormal needs no convolution.
        likelihood = "offset"
    losses = np.asarray(totals if counts is None else counts) > 0
    designs, sides = {}, {}
    for name, text in texts.items():
        designs[name], rows = _within(name, learn_design, text, frame, used[name], losses)
        for taken in {"dispersion", "zero_probability", "Intercept"} & designs[name].parsed.factors.keys():
            raise InputError(f"{taken} is the name of a parameter. Write I({taken}) for the column.", name)
        sides[name] = Side(*laws[name], rows, 1.0 * used[name])
    return RegressionData(likelihood, exposures, count=counts, total=totals, **sides), designs, notes


def _rows(number: int) -> str:
    return f"{number:,} row{'s' * int(number != 1)}"
