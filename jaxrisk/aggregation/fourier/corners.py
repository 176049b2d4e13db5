"""Figures at a corner of the total, such as a policy limit, by extrapolation from below.

Just above a limit lie all the years with one capped loss and some small ones, more densely than any grid
resolves. The filter smears them to both sides. Below the limit the distribution is smooth, so it is read
clear of the smear and extrapolated, and the exact atom at the limit is added.
"""

import math
from typing import Any

import numpy as np

from jaxrisk.aggregation.fourier.atoms import atoms_of, common_span
from jaxrisk.aggregation.fourier.inversion import Inversion
from jaxrisk.aggregation.fourier.risk_measures import Figure, at_points
from jaxrisk.aggregation.network.transform import Total, outline
from jaxrisk.distributions import Severity
from jaxrisk.numerics.kernels import rowwise

# In steps. At this distance the wider of the two filters has fallen to round-off.
_CLEAR = 80
_POINTS = 4  # More would multiply the noise by more than they gain.
_MOST_ATOMS = 63  # A total of more atoms than this has no corner to speak of.
# Amounts that differ by less than this, in proportion, are the same but for round-off.
_SAME = 1e-13


def _weights(points: int) -> np.ndarray:
    """Of the values 1, 2, 3... spacings away, in the polynomial through them."""
    return np.array([(-1.0) ** (k + 1) * math.comb(points, k) for k in range(1, _POINTS + 1)])


def from_below(total: Total, inversions: Inversion, kind: str, x: float) -> Figure | None:
    """The cdf, survival or stop-loss at x, from one grid. None unless x is at a corner or just below one."""
    spacing = _CLEAR * float(inversions.step[0])
    if kind not in ("cdf", "survival", "stop_loss") or np.any(inversions.grid.has_gains):
        return None
    if (places := _places_of_one_loss(total, x, spacing)) is None:
        return None
    below = at_points(kind, inversions, x - spacing * np.arange(1, _POINTS + 1))
    values, weights = np.asarray(below.value), _weights(_POINTS)
    value = weights @ values
    error = np.abs(weights) @ np.asarray(below.absolute_error) + abs(value - _weights(_POINTS - 1) @ values)
    error += _hidden(total, places, spacing, x) * (spacing if kind == "stop_loss" else 1)
    if kind != "stop_loss":
        mass = at_points("mass", inversions, np.full(_POINTS, x))
        value += float(mass.value[0]) * (1 if kind == "cdf" else -1)
        error += float(mass.absolute_error[0]) if atoms_of(total) is not None else 0.0
    return Figure(value, error / value, error) if value > 0 else None


def _places_of_one_loss(total: Total, x: float, spacing: float) -> np.ndarray | None:
    """What one loss must add to each number of atoms to reach x. None if x is not at or just below a corner.

    A corner is a knot of a severity, moved by any number of atoms.
    """
    reach, places = (_POINTS + 1) * spacing, np.array([x])
    if (atoms := atoms_of(total)) is not None and np.any(atoms):
        if not (span := float(common_span(atoms))) > max(2 * reach, x / _MOST_ATOMS):
            return None
        places = x - span * np.arange(int((x + spacing) / span) + 1)
    if np.any((places > _SAME * x) & (places < reach)):  # Atoms alone make a corner just below x.
        return None
    found = (outline(batch).knots for batch, _, _ in total.components())
    gaps = (
        np.concatenate([[0.0], *(np.ravel(knots) for knots in found if knots is not None)])[:, None] - places
    )
    return places if np.any((gaps >= -_SAME * x) & (gaps < spacing)) else None


def _hidden(total: Total, places: np.ndarray, spacing: float, x: float) -> float:
    """The probability that extrapolation misses, where a severity has a kink or a peak just below a place."""
    offsets = np.append(_SAME * x, spacing * np.arange(1, _POINTS + 1))
    amounts = np.resize(places, _MOST_ATOMS + 1)[:, None] - offsets  # One shape, and so one program.

    def missed(batch: Severity) -> np.ndarray:
        cdf = np.asarray(rowwise(_cdf, (), (batch,), amounts, size=amounts.size))[:, : len(places)]
        return np.abs(cdf[..., 0] - cdf[..., 1:] @ _weights(_POINTS)).sum(axis=1)

    return float(np.asarray(total.expected_counts()) @ total.by_row(missed))


def _cdf(severity: Severity, amounts: Any) -> Any:
    return severity.cdf(amounts)
