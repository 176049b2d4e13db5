"""A total's density and exceedance probabilities, at enough points to draw them."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxrisk.aggregation import WORST_ERROR, Density, check_level, total_of
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.notices import Kind, collected, notify

# No eye sees more, and every further digit costs grids.
DRAWING_RTOL = 1e-4
POINTS = 241
# A body that is this much smaller than the far tail is a spike on a linear axis.
_WIDEST_LINEAR = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """Plain arrays, in which a point that could not be resolved is NaN.

    Attributes:
        edges: Of bins, which are of equal width on a log scale if `logarithmic`.
        masses: The probability of each bin. Unlike the pdf, it shows atoms too.
        totals: Positive totals, and in `exceedance` the probability of more than each.
        no_loss: The probability of a total of 0, which is in no bin; 0 in a model with gains.
    """

    level: float
    value_at_risk: float
    expected_shortfall: float
    mean: float
    no_loss: float
    logarithmic: bool
    edges: np.ndarray
    masses: np.ndarray
    totals: np.ndarray
    exceedance: np.ndarray


def curves(total: Density, level: float = 0.999) -> Curves:
    """The curves from the body of the total to well beyond its value at risk at `level`."""
    if not isinstance(total, Density):
        raise InputError(f"must be a result of `aggregate`, but is {total!r:.60}.", "density")
    total, level = total._replaced(_rtol=max(total._rtol, DRAWING_RTOL)), check_level(level)
    value, shortfall = float(total.value_at_risk(level)), float(total.expected_shortfall(level))
    if total_of(total._source).blocks:  # Each further grid then takes up to a second.
        total = total._replaced(_rtol=WORST_ERROR)
    # As many points as the curves have, so that one compiled program serves both.
    with collected():
        positive = float(np.nan_to_num(np.asarray(total.survival(np.zeros(2 * POINTS)))[0], nan=1.0))
    lowest = _quantile(total, 0.001, 0.0)
    if positive <= 1e-9:
        raise InputError("the total loss is never above 0, so there is no curve to draw.")
    tail = min(1 - level, positive / 10)
    top = max(value, _quantile(total, 1 - tail, value))
    far = _quantile(total, 1 - tail / 30, 3 * top)
    if not top > 0:
        raise NumericalError("no quantile of the total above 0 could be resolved, so no curve can be drawn.")
    median = _quantile(total, 1 - positive / 2, top / 10)
    small = _quantile(total, 1 - 0.99 * positive, median / 10)
    small = min(max(small, median / 1000, top / 1e9), 0.999 * top)
    right = max(
        top + 0.1 * (top - lowest), shortfall + 0.08 * (shortfall - lowest) if shortfall < 2 * top else top
    )
    logarithmic = lowest >= 0 and top > _WIDEST_LINEAR * median
    if logarithmic:
        edges = np.geomspace(small / 2, max(far, right), POINTS)
    else:
        left = lowest - 0.1 * (right - lowest)
        edges = np.linspace(left if lowest < 0 else max(left, 0.0), right, POINTS)
    totals = np.geomspace(small, max(far, 1.001 * top), POINTS)
    survival = _survival(total, np.concatenate([edges, totals]))
    return Curves(
        level=level,
        value_at_risk=value,
        expected_shortfall=shortfall,
        mean=float(total.mean),
        no_loss=max(1 - positive, 0.0) if lowest >= 0 else 0.0,
        logarithmic=logarithmic,
        edges=edges,
        masses=np.maximum(-np.diff(survival[:POINTS]), 0),
        totals=totals,
        exceedance=survival[POINTS:],
    )


def _quantile(total: Density, level: float, otherwise: float) -> float:
    """One that only sets the range of an axis, so that its error does not matter."""
    with contextlib.suppress(NumericalError, InputError), collected():
        return float(total.value_at_risk(level))
    return otherwise


def _survival(total: Density, x: np.ndarray) -> Any:
    # A point is either good to 1%, which a line's width covers, or NaN.
    with collected():
        survival = np.asarray(total.survival(x))
    if missing := int(np.isnan(survival).sum()):
        message = f"{missing} of {len(x)} points of the curves cannot be resolved, and are left as gaps."
        notify(Kind.ACCURACY, message)
    return survival
