"""A random total, as the function from the Laplace transforms of its severities to its own transform T(s)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.elimination import from_logs, from_probabilities, variable_elimination
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics.programs import map_stack, program
from jaxrisk.numerics.pytree import Node

T = TypeVar("T")


class Total(Node):
    """A random total, which is all that the Fourier inversion knows of a model.

    `severities` holds one batch for each family, so a program grows with the families, not the cells.
    The severities of all batches, in order, are the *rows* of every array that describes them, and
    the arguments s at which a transform is taken are its *columns*.
    """

    if TYPE_CHECKING:  # A field of some subclasses and a property of others.

        def __getattr__(self, name: str) -> Any: ...

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        """log E[exp(-s total)] for each column, from log E[exp(-s loss)] by row and column.

        Probabilities of causes below a column's `floor` count as that floor.
        """
        raise NotImplementedError

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        """The most entries that any table has in one column, and the causes of that table."""
        raise NotImplementedError

    def active_rows(self) -> Array:
        """Whether each severity counts toward the total."""
        raise NotImplementedError

    def cruder(self) -> Self | None:
        """The total with a cruder rule for its continuous causes, on the same rows; None if it has none."""
        raise NotImplementedError

    def trimmed(self, tail: Array) -> Self:
        """The total less the values of its continuous causes that are much rarer than `tail`."""
        raise NotImplementedError

    def unbounded_moments(self) -> Array:
        """Whether a continuous cause's far tail makes the mean, and the variance, infinite."""
        raise NotImplementedError

    @property
    def rows(self) -> int:
        """The number of severities."""
        return sum(map(batch_size, self.severities))

    def by_row(self, function: Callable[[Severity], T]) -> T:
        """The function of each severity, stacked."""
        parts = [map_stack(function, batch) for batch in self.severities]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)

    @program(work="light")
    def expected_counts(self) -> Array:
        """The expected number of losses of each row: the transform's slope where all logs are 0."""
        return jax.grad(lambda logs: self.log_transform(logs)[0])(jnp.zeros((self.rows, 1)))[:, 0]


def batch_size(batch: Node) -> int:
    """The number of distributions in a batch."""
    return len(jax.tree.leaves(batch)[0])


class _Joined(Total):
    parts: tuple[Total, ...]

    @property
    def severities(self) -> tuple[Severity, ...]:
        return tuple(batch for part in self.parts for batch in part.severities)

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        return max(part.widest_table() for part in self.parts)

    def active_rows(self) -> Array:
        return jnp.concatenate([part.active_rows() for part in self.parts])

    def cruder(self) -> Self | None:
        if all(part.cruder() is None for part in self.parts):
            return None
        return self._replaced(parts=tuple(part.cruder() or part for part in self.parts))

    def trimmed(self, tail: Array) -> Self:
        return self._replaced(parts=tuple(part.trimmed(tail / len(self.parts)) for part in self.parts))

    def unbounded_moments(self) -> Array:
        return jnp.stack([part.unbounded_moments() for part in self.parts]).any(axis=0)

    def _part_transforms(self, logs: Array, floor: Array | None) -> Array:
        pieces = jnp.split(logs, np.cumsum([part.rows for part in self.parts[:-1]], dtype=int))
        pairs = zip(self.parts, pieces, strict=True)
        return jnp.stack([part.log_transform(piece, floor) for part, piece in pairs])


class Sum(_Joined):
    """The sum of independent totals."""

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self._part_transforms(logs, floor).sum(axis=0)


class Choice(_Joined):
    """One of several totals, chosen with the probabilities `weights`."""

    weights: Array

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        weights = from_probabilities((0,), self.weights / self.weights.sum(), floor)
        parts = from_logs((0,), self._part_transforms(logs, floor))
        return variable_elimination([weights, parts], (len(self.parts),))
