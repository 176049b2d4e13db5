"""The covariance of a model's estimated parameters, by path."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxrisk import limits
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.estimation import Estimation
from jaxrisk.model.names import check_names
from jaxrisk.numerics.constraints import VALUES

# Correlations that miss symmetry, or a least eigenvalue of 0, by less than this differ by round-off.
_ROUND_OFF = 1e-7
# A value within this many standard errors of its estimate was rounded, not replaced.
_ROUNDING = 0.02
# The square of a larger standard error is too near overflow.
_LARGEST_ERROR = 1e153


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The sampling covariance of some of a model's parameters. It holds plain numbers, and is no pytree.

    Attributes:
        paths: The paths of the parameters, as `parameters` gives them.
        matrix: In the order of `paths`, and on the scale of the parameters themselves.
        estimates: The values that it is the covariance of. A portfolio fills in its own by default.
            Once one of its parameters differs from these, `capital` gives no interval, and says why.
        standard_errors: The roots of the diagonal.
        correlations: A parameter without variance has correlations of 0.
    """

    paths: Sequence[str]
    matrix: Any
    estimates: Any = None
    standard_errors: np.ndarray = dataclasses.field(init=False)
    correlations: np.ndarray = dataclasses.field(init=False)
    _estimation: Estimation = dataclasses.field(init=False, default_factory=Estimation)

    def __post_init__(self) -> None:
        paths = _paths(self.paths)
        matrix = _square(self.matrix, len(paths), "matrix")
        for at in np.flatnonzero(np.diag(matrix) < 0)[:1]:
            raise InputError(f"gives {paths[at]} a negative variance. Check its diagonal.", "matrix")
        errors = np.sqrt(np.diag(matrix))
        for at in np.flatnonzero((errors == 0) & (matrix.any(axis=0) | matrix.any(axis=1)))[:1]:
            raise InputError(f"gives {paths[at]} no variance, so its covariances must be 0 too.", "matrix")
        scales = np.where(errors > 0, errors, 1)
        correlations = matrix / scales / scales[:, None]
        np.fill_diagonal(correlations, 1)
        vars(self).update(
            paths=paths,
            matrix=(matrix + matrix.T) / 2,
            estimates=None if self.estimates is None else _row(self.estimates, len(paths), "estimates"),
            standard_errors=errors,
            correlations=_checked(correlations, paths, "matrix"),
        )

    @classmethod
    def _from_errors(cls, paths: Any, errors: Any, correlations: Any, estimates: Any) -> Self:
        """From what a model file holds, which is kept to the last digit."""
        paths = _paths(paths)
        errors = _row(errors, len(paths), "standard_errors")
        if (errors < 0).any():
            raise InputError(f"must be 0 or more, but one is {errors.min():.6g}.", "standard_errors")
        if errors.max() > _LARGEST_ERROR:
            raise InputError(
                f"has {errors.max():.6g}, whose square is no finite number. Check it.", "standard_errors"
            )
        table = np.eye(len(paths)) if correlations is None else correlations
        table = _square(table, len(paths), "correlations")
        if (np.diag(table) != 1).any():
            raise InputError("must have 1 all along its diagonal. Give correlations.", "correlations")
        table = _checked(table, paths, "correlations")
        return cls(paths, table * np.outer(errors, errors), estimates)._with(
            standard_errors=errors, correlations=table
        )

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def _key(self) -> list[Any]:
        return sorted(
            (block.paths, *(np.asarray(x).tolist() for x in (block.standard_errors, block.correlations)),
             None if block.estimates is None else block.estimates.tolist())
            for block in blocks(self)
        )  # fmt: skip

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Covariance):
            return NotImplemented
        return self._key() == other._key() and self._estimation == other._estimation

    def __hash__(self) -> int:
        return hash(frozenset(self.paths))

    def __repr__(self) -> str:
        return f"<Covariance of {', '.join(self.paths[:4])}{', ...' if len(self.paths) > 4 else ''}>"


def estimated(paths: Sequence[str], matrix: np.ndarray, estimation: Estimation) -> Covariance:
    """The covariance from a fit, whose round-off may have left it a little asymmetric."""
    return Covariance(paths, (matrix + matrix.T) / 2)._with(_estimation=estimation)


def joined(parts: Sequence[Covariance]) -> Covariance:
    """The covariance of independent sets of estimates. Either all have `estimates`, or none has."""
    from scipy.linalg import block_diag

    known = [part.estimates for part in parts if part.estimates is not None]
    return parts[0]._with(
        paths=_paths([path for part in parts for path in part.paths]),
        matrix=block_diag(*(part.matrix for part in parts)),
        estimates=np.concatenate(known) if len(known) == len(parts) else None,
        standard_errors=np.concatenate([part.standard_errors for part in parts]),
        correlations=block_diag(*(part.correlations for part in parts)),
        _estimation=functools.reduce(operator.or_, (part._estimation for part in parts)),
    )


def blocks(covariance: Covariance) -> list[Covariance]:
    """The smallest sets of estimates that are uncorrelated with all the others."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(covariance.correlations != 0, directed=False)
    return [_part(covariance, np.flatnonzero(labels == label)) for label in range(count)]


def without(covariance: Covariance | None, prefix: str) -> Covariance | None:
    """That of the paths which do not begin so; None if there are none."""
    if covariance is None:
        return None
    members = np.flatnonzero([not path.startswith(prefix) for path in covariance.paths])
    return _part(covariance, members) if len(members) else None


def _part(covariance: Covariance, members: np.ndarray) -> Covariance:
    return covariance._with(
        paths=tuple(covariance.paths[int(at)] for at in members),
        matrix=covariance.matrix[np.ix_(members, members)],
        estimates=None if covariance.estimates is None else covariance.estimates[members],
        standard_errors=covariance.standard_errors[members],
        correlations=covariance.correlations[np.ix_(members, members)],
    )


def bound(covariance: Any, values: Mapping[str, Any]) -> Covariance:
    """The covariance of a model that has these parameters, with its `estimates`."""
    if not isinstance(covariance, Covariance):
        raise InputError(f"must be a Covariance(paths, matrix), but is {covariance!r:.60}.")
    for path in covariance.paths:
        if path not in values:
            raise InputError(
                f"{path} is not a continuous parameter of the model. {suggest(path, values)} "
                "If it was renamed or removed, do the same in the covariance.",
                "paths",
            )
    if covariance.estimates is not None:
        return covariance
    return covariance._with(estimates=np.array([values[path] for path in covariance.paths], float))


def edited(covariance: Covariance, values: Mapping[str, Any]) -> list[str]:
    """The paths whose values are no longer the estimates that the covariance belongs to."""
    now = np.array([values.get(path, np.nan) for path in covariance.paths])
    same = np.abs(now - covariance.estimates) <= _ROUNDING * covariance.standard_errors
    return [covariance.paths[int(at)] for at in np.flatnonzero(~same & (covariance.standard_errors > 0))]


def _paths(names: Any) -> tuple[str, ...]:
    paths = check_names(names, "paths")
    if not paths:
        raise InputError("is empty. Name a parameter, such as cells.all.severity.sigma.", "paths")
    if len(paths) > limits.COVARIANCE_PATHS:
        raise InputError(
            f"there are {len(paths):,}, and the limit is {limits.COVARIANCE_PATHS:,}. "
            "Leave out the parameters that matter least, which are then taken as exact.",
            "paths",
        )
    return paths


def _row(values: Any, size: int, path: str) -> np.ndarray:
    row = np.asarray(VALUES.check(values, path))
    if len(row) != size:
        raise InputError(f"has {len(row)} entries for {size} paths. Give one for each.", path)
    return row


def _square(rows: Any, size: int, path: str) -> np.ndarray:
    if not (isinstance(rows, list | tuple) or getattr(rows, "ndim", 0) == 2) or len(rows) != size:
        raise InputError(f"must be {size} rows of {size} numbers, a row for each path.", path)
    return np.array([_row(row, size, path) for row in rows])


def _checked(correlations: np.ndarray, paths: Sequence[str], path: str) -> np.ndarray:
    for one, other in np.argwhere(np.abs(correlations) > 1 + _ROUND_OFF)[:1]:
        raise InputError(
            f"is not positive semi-definite: it gives {paths[one]} and {paths[other]} a correlation of "
            f"{correlations[one, other]:.6g}. One must be from -1 to 1.",
            path,
        )
    if np.count_nonzero(correlations) == len(paths):  # No correlations, and no need of cubic work.
        return correlations
    for one, other in np.argwhere(np.abs(correlations - correlations.T) > _ROUND_OFF)[:1]:
        raise InputError(
            f"must be symmetric, but its two entries for {paths[one]} and {paths[other]} differ.", path
        )
    correlations = (correlations + correlations.T) / 2
    values, axes = np.linalg.eigh(correlations)
    if values[0] < -_ROUND_OFF:
        worst = ", ".join(paths[at] for at in np.argsort(-np.abs(axes[:, 0]))[:2])
        raise InputError(
            "is not positive semi-definite: it gives some sum of the parameters a negative variance. "
            f"Check the correlations of {worst}, or give them more digits.",
            path,
        )
    return correlations
