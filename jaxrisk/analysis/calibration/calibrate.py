"""`calibrate`: from statements or observed totals to a model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.aggregation import check_rtol
from jaxrisk.analysis.calibration.experts import to_statements
from jaxrisk.analysis.calibration.likelihood import read_totals, to_totals
from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.analysis.calibration.statement_gaps import Subject
from jaxrisk.analysis.calibration.statements import Statement, check_cell, checked
from jaxrisk.analysis.calibration.trust_region import NO_EFFECT
from jaxrisk.analysis.coordinates import Coordinates, expand
from jaxrisk.errors import InputError
from jaxrisk.model import Model, as_portfolio, check_model, check_states
from jaxrisk.model.covariance import Covariance
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.model.names import check_names
from jaxrisk.model.walk import slots
from jaxrisk.notices import Kind, issues_notices, notify, pass_on
from jaxrisk.numerics.pytree import eager, is_traced


@issues_notices
def calibrate(
    model: Model,
    parameters: str | Sequence[str],
    statements: Statement | Sequence[Statement] | None = None,
    *,
    totals: Any = None,
    amount: str | None = None,
    cell: str | None = None,
    given: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
) -> Calibration:
    """Fit the chosen parameters to experts' statements, or to observed totals by maximum likelihood.

    Where several solutions meet the statements, it takes that nearest to the model. Where none does, it
    takes the least sum of squared log misses, sets `met` to False, and warns.

    Args:
        model: A cell or a portfolio, whose values are the start.
        parameters: Paths. The beginning of a path, such as `cells.fraud.severity`, stands for all under it.
        statements: What the model should give.
        totals: In place of statements: a table or a list, with the total of each of the model's periods.
        amount: The column of the totals.
        cell: The cell that the totals are of, and the statements that name none; by default all together.
        given: Likewise, states of causes that are known. The others are unobserved.
        rtol: How closely to meet the statements, and the relative error to aim for in the final figures.
    """
    portfolio, rtol = as_portfolio(model), check_rtol(rtol)
    if is_traced((portfolio, totals)) or eager(()) is None:
        raise InputError(
            "calibrate chooses its steps from plain numbers. Call it outside JAX transformations."
        )
    check_model(portfolio)
    names = check_names([parameters] if isinstance(parameters, str) else parameters, "parameters")
    if not names:
        raise InputError("is empty. Name a parameter by its path, as sensitivity lists them.", "parameters")
    if (statements is None) == (totals is None):
        raise InputError("give either statements or observed totals to calibrate to, and not both.")
    if totals is None and amount is not None:
        raise InputError("names the column of the totals, but there are none. Leave it out.", "amount")
    cell, given = check_cell(portfolio, cell, "cell"), check_states(portfolio, given, "given")
    paths = expand(portfolio, names)
    coordinates = Coordinates.of(portfolio, paths)
    if totals is None:
        found = to_statements(coordinates, checked(statements, portfolio, cell, given), rtol)
    else:
        subject = Subject(cell, tuple(given.items()), 1)
        found = to_totals(coordinates, subject, *read_totals(totals, amount), rtol)
    position, jacobian, warnings, fields = found

    idle = _without_effect(coordinates, paths, position, jacobian)
    what = "the statements" if totals is None else "the likelihood"
    if len(idle) == len(paths):
        raise InputError(
            f"a small change in {', '.join(idle)} has no effect on {what}. Choose others.", "parameters"
        )
    if idle:
        warnings.append(f"no effect on {what}, and so left as they were: {', '.join(idle)}.")
    values, covariance = coordinates.at(position), None
    if totals is not None:
        estimated = [path for path in paths if path not in idle]
        covariance, fields["standard_errors"] = _by_path(
            coordinates, estimated, position, fields.pop("covariance")
        )
        if portfolio.period != "year":
            warnings.append(f"each total was taken as that of one {portfolio.period}, the model's period.")
    if portfolio.covariance is not None:
        warnings.append("the model's earlier covariance is dropped, since it was that of other estimates.")
    moved = coordinates.model(*values)
    pass_on(fit_warnings(portfolio))
    for warning in warnings:
        notify(Kind.FIT, warning)
    return Calibration(
        model=dataclasses.replace(moved, covariance=covariance),
        parameters=coordinates.by_path(*values),
        original_parameters=coordinates.by_path(coordinates.numbers, coordinates.rows),
        without_effect=tuple(idle),
        warnings=tuple(warnings),
        **fields,
    )


def _without_effect(
    coordinates: Coordinates, paths: list[str], position: np.ndarray, jacobian: np.ndarray
) -> list[str]:
    effects = np.abs(np.vstack([jacobian, position]) @ coordinates.directions().T).max(axis=0)
    return [
        p for p, effect in zip(coordinates.paths, effects, strict=True) if p in paths and effect <= NO_EFFECT
    ]


def _by_path(
    coordinates: Coordinates, paths: list[str], position: np.ndarray, matrix: np.ndarray | None
) -> tuple[Covariance | None, dict[str, float]]:
    """The covariance of the estimates, and the standard error of all that moved, from the position's."""
    if matrix is None:
        return None, {}
    slopes = coordinates.slopes(position)
    whole = slopes @ matrix @ slopes.T
    errors = {path: float(v**0.5) for path, v in zip(coordinates.paths, np.diag(whole), strict=True) if v > 0}
    # Of a row that was chosen whole, the largest entry takes the remainder, as in `with_parameters`.
    for slot in slots(coordinates.model(*coordinates.at(position))):
        if slot.constraint.sums_to_one and all(
            p in paths or not v for p, v in zip(slot.paths, slot.value, strict=True)
        ):
            paths = [path for path in paths if path != slot.paths[np.argmax(slot.value)]]
    kept = [coordinates.paths.index(path) for path in paths]
    return Covariance(paths, whole[np.ix_(kept, kept)]), errors
