"""A random total, as the function from the Laplace transforms of its severities to its own transform T(s)."""

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from jaxrisk.aggregation.network.elimination_plan import elimination_plan
from jaxrisk.aggregation.network.mixtures import Mixtures, weighted
from jaxrisk.distributions.base import Severity
from jaxrisk.numerics.kernels import rowwise, rowwise_pull_back
from jaxrisk.numerics.pytree import Node, batch_size
from jaxrisk.numerics.stages import Array, by_segment, joined, staged


class Total(Node):
    """A random total, which is all that the Fourier inversion knows of a model.

    `severities` holds a batch for each family, and `Mixtures` for the mixtures. The severities of all these
    groups, in order, are the *rows* of every array that describes them, and the arguments s at which a
    transform is taken are its *columns*. Some rows may stand for `blocks`.
    """

    if TYPE_CHECKING:  # A field of some subclasses and a property of others.

        def __getattr__(self, name: str) -> Any: ...

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        """log E[exp(-s total)] for each column, from log E[exp(-s loss)] by row and column.

        Probabilities of causes below a column's `floor` count as that floor.
        """
        raise NotImplementedError

    def slopes(self, logs: Array) -> Array:
        """The derivative of `log_transform` in each row, by column."""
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

    def unblocked(self) -> Self:
        """The total in which the members of its blocks are plain cells, which helps to choose a grid."""
        raise NotImplementedError

    @property
    def is_sampled(self) -> bool:
        """Whether a block is."""
        return any(block.draws for block in self.blocks)

    @property
    def rows(self) -> int:
        """The number of severities."""
        return sum(map(group_size, self.severities))

    @property
    def component_count(self) -> int:
        """The same, with a mixture counted as its components."""
        return sum(
            len(group.rows) if isinstance(group, Mixtures) else batch_size(group) for group in self.severities
        )

    def components(self) -> Iterator[tuple[Severity, Array, Array]]:
        """Each batch of one family, with the rows that its members are part of and their shares of those."""
        first = 0
        for group in self.severities:
            if isinstance(group, Mixtures):
                yield from ((batch, first + rows, weights) for batch, rows, weights in group.components())
            else:
                yield group, first + np.arange(group_size(group)), np.ones(group_size(group))
            first += group_size(group)

    def by_row(self, expectation: Callable[[Severity], Array]) -> Array:
        """An expectation under each severity, from the function that gives it for the members of a batch."""

        def of_group(group: Severity | Mixtures) -> Array:
            if not isinstance(group, Mixtures):
                return expectation(group)
            terms = [weighted(weights, expectation(batch)) for batch, _, weights in group.components()]
            return by_segment("sum", joined(terms), group.rows, group.count)

        return joined(list(map(of_group, self.severities)))

    def expected_counts(self) -> Array:
        """The expected number of losses of each row: the transform's slope where all logs are 0."""
        return self._remembered("counts", lambda: self.slopes(np.zeros((self.rows, 1)))[:, 0])


def group_size(group: Node) -> int:
    """The number of rows in a batch or in `Mixtures`."""
    return group.count if isinstance(group, Mixtures) else batch_size(group)


class Outline(NamedTuple):
    """What each member of a batch of severities says of itself without a grid. See `Severity`."""

    knots: Array | None
    atoms: tuple[Array, Array] | None
    mean: Array
    variance: Array


def outline(batch: Severity) -> Outline:
    """The outline of a batch of one family."""
    return batch._remembered("outline", lambda: rowwise(_outline, (), (batch,), size=1024))


def outline_pull_back(batch: Severity, **slopes: Any) -> Severity:
    """The slopes in a batch, from those in some fields of its outline."""
    whole = jax.tree.map(np.zeros_like, outline(batch))._replace(**slopes)
    return rowwise_pull_back(_without_variance, (), (batch,), whole[:3], size=1024)[0]


def _without_variance(severity: Severity) -> tuple[Any, ...]:
    return severity._grid_knots(), severity._atoms(), severity.mean


@jax.jit
def _outline(severity: Severity) -> Outline:
    return Outline(severity._grid_knots(), severity._atoms(), severity.mean, severity.variance)


class _Joined(Total):
    parts: tuple[Total, ...]

    @property
    def severities(self) -> tuple[Severity, ...]:
        return tuple(batch for part in self.parts for batch in part.severities)

    @property
    def blocks(self) -> tuple[Any, ...]:
        firsts = itertools.accumulate((part.rows for part in self.parts), initial=0)
        pairs = zip(self.parts, firsts, strict=False)
        return tuple(
            block._replaced(rows=block.rows + first) for part, first in pairs for block in part.blocks
        )

    def unblocked(self) -> Self:
        return self._replaced(parts=tuple(part.unblocked() for part in self.parts))

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        return max(part.widest_table() for part in self.parts)

    def active_rows(self) -> Array:
        return joined([part.active_rows() for part in self.parts])

    def cruder(self) -> Self | None:
        if all(part.cruder() is None for part in self.parts):
            return None
        return self._replaced(parts=tuple(part.cruder() or part for part in self.parts))

    def trimmed(self, tail: Array) -> Self:
        return self._replaced(parts=tuple(part.trimmed(tail / len(self.parts)) for part in self.parts))

    def unbounded_moments(self) -> Array:
        return joined([part.unbounded_moments()[None] for part in self.parts]).any(axis=0)

    def _with_own_rows(self, logs: Array) -> Iterator[tuple[Total, Array]]:
        first = 0
        for part in self.parts:
            yield part, logs[first : (first := first + part.rows)]

    def _part_transforms(self, logs: Array, floor: Array | None) -> Array:
        return joined([part.log_transform(own, floor)[None] for part, own in self._with_own_rows(logs)])


class Sum(_Joined):
    """The sum of independent totals."""

    @staged()
    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self._part_transforms(logs, floor).sum(axis=0)

    @staged()
    def slopes(self, logs: Array) -> Array:
        return joined([part.slopes(own) for part, own in self._with_own_rows(logs)])


class Choice(_Joined):
    """One of several totals, chosen with the probabilities `weights`, as if by a cause."""

    weights: Array

    @staged()
    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        plan = elimination_plan(((0,),), ((0,),), (len(self.parts),))
        return plan.log_sum(self.weights / self.weights.sum(), self._part_transforms(logs, floor), floor)

    @staged()
    def slopes(self, logs: Array) -> Array:
        plan = elimination_plan(((0,),), ((0,),), (len(self.parts),))
        shares = plan.backward(self.weights / self.weights.sum(), self._part_transforms(logs, None)).logs
        pairs = zip(shares, self._with_own_rows(logs), strict=True)
        return joined([share * part.slopes(own) for share, (part, own) in pairs])
