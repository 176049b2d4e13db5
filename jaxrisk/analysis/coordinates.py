"""Chosen parameters of a model, by path, as numbers that a search may move without constraints."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.analysis.effects import comparable_steps
from jaxrisk.errors import InputError, suggest
from jaxrisk.model import Portfolio
from jaxrisk.model.walk import Slot, slots
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.pytree import Node, is_traced

# Terms of recording or of a contract, which nobody means by "the severity's parameters".
_STRUCTURAL = ("lower", "upper", "location", "threshold", "shift", "deductible", "limit", "values")


class Coordinates(Node):
    """The parameters that may move: single `numbers`, and `rows` of probabilities, padded with zeros.

    A *position* is 0 at the model's own values. Its entries are changes in the log of a positive number,
    in the log-odds of a probability, or in a number without a unit, such as mu. Any other number moves by
    sinh(entry) times its size. In a row, the entries that were not chosen stay in proportion.

    Attributes:
        paths: Of the numbers, then of every entry of the rows.
        places: Of each number, its leaf of the model and its entry there, if that is a list.
        leaves: Of each row, its leaf and its length.
        basis: By row and entry, the change in the logit for each of the rows' coordinates.
    """

    portfolio: Portfolio
    numbers: Any
    rows: Any
    basis: Any
    paths: tuple[str, ...]
    kinds: tuple[str, ...]
    places: tuple[tuple[int, int | None], ...]
    leaves: tuple[tuple[int, int], ...]

    static_fields = ("paths", "kinds", "places", "leaves")

    @classmethod
    def of(cls, portfolio: Portfolio, paths: Iterable[str]) -> Self:
        """The coordinates of these exact paths."""
        chosen, found = set(paths), slots(portfolio)
        singles, rows = [], []
        for leaf, slot in enumerate(found):
            picked, values = np.array([path in chosen for path in slot.paths]), np.atleast_1d(slot.value)
            for at in np.flatnonzero(picked).tolist():
                _check_inside(slot, values, at)
                if not slot.constraint.sums_to_one:
                    place = leaf, at if slot.constraint.is_list else None
                    singles.append((slot.paths[at], _kind(slot), place, values[at]))
            if slot.constraint.sums_to_one and picked.any():
                rows.append((leaf, values / values.sum(), _contrasts(picked, values > 0)))
        matrix = np.zeros((len(rows), max((len(row) for _, row, _ in rows), default=1)))
        basis, used = np.zeros((*matrix.shape, sum(block.shape[1] for *_, block in rows))), 0
        for number, (_, row, block) in enumerate(rows):
            matrix[number, : len(row)] = row
            basis[number, : len(row), used : used + block.shape[1]] = block
            used += block.shape[1]
        names, kinds, places, numbers = zip(*singles, strict=True) if singles else ((),) * 4
        return cls.unchecked(
            portfolio=portfolio,
            numbers=np.array(numbers, float),
            rows=matrix,
            basis=basis,
            paths=(*names, *(path for leaf, *_ in rows for path in found[leaf].paths)),
            kinds=kinds,
            places=places,
            leaves=tuple((leaf, len(row)) for leaf, row, _ in rows),
        )

    @property
    def size(self) -> int:
        """The length of a position."""
        return len(self.kinds) + self.basis.shape[-1]

    @property
    def ranks(self) -> np.ndarray:
        """For each coordinate: 2 if it is a probability's, else 1 if it is a frequency's, else 0."""
        pairs = zip(self.kinds, self.paths, strict=False)
        singles = [2 if kind == "odds" else int(".frequency." in path) for kind, path in pairs]
        return np.array(singles + [2] * self.basis.shape[-1])

    def at(self, position: Any) -> tuple[Any, Any]:
        """The numbers and the rows at a position, which may be traced."""
        xp: Any = jnp if is_traced((self, position)) else np
        moves = zip(self.kinds, self.numbers, position[: len(self.kinds)], strict=True)
        numbers = xp.array([_moved(xp, *move) for move in moves])
        logits = self.basis @ position[len(self.kinds) :]
        weights = self.rows * xp.exp(logits - logits.real.max(axis=1, keepdims=True))
        return numbers, weights / weights.sum(axis=1, keepdims=True)

    def model(self, numbers: Any, rows: Any) -> Portfolio:
        """The portfolio with these values, unchecked. It keeps its covariance."""
        xp: Any = jnp if is_traced((self, numbers, rows)) else np
        leaves, structure = jax.tree.flatten(self.portfolio)
        for (leaf, entry), value in zip(self.places, numbers, strict=True):
            old = leaves[leaf]
            leaves[leaf] = value if entry is None else xp.where(np.arange(len(old)) == entry, value, old)
        for (leaf, length), row in zip(self.leaves, rows, strict=True):
            leaves[leaf] = xp.array(row[:length])
        return jax.tree.unflatten(structure, leaves)._replaced(covariance=self.portfolio.covariance)

    def by_path(self, numbers: Any, rows: Any) -> OrderedDict[str, float]:
        """Plain values by their paths."""
        entries = [
            entry for (_, length), row in zip(self.leaves, rows, strict=True) for entry in row[:length]
        ]
        return OrderedDict(zip(self.paths, map(float, [*numbers, *entries]), strict=True))

    def slopes(self, position: np.ndarray) -> np.ndarray:
        """The derivative of each of `paths` in each coordinate. A complex step is exact to round-off."""
        columns = [self.at(position + 1e-30j * axis) for axis in np.eye(self.size)]
        return 1e30 * np.array([list(self.by_path(*map(np.imag, c)).values()) for c in columns]).T

    def directions(self) -> np.ndarray:
        """For each of `paths`, the unit vector along which it alone moves; 0 if it cannot."""
        slopes = self.slopes(np.zeros(self.size))
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)


def expand(portfolio: Portfolio, names: Iterable[str]) -> list[str]:
    """The paths that these names stand for: each is a path, or the beginning of several."""
    entries = [
        (path, slot.field not in _STRUCTURAL and _is_inside(slot, np.atleast_1d(slot.value), at))
        for slot in slots(portfolio)
        for at, path in enumerate(slot.paths)
    ]
    chosen = set()
    for name in names:
        found = [path for path, free in entries if path == name or (free and path.startswith(f"{name}."))]
        if not found:
            remedy = suggest(name, (path for path, _ in entries))
            raise InputError(
                f"{name!r} names no parameter of the model that can move. {remedy}", "parameters"
            )
        chosen.update(found)
    return [path for path, _ in entries if path in chosen]


def logits_of(rows: np.ndarray) -> np.ndarray:
    """The logits of rows. An impossible state has one that no step can lift."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(rows), LOG_ZERO)


def _is_inside(slot: Slot, values: np.ndarray, at: int) -> bool:
    if slot.constraint.sums_to_one:
        return bool(values[at] > 0 and np.count_nonzero(values) > 1)
    return bool(slot.constraint.lower < values[at] < slot.constraint.upper)


def _check_inside(slot: Slot, values: np.ndarray, at: int) -> None:
    if not _is_inside(slot, values, at):
        raise InputError(
            f"is {values[at]:g}, an end of its range, from which no search can move it. "
            "Start it a little way in.",
            slot.paths[at],
        )


def _kind(slot: Slot) -> str:
    if slot.constraint.lower == 0:
        return "odds" if slot.constraint.upper == 1 else "log"
    return "plain" if comparable_steps(slot, np.zeros(1))[0] > 0 else "sized"


def _moved(xp: Any, kind: str, start: Array, change: Array) -> Array:
    if kind == "log":
        return start * xp.exp(change)
    if kind == "odds":
        return start / (start + (1 - start) * xp.exp(-change))
    return start + (change if kind == "plain" else xp.where(start == 0, 1, abs(start)) * xp.sinh(change))


def _contrasts(picked: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Helmert's contrasts among the picked entries and the rest, scaled so that two give the log-odds."""
    groups = np.eye(len(picked))[:, picked]
    if (possible & ~picked).any():
        groups = np.column_stack([groups, possible & ~picked])
    sizes, members = np.arange(1, groups.shape[1]), np.arange(groups.shape[1])[:, None]
    return groups @ (((members < sizes) - sizes * (members == sizes)) / np.sqrt(2 * sizes * (sizes + 1)))
