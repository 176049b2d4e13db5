"""The valid correlation matrix that is nearest to an expert's."""

import numpy as np

_ROUNDS, _SETTLED = 500, 1e-9


def nearest_matrix(matrix: np.ndarray) -> np.ndarray:
    """That with the least sum of squared changes, by Higham's alternating projections."""
    found, correction = matrix, np.zeros_like(matrix)
    for _ in range(_ROUNDS):
        spreads, axes = np.linalg.eigh(shifted := found - correction)
        valid = axes * np.maximum(spreads, 0) @ axes.T
        correction, found = valid - shifted, np.where(np.eye(len(matrix)) > 0, 1, valid)
        if abs(np.diag(valid) - 1).max() < _SETTLED:
            break
    # Scaling gives it a diagonal of 1 and keeps it valid, however far the projections have come.
    scales = np.sqrt(np.diag(valid))
    valid = valid / np.outer(scales, scales)
    return np.where(np.eye(len(matrix)) > 0, 1, (valid + valid.T) / 2).clip(-1, 1)


def largest_moves(before: np.ndarray, after: np.ndarray, count: int) -> list[tuple[int, int]]:
    """The rows and columns of the entries above the diagonal that differ most, if they differ visibly."""
    rows, columns = np.triu_indices(len(before), 1)
    gaps = abs(after - before)[rows, columns]
    order = np.argsort(-gaps.round(9), kind="stable")[:count]
    return [(int(rows[at]), int(columns[at])) for at in order if gaps[at] > 1e-9]
