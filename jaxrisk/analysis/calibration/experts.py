"""Calibration to experts' statements, by least squares in the gaps log(model's figure / stated figure)."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrisk.analysis.calibration import trust_region
from jaxrisk.analysis.calibration.results import Outcome
from jaxrisk.analysis.calibration.statement_gaps import checked_figure, gaps_of
from jaxrisk.analysis.calibration.statements import Statement, periods_a_year
from jaxrisk.analysis.coordinates import Coordinates
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.notices import collected
from jaxrisk.numerics.logspace import LOG_ZERO

_CORRECTIONS = 3  # The grid's error hardly moves with the parameters, so one correction is usually enough.
# A figure and the search's own differ by the grid's error, which is at most this.
_LARGEST_OFFSET = 2e-2


def to_statements(
    coordinates: Coordinates, statements: Sequence[Statement], rtol: float
) -> tuple[np.ndarray, np.ndarray, list[str], dict[str, Any]]:
    """The position, the Jacobians at the start and there, the warnings, and the fields of the result."""
    periods, offsets = periods_a_year(coordinates.portfolio), np.zeros(len(statements))
    stated = np.array([statement._stated for statement in statements])
    rough = gaps_of(coordinates, statements, periods)

    def evaluate(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps, jacobian = rough(position)
        return gaps + offsets, jacobian

    def checked(position: np.ndarray, quiet: bool) -> np.ndarray:
        model = coordinates.model(*coordinates.at(position))
        with collected() if quiet else contextlib.nullcontext():  # Only the final figures deserve a warning.
            return np.array([checked_figure(model, statement, periods, rtol) for statement in statements]).T

    before = checked(np.zeros(coordinates.size), quiet=True)[0]
    first = trust_region.squares(evaluate, np.zeros(coordinates.size))
    _check_start(first, statements, before)
    point = trust_region.best_fit(evaluate, first.position, coordinates.ranks)
    for _ in range(_CORRECTIONS):
        point, settled = trust_region.least_squares(evaluate, point)
        point, is_nearest = trust_region.toward_start(evaluate, point)
        with np.errstate(divide="ignore", invalid="ignore"):
            drift = np.log(checked(point.position, quiet=True)[0] / stated) - point.terms
        drift = np.where(np.abs(drift) < _LARGEST_OFFSET, drift, 0)
        if np.abs(drift).max() <= rtol / 4:
            break
        # The search's grid cannot grow, so it aims off by what a checked one shows its error to be.
        offsets = offsets + drift
        point = trust_region.squares(evaluate, point.position)

    figures, errors = checked(point.position, quiet=False)
    misses = figures / stated - 1
    met = np.abs(misses) <= np.maximum(rtol, errors)
    columns = (x.tolist() for x in (before, figures, misses, errors, met))
    outcomes = tuple(Outcome(*row) for row in zip(statements, *columns, strict=True))
    jacobians = np.vstack([first.jacobian, point.jacobian])
    moving = np.sum(np.abs(jacobians).max(axis=0) > trust_region.NO_EFFECT)
    fixed = max(len(trust_region.independent(jacobian)) for jacobian in (first.jacobian, point.jacobian))
    warnings = list(_miss_warnings(coordinates, outcomes, first, point, settled))
    if not is_nearest and not warnings:
        warnings.append(
            "the search for the solution nearest to the start did not settle, so one may be nearer."
        )
    fields = {"statements": outcomes, "met": bool(met.all()), "undetermined": int(moving - fixed)}
    return point.position, jacobians, warnings, fields


def _check_start(point: trust_region.Point, statements: Sequence[Statement], figures: np.ndarray) -> None:
    for statement, figure, gap in zip(statements, figures, point.terms, strict=True):
        if math.isinf(figure) and not abs(gap) < -LOG_ZERO / 2:
            cause = "no such loss can occur" if statement._kind == "loss" else "it is infinite"
            raise InputError(
                f"the search cannot begin, for the {statement}: in the model as it is, {cause}. "
                "Start from parameters nearer to the statement."
            )
    if not point.is_finite:
        raise NumericalError(
            "the search cannot begin: its grid gives no figure or no derivative for the model as it is. "
            "Start from other parameters, or give shorter return periods."
        )


def _miss_warnings(
    coordinates: Coordinates,
    outcomes: Sequence[Outcome],
    first: trust_region.Point,
    last: trust_region.Point,
    settled: bool,
) -> Iterator[str]:
    missed = [at for at, outcome in enumerate(outcomes) if not outcome.met]
    if not missed:
        return
    lines = []
    for at in missed:
        outcome, slopes = outcomes[at], [first.jacobian[at], last.jacobian[at]]
        is_unmoved = np.abs(slopes).max() <= trust_region.NO_EFFECT
        lines.append(
            f"{outcome.statement}: {outcome.figure:,.6g} for the stated {outcome.statement._stated:,.12g} "
            f"({100 * outcome.miss:+.3g}%{'; no chosen parameter moves it' * bool(is_unmoved)})"
        )
    cause = (
        "They conflict, or are out of reach of these parameters" if settled else "The search did not settle"
    )
    yield (
        f"{len(missed)} of {len(outcomes)} statements not met. {'; '.join(lines)}. {cause}. "
        "This is the closest fit found: free other parameters, or revise the statements."
    )
    directions = coordinates.directions()
    is_far = np.abs(directions @ last.position) > 5
    spent = is_far & (np.abs(last.jacobian @ directions.T).max(axis=0) < 1e-3)
    if spent.any():
        yield f"ran toward an end of the range: {', '.join(np.array(coordinates.paths)[spent])}."
