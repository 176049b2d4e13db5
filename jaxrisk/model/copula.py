"""A Gaussian or t copula, which joins the totals of cells."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxrisk import limits
from jaxrisk.distributions.base import Parameter
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.cover import Cover, cell_names
from jaxrisk.model.names import dotted, inside
from jaxrisk.numerics.constraints import Constraint
from jaxrisk.numerics.correlations import largest_moves, nearest_matrix
from jaxrisk.numerics.pytree import Node, concrete, is_traced

FAMILIES = ("gaussian", "t")
_FORMS = ("correlation", "loadings", "correlations")
_CORRELATION = Constraint("a correlation, from -1 to 1", lower=-1, upper=1)
_CORRELATIONS = dataclasses.replace(_CORRELATION, is_list=True)
# A symmetric or a singular matrix may miss being so by this much, through round-off.
SLACK = 1e-9


class _Matrix:
    """The attribute `correlations`. Only the pairs are held, so that each is one parameter."""

    def __get__(self, copula: Any, owner: Any = None) -> Any:
        return None if copula is None or copula._pairs is None else matrix_of(copula._pairs)


class Copula(Node):
    """It joins the totals of cells, given the causes, and leaves each cell's own distribution as it is.

    Give one of `correlation`, `loadings` and `correlations`. The last two are in the order of `cells`.

    Attributes:
        family: "gaussian", or "t", which needs `degrees_of_freedom`.
        cells: Their names; by default all cells. Any others stay independent.
        correlation: One number for all pairs.
        loadings: A number for each cell. Each pair's correlation is the product of its two loadings.
        correlations: A full matrix. The total is then sampled, as it is under a negative `correlation`.
        seed: The random seed of the sample; by default 0.
    """

    constraints: ClassVar = {
        "degrees_of_freedom": Constraint("a finite number, 1 or more", lower=1),
        "correlation": _CORRELATION,
        "loadings": dataclasses.replace(_CORRELATIONS, wording="a loading, from -1 to 1"),
        "_pairs": _CORRELATIONS,
    }
    static_fields = ("family", "cells", "seed", "_draws")

    family: str = "gaussian"
    cells: Sequence[str] | None = None
    _: dataclasses.KW_ONLY
    degrees_of_freedom: Parameter = None
    correlation: Parameter = None
    loadings: Any = None
    correlations: Any = _Matrix()
    seed: int | None = None
    _pairs: Any = dataclasses.field(default=None, init=False)  # The matrix above its diagonal, by row.
    _draws: int | None = dataclasses.field(default=None, init=False)  # The engine sets it, if it samples.

    def __post_init__(self) -> None:
        super().__post_init__()
        held = vars(self)
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            reason = f"there is no copula {self.family!r:.60}. {suggest(self.family, FAMILIES)}"
            raise InputError(reason, "family")
        if self.family == "t" and self.degrees_of_freedom is None:
            raise InputError("is missing. The t copula needs a number, such as 4.", "degrees_of_freedom")
        if self.family != "t" and self.degrees_of_freedom is not None:
            raise InputError('is for the t copula. Leave it out, or set family = "t".', "degrees_of_freedom")
        if len(forms := [name for name in _FORMS if name in held]) != 1:
            state = f"cannot be given together with {forms[0]}" if forms else "is missing"
            raise InputError(f"{state}. Give one of {', '.join(_FORMS)}.", (forms or _FORMS[:1])[-1])
        if self.cells is not None:
            held["cells"] = cell_names(self.cells)
        if self.seed is not None and (type(self.seed) is not int or not 0 <= self.seed < 2**63):
            raise InputError(f"must be a whole number, 0 or more, but is {self.seed!r:.60}.", "seed")
        if isinstance(self.correlation, list | tuple):
            raise InputError("must be one number. Give a matrix as `correlations`.", "correlation")
        if "correlations" in held:
            held["_pairs"] = pairs_of(held.pop("correlations"), self.cells)
        for name in self.constraints.keys() & held.keys():
            held[name] = self.constraints[name].check(held[name], name)
        if (listed := self.cells or self.correlations) is not None:
            check_dependence(self, len(listed))

    def __repr__(self) -> str:
        if self._pairs is None or np.ndim(self._pairs) != 1:
            return super().__repr__()
        return repr(self._replaced(_pairs=None, correlations=self.correlations))

    def _labels(self, field: str) -> Any:
        """What the entries of a list are called in paths; None if the cells are not known yet."""
        if self.cells is None or field not in ("loadings", "_pairs"):
            return None
        return tuple(self.cells if field == "loadings" else itertools.combinations(self.cells, 2))


def matrix_of(pairs: Any) -> Any:
    """The correlation matrix that has these entries above its diagonal."""
    size = round((1 + (1 + 8 * len(pairs)) ** 0.5) / 2)
    places = np.zeros((size, size), int)
    places[np.triu_indices(size, 1)] = 1 + np.arange(len(pairs))
    return (jnp if is_traced(pairs) else np).append(1.0, pairs)[places + places.T]


def full_matrix(copula: Copula, size: int) -> np.ndarray:
    """The correlation of each pair of the copula's `size` cells, whichever way it was given."""
    if copula._pairs is not None:
        return matrix_of(copula._pairs)
    pairs = copula.correlation if copula.loadings is None else np.outer(copula.loadings, copula.loadings)
    return np.where(np.eye(size, dtype=bool), 1.0, pairs)


def members_of(copula: Copula | None, cells: Collection[str]) -> tuple[str, ...]:
    """The cells that a copula joins, in its own order."""
    return () if copula is None else tuple(copula.cells or cells)


def pairs_of(rows: Any, cells: Sequence[str] | None) -> Any:
    """The entries above the diagonal of a matrix that is square, symmetric and in range."""
    rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
    is_list = isinstance(rows, list | tuple) or np.ndim(rows) == 2
    if not is_list or not all(hasattr(row, "__len__") and len(row) == len(rows) > 1 for row in rows):
        raise InputError(
            f"must be a square matrix, such as [[1, 0.3], [0.3, 1]], but is {rows!r:.60}.", "correlations"
        )
    _check_size(len(rows), "correlations")
    names = cells if cells is not None and len(cells) == len(rows) else range(len(rows))
    rows = [_CORRELATIONS.check(row, dotted("correlations", n)) for n, row in zip(names, rows, strict=True)]
    matrix = (jnp if is_traced(rows) else np).stack(rows)
    if (known := concrete(matrix)) is not None:
        known = np.asarray(known)
        for at in np.flatnonzero(np.diag(known) < 1 - SLACK)[:1]:
            path = dotted("correlations", names[at], names[at])
            raise InputError(f"is on the diagonal, and so must be 1, but is {known[at, at]:.12g}.", path)
        for row, column in np.argwhere(abs(known - known.T) > SLACK)[:1]:
            raise InputError(
                f"is {known[row, column]:.12g}, but the entry across the diagonal is "
                f"{known[column, row]:.12g}. Make them equal.",
                dotted("correlations", names[row], names[column]),
            )
    return matrix[np.triu_indices(len(rows), 1)]


def _check_size(size: int, path: str) -> None:
    if size > limits.MATRIX_CELLS:
        raise InputError(
            f"joins {size:,} cells, and the limit is {limits.MATRIX_CELLS:,}. Use loadings, or a "
            "correlation of 0 or more.",
            path,
        )


def check_dependence(copula: Copula, size: int) -> None:
    """Refuse correlations that `size` cells cannot have. Of traced ones only the shape is checked."""
    if size < 2:
        raise InputError("a copula joins two cells or more. Add a cell, or remove the copula.", "cells")
    for name in ("loadings", "correlations"):
        if (given := getattr(copula, name)) is not None and len(given) != size:
            raise InputError(
                f"is for {len(given)} cells, but the copula has {size}. List them in `cells`.", name
            )
    if (known := concrete(copula)) is None:
        return
    if known.correlation is not None and known.correlation < 0:
        _check_size(size, "correlation")
        if known.correlation < -1 / (size - 1) - SLACK:
            raise InputError(
                f"is {known.correlation:.12g}, but {size} cells cannot all have a correlation below "
                f"{-1 / (size - 1):.6g}. Raise it.",
                "correlation",
            )
    if known._pairs is not None and (least := np.linalg.eigvalsh(known.correlations)[0]) < -SLACK:
        moves = described_moves(known.correlations, nearest_matrix(known.correlations), known.cells)
        raise InputError(
            f"is not positive semi-definite, so no cells can have it: its least eigenvalue is {least:.3g}. "
            f"In the nearest valid matrix, these entries move most: {moves}. To take that matrix, use "
            "`jaxrisk import correlations --nearest`, or in Python `import_correlations` with nearest=True.",
            "correlations",
        )


def described_moves(before: np.ndarray, after: np.ndarray, cells: Sequence[str] | None) -> str:
    """The three entries that differ most between two matrices, in words."""
    names = cells or [f"cell {number}" for number in range(len(before))]
    return "; ".join(
        f"{names[row]} with {names[column]}, from {before[row, column]:.3g} to {after[row, column]:.3g}"
        for row, column in largest_moves(before, after, 3)
    )


def bound_copula(copula: Any, cells: Mapping[str, Any], covers: Mapping[str, Cover]) -> Copula:
    """A portfolio's copula, checked against its cells. One with a list for each cell then names them."""
    if not isinstance(copula, Copula):
        raise InputError(f"must be a Copula, but is {copula!r:.60}.", "copula")
    members = members_of(copula, cells)
    with inside("copula"):
        for cell in (cell for cell in members if cell not in cells):
            raise InputError(f"there is no cell {cell!r}. {suggest(cell, cells)}", "cells")
        check_dependence(copula, len(members))
    for name, cover in covers.items():
        own = cover.cells or list(cells)
        for cell in (cell for cell in own if cover._is_aggregate and len(own) > 1 and cell in members):
            raise InputError(
                f"has aggregate terms over several cells, so {cell!r} has no net total of its own for the "
                "copula to join. Give each cell its own cover, or leave these cells out of `copula.cells`.",
                dotted("covers", name),
            )
    return copula if copula.correlation is not None else copula._replaced(cells=members)
