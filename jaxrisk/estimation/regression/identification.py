"""Whether the data decide every coefficient, and if not, which ones and why."""

from typing import Any

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.design import Design, too_few_rows
from jaxrisk.estimation.regression.links import LinkLike

# A column this near the span of the others is in it but for round-off.
_COLLINEAR = 1e-10
# Under these the mean tends to 0 as the predictor falls without end.
_OPEN_BELOW = ("log", "logit", "probit", "cloglog")


def check_severity(design: Design, rows: np.ndarray, average: np.ndarray) -> None:
    """Refuse a design that the rows with losses, and their average losses, cannot decide."""
    for at in np.flatnonzero(~rows.any(axis=0))[:1]:
        raise InputError(
            f"there is no loss {group(design, at)}, so {design.names[at]} has no finite estimate. "
            "Merge that group with another, or leave the term out of this formula."
        )
    if len(rows) <= rows.shape[1]:
        raise InputError(too_few_rows(design, len(rows), "rows with losses"))
    _check_rank(design.names, rows)
    if np.ptp(average) <= 1e-12 * average.max():
        raise InputError(f"the average loss is {average[0]:.12g} in every row, so there is no spread to fit.")


def lost_columns(design: Design, link: LinkLike, rows: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """The frequency's coefficients whose estimate is minus infinity. Any other lack of one is refused."""
    if len(rows) < rows.shape[1]:
        raise InputError(too_few_rows(design, len(rows), "rows"))
    lost = np.zeros(rows.shape[1], bool)
    if _plainly_independent(rows[losses]):
        return lost
    _check_rank(design.names, rows)
    if link in ("identity", "sqrt"):  # These reach a mean of 0 at a finite predictor.
        return lost
    if link in _OPEN_BELOW:
        lost = ~rows[losses].any(axis=0) & (rows >= 0).all(axis=0)
    kept = ~rows[:, lost].any(axis=1)
    names = tuple(name for name, gone in zip(design.names, lost, strict=True) if not gone)
    _check_rank(names, rows[kept][:, ~lost], " outside the groups without losses")
    _check_separation(names, rows[kept][:, ~lost], losses[kept])
    return lost


def group(design: Design, column: int) -> str:
    """The rows in which a column is not 0, in words."""
    conditions = [
        f"{name} is {design.levels[name][k]}" if name in design.levels else f"{name} is not 0"
        for name, k in design.columns[column][2]
    ]
    return "where " + " and ".join(conditions)


def _scaled(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=0)
    return rows / np.where(norms > 0, norms, 1)


def _plainly_independent(rows: np.ndarray) -> bool:
    """A quick test, by the normal equations, that nearly every design passes."""
    scaled = _scaled(rows)
    return bool(np.linalg.eigvalsh(scaled.T @ scaled)[0] > 1e-10)


def _check_rank(names: tuple[str, ...], rows: np.ndarray, where: str = "") -> None:
    if _plainly_independent(rows):
        return
    root: Any = np.linalg.qr(np.vstack([_scaled(rows), np.zeros((len(names), len(names)))]), mode="r")
    for at in np.flatnonzero(np.abs(np.diag(root)) < _COLLINEAR)[:1]:
        if not rows[:, at].any():
            raise InputError(
                f"{names[at]} is 0 in every row{where}, so it has no estimate. Leave its term out."
            )
        shares = np.linalg.solve(root[:at, :at], root[:at, at])
        others = _listed(names, np.abs(shares) > 1e-7)
        raise InputError(
            f"{names[at]} is collinear with {others}{where}, so their effects cannot be told apart. "
            "Leave one of them out."
        )


def _check_separation(names: tuple[str, ...], rows: np.ndarray, losses: np.ndarray) -> None:
    """Look for a direction that lowers the mean of some rows without losses, and changes no other."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    scaled = _scaled(rows)
    directions = null_space(np.linalg.qr(scaled[losses], mode="r"), rcond=_COLLINEAR)
    if not directions.size or losses.all():
        return
    change = np.unique((scaled[~losses] @ directions).round(13), axis=0) * np.sqrt(len(rows))
    best = linprog(
        change.sum(axis=0), np.vstack([change, -change]), np.repeat([0, 1], len(change)), bounds=(None, None)
    )
    if best.success and best.fun < -0.5:  # Any such direction can be stretched to reach -1.
        direction = np.abs(directions @ best.x)
        raise InputError(
            f"there is no finite estimate of {_listed(names, direction > 1e-6 * direction.max())}: they set "
            "apart rows that have no losses at all. Merge that group with another, or leave a term out."
        )


def _listed(names: tuple[str, ...], chosen: np.ndarray) -> str:
    found = [names[at] for at in np.flatnonzero(chosen)]
    return ", ".join(found[:8]) + (f" and {len(found) - 8} more" if found[8:] else "")
