"""From a raw gradient to derivatives that an analyst can read and compare."""

import numpy as np

from jaxrisk.model.walk import Slot
from jaxrisk.numerics.links import LINKS

STEP = 0.01  # Effects are quoted for a rise of 1%, as elasticities are.

# Unbounded parameters that are not amounts. 1% of mu would depend on the currency unit, and 1% of a
# tail shape near 0 would hide it.
_STEPPED_BY_ADDITION = ("mu", "shape", "g")


def row_derivatives(row: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The derivative in each probability when the rest of its row makes room in proportion.

        d_i = g_i - sum over j != i of share_j g_j,    share_j = p_j / sum over k != i of p_k

    Shares are equal where the rest is all 0. Unlike g_i / (1 - p_i), this holds at p_i = 1.
    """
    if len(row) == 1:
        return np.zeros(1)
    rest = _sum_of_others(row)
    weighted = _sum_of_others(row * np.where(row > 0, gradient, 0)) / np.where(rest > 0, rest, 1)
    others = np.where(rest > 0, weighted, _sum_of_others(gradient) / (len(row) - 1))
    # The computation divides a row by its sum, and with it the gradient.
    return (gradient - others) * row.sum()


def comparable_steps(slot: Slot, values: np.ndarray) -> np.ndarray:
    """A small rise in each parameter that means the same in every currency unit.

    It is 1% of a probability's odds, 0.01 in mu, in a generalized Pareto shape, in a correlation or in a
    loading, and otherwise 1% of the parameter's size.
    An intercept rises by 0.01 where its predictor has no unit. For a slope, 1% of its size also means the
    same in every unit of its cause.
    """
    if (slot.constraint.lower, slot.constraint.upper) == (0, 1) and slot.keys[0] != "covers":
        return STEP * values * (1 - values)
    if _has_no_unit(slot):
        return np.full_like(values, STEP)
    return STEP * np.abs(values)


def _has_no_unit(slot: Slot) -> bool:
    if slot.keys[0] == "copula":
        return slot.field != "degrees_of_freedom"
    if slot.field == "intercept":
        link = slot.drives.value.link
        return LINKS[link].unit_free or (link == "identity" and _has_no_unit(slot.drives))
    return slot.field in _STEPPED_BY_ADDITION and slot.constraint.lower < 0


def _sum_of_others(terms: np.ndarray) -> np.ndarray:
    # Subtracting a term from the total would lose the digits of a small rest beside a probability near 1.
    before = np.concatenate([[0.0], np.cumsum(terms[:-1])])
    after = np.concatenate([np.cumsum(terms[:0:-1])[::-1], [0.0]])
    return before + after
