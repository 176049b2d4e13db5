"""Calibration to observed totals, by maximum likelihood with the causes and the counts summed out.

log L = sum over periods of  log P(total = x) where that is above 0, as at x = 0, and else log pdf(x)
"""

import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import at_points, for_totals, total_of
from jaxrisk.aggregation.aggregate import density_of
from jaxrisk.analysis.calibration import trust_region
from jaxrisk.analysis.calibration.statement_gaps import (
    CONTINUOUS_POINTS,
    SEARCH_RTOL,
    Subject,
    gaps_of,
    with_jacobian,
)
from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.analysis.coordinates import Coordinates
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Portfolio
from jaxrisk.notices import collected, pass_on
from jaxrisk.tables import find_column, numbers, place, read_table

_POINTS = (2048, 16384)  # The search takes the larger grid only if the smaller fails the check.
# Each grid serves the totals down to this share of its largest.
_SPAN = 1 / 16
# The step of the central differences that give the Hessian. Their error is its square.
_STEP = 1e-3
# The search's log-likelihood must be this near the checked one. A standard error is a change of 1 / 2.
_AGREEMENT = 1e-3
# A coordinate with a larger standard error is known only to a factor of over 20,000.
_WIDEST_ERROR = 10.0
_FEW_FOR_EACH = 10  # The usual rule of thumb for the observations that each parameter needs.


def read_totals(source: Any, amount: str | None) -> tuple[np.ndarray, Callable[[int], str]]:
    """The totals of a table or a list, and a function that says where one stands."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        frame = read_table(source)
        if amount is None:
            raise InputError("is missing. Name the column that holds the totals.", "amount")
        return numbers(frame, find_column(frame, amount, "amount")), lambda at: place(frame, at)
    values = np.asarray(source)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"must be a table or a list of finite numbers, but is {source!r:.60}.", "totals")
    return values.astype(float), "totals[{}]".format


def to_totals(
    coordinates: Coordinates, subject: Subject, totals: np.ndarray, where: Callable[[int], str], rtol: float
) -> tuple[np.ndarray, np.ndarray, list[str], dict[str, Any]]:
    """The position, the scores there, the warnings, and the fields of the result, with the `covariance`."""
    if len(totals) <= coordinates.size:
        raise InputError(
            f"has {len(totals)} totals for {coordinates.size} parameters. Give more, or choose fewer.",
            "totals",
        )
    subject.source(coordinates.portfolio)  # Impossible states are refused here, where they are not traced.
    position, data = np.zeros(coordinates.size), (totals, _anchors(totals))
    for points in _POINTS:

        def visit(position: np.ndarray, points: int = points) -> trust_region.Point:
            found = with_jacobian(_terms, (subject, points), coordinates, position, data)
            terms, scores = map(np.asarray, found)
            return trust_region.Point(position, terms, scores, -float(terms.sum()), -scores.sum(axis=0))

        point = visit(position)
        if not position.any():
            before = -point.cost if point.is_finite else np.nan
        if not point.is_finite:
            point = visit(_near_the_totals(coordinates, subject, totals))
            _check_start(point, totals, where)
        point, settled = trust_region.descend(visit, lambda at: _hessian(visit, at), point, lambda _: 1e-10)
        position = point.position
        with collected() as notices:
            value = _checked(coordinates.model(*coordinates.at(position)), subject, totals, rtol)
        if abs(value + point.cost) <= _AGREEMENT:
            break
    else:
        raise NumericalError(
            f"the log-likelihood is {-point.cost:.6g} in the search, but {value:.6g} on a checked grid. "
            "Some total lies very far in a tail, or at a corner of the density. Check the extreme totals."
        )
    pass_on(notices)
    covariance, warnings = _covariance(coordinates, point, _hessian(visit, point))
    if not settled or (covariance is not None and point.gradient @ covariance @ point.gradient > 1e-3):
        raise NumericalError(
            "the search for the highest likelihood did not converge. It may lie where no grid resolves "
            "a total, or have no bound. Choose fewer parameters, or start nearer."
        )
    if covariance is not None and len(totals) < _FEW_FOR_EACH * coordinates.size:
        warnings.append(
            f"with only {len(totals)} totals, the standard errors are rough, and may be too small."
        )
    fields = {"totals": len(totals), "log_likelihood": value, "original_log_likelihood": before}
    return position, point.jacobian, warnings, fields | {"covariance": covariance}


def _anchors(totals: np.ndarray) -> np.ndarray:
    """The totals for which grids are made."""
    anchors = [totals.max()]
    for total in np.sort(totals[totals > 0])[::-1]:
        if total < _SPAN * anchors[-1]:
            anchors.append(total)
    return np.array(anchors)


def _terms(setting: tuple[Subject, int], portfolio: Portfolio, data: tuple[Array, Array]) -> Array:
    (subject, points), (totals, anchors) = setting, data
    source, valid = subject.source(portfolio)
    if total_of(source).cruder() is not None:  # The second try cuts the intervals anew.
        is_first = points == _POINTS[0]
        source, points = (total_of(source), CONTINUOUS_POINTS) if is_first else (source, _POINTS[0])
    scales = for_totals(source, "pdf", anchors, SEARCH_RTOL, points)
    mass, pdf = (at_points(kind, scales, totals).value for kind in ("mass", "pdf"))
    return jnp.where(valid, jnp.log(jnp.where(mass > 0, mass, pdf)), jnp.nan)


def _checked(portfolio: Portfolio, subject: Subject, totals: np.ndarray, rtol: float) -> float:
    total = density_of(*subject.source(portfolio), levels=[0.999], rtol=rtol)
    masses = np.asarray(total.mass(totals))
    smooth = totals[masses == 0]
    densities = np.asarray(total.pdf(smooth)) if len(smooth) else smooth
    with np.errstate(divide="ignore"):
        return float(np.log(masses[masses > 0]).sum() + np.log(densities).sum())


def _hessian(visit: Callable[[np.ndarray], trust_region.Point], point: trust_region.Point) -> np.ndarray:
    """Differences of the gradient use the one program, where second derivatives would compile another."""
    steps = _STEP * np.eye(len(point.position))
    rows = np.array([visit(point.position + h).gradient - visit(point.position - h).gradient for h in steps])
    if not np.isfinite(rows).all():
        return point.jacobian.T @ point.jacobian
    moves = np.abs(point.jacobian).max(axis=0) > trust_region.NO_EFFECT
    return (rows + rows.T) / (4 * _STEP) * np.outer(moves, moves)


def _near_the_totals(coordinates: Coordinates, subject: Subject, totals: np.ndarray) -> np.ndarray:
    """A position whose quantiles are near the lowest, the middle and the highest total above 0."""
    ordered, start = np.sort(totals), np.zeros(coordinates.size)
    ranks = np.flatnonzero(ordered > 0)
    if not len(ranks):
        return start
    statements = [
        Statement(
            total=ordered[rank],
            years=1 / (1 - (rank + 1) / (len(totals) + 1)),
            cell=subject.cell,
            given=dict(subject.given),
        )
        for rank in ranks[[0, len(ranks) // 2, -1]]
    ]
    return trust_region.best_fit(gaps_of(coordinates, statements, 1), start, coordinates.ranks).position


def _check_start(point: trust_region.Point, totals: np.ndarray, where: Callable[[int], str]) -> None:
    if not point.is_finite:
        at = int(np.argmin(np.isfinite(point.terms + point.jacobian.sum(axis=1))))
        raise InputError(
            f"{where(at)}: the model cannot give a total of {totals[at]:,.12g}, or makes it too unlikely to "
            "compute, and no values of the chosen parameters were found that do better. Check the total and "
            "its unit, start nearer, or free other parameters."
        )


def _covariance(
    coordinates: Coordinates, point: trust_region.Point, hessian: np.ndarray
) -> tuple[np.ndarray | None, list[str]]:
    """The inverse of the observed information, unless some direction has next to none."""
    curvatures, axes = np.linalg.eigh(hessian)
    idle = np.abs(np.vstack([point.jacobian, point.position])).max(axis=0) <= trust_region.NO_EFFECT
    flat = (curvatures < _WIDEST_ERROR**-2) & (np.linalg.norm(axes[~idle], axis=0) > 0.5)
    if not flat.any():
        kept = curvatures >= _WIDEST_ERROR**-2
        return (axes[:, kept] / curvatures[kept]) @ axes[:, kept].T * np.outer(~idle, ~idle), []
    loose = np.linalg.norm((coordinates.directions() * ~idle) @ axes[:, flat], axis=1) > 0.1
    return None, [
        f"the totals do not determine {', '.join(np.array(coordinates.paths)[loose])}: other values fit as "
        "well, or the best lies at an end of the range. So there are no standard errors. Free fewer."
    ]
