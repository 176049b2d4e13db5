"""Counts under the identity link whose best fit has a rate of 0 in some rows, the edge of its range.

A falling barrier finds those rows. The fit is then made again among the coefficients that keep their rate 0.
"""

import numpy as np

from jaxrisk.estimation.regression.likelihood import RegressionArrays
from jaxrisk.estimation.regression.maximum_likelihood import Solution
from jaxrisk.estimation.regression.newton_fit import newton_fit

_BARRIERS = np.logspace(-1, -7, 7)
# A rate on the edge falls with the barrier, so tenfold, and any other settles.
_FALLING = 0.5


def edge_fit(data: RegressionArrays, start: np.ndarray, held: np.ndarray, max_steps: int) -> Solution | None:
    """The optimum on the edge, or None if there is none. The covariance takes the edge as known."""
    from scipy.linalg import block_diag, null_space

    side, path = data.frequency, [start]
    width = side.rows.shape[1]
    for barrier in _BARRIERS:
        if (found := newton_fit(data, path[-1], held, max_steps, barrier)) is None:
            return None
        path.append(np.asarray(found.optimum.position))
    before, rates = (side.rows @ position[:width] for position in path[-2:])
    on_edge = (side.weights > 0) & (data.count == 0) & (rates < _FALLING * before)
    if not on_edge.any():
        return None
    norms = np.linalg.norm(side.rows, axis=0)
    fixed = np.vstack([np.unique(side.rows[on_edge], axis=0) / norms, np.eye(width)[held[:width]]])
    free = null_space(np.linalg.qr(fixed, mode="r"), rcond=1e-10)
    free = np.where(np.abs(free) < 1e-13, 0, free) / norms[:, None]
    basis = block_diag(free, np.eye(len(start) - width))
    inner = data._replaced(frequency=side._replaced(rows=side.rows @ free, weights=side.weights * ~on_edge))
    still_held = np.r_[np.zeros(free.shape[1], bool), held[width:]]
    if (found := newton_fit(inner, np.linalg.lstsq(basis, path[-1])[0], still_held, max_steps)) is None:
        return None
    position, rows = basis @ found.optimum.position, side.rows[on_edge]
    # Round-off must not leave a rate below 0, so the estimate moves that far towards the start.
    shortfall = 1e-15 * np.abs(rows) @ np.abs(position[:width]) - rows @ position[:width]
    position[:width] += np.max(shortfall / (rows @ start[:width]), initial=0) * (start - position)[:width]
    covariances = (basis @ matrix @ basis.T for matrix in (found.covariance, found.robust_covariance))
    return Solution(found.optimum._replace(position=position), *covariances)
