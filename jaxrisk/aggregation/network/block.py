"""What the engine asks of a *block*: cells whose sum is not the sum of independent totals, given the causes.

In the network a block is one cell with exactly one loss, which has a row for each state of the members'
parents. That severity is a placeholder at 0, and whatever is read of its rows comes from the block.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.pytree import Node
from jaxrisk.numerics.stages import Array, library


class View(NamedTuple):
    """The arguments s of a transform on a grid with this step; or, without a step, s = 0 alone.

    With `on_grid`, the transform is that of the exact atoms alone, as in `atom_transforms`.
    """

    s: Array
    step: Array
    on_grid: Array | None = None
    movement: Any = 0.0


AT_ZERO = View(np.zeros(1, complex), None)


class MemberParts(NamedTuple):
    """By member, the parts of a transform that give the first two moments of a figure of it.

    The figure is its own, plus a share of one that is shared, in proportion to the `keys`.
    """

    first: Array
    second: Array | None
    keys: Array | None = None
    shared: Array | None = None
    shared_second: Array | None = None
    cross: Array | None = None


class BlockSlopes(NamedTuple):
    """By state, a figure's slopes in what a block gives the engine. Those that play no part are None."""

    mean: Array
    logs: Array = None
    atoms: Array = None
    moved: Array = None


class Block(Node):
    """The sum of the cells `members`, which fills the `rows` of its network.

    `cells` is a network of the members alone, without causes. By state and member, `places` gives its
    compound there. A block that is `crude` uses a cheaper rule, and the gap between the two is the error.
    """

    cells: Any
    places: Array
    rows: Array
    members: tuple[int, ...]
    crude: bool = False

    static_fields: ClassVar[tuple[str, ...]] = ("members", "crude")
    is_copula = False
    holds_causes = False  # Whether `cells` is the whole network, which then has only the block's one state.
    draws = 0  # Those of a block that is sampled.

    def cruder(self) -> Self:
        """The same with the cheaper rule. It shares all that is remembered, which no rule affects."""
        return self._sharing_memory(crude=True)

    def _sharing_memory(self, **fields: Any) -> Self:
        copy = self._replaced(**fields)
        vars(copy)["_memory"] = vars(self).setdefault("_memory", {})
        return copy

    def half(self) -> Self:
        """The same from half of its draws, if it has any."""
        return self

    def cover_blocks(self) -> tuple[Any, ...]:
        """Those of covers with aggregate terms that it is, or that it holds."""
        return (self,)

    def transform(self, view: View) -> Array:
        """E[exp(-s sum)] by state and column."""
        raise NotImplementedError

    def exact_share(self, view: View) -> Array:
        """By state, the probability of the exact atoms."""
        return self.transform(AT_ZERO._replace(on_grid=view.on_grid))[:, 0].real

    def replicates(self, view: View) -> tuple[Array, Array]:
        """If it is sampled: by replicate, its transform, and its mean but for a constant."""
        raise NotImplementedError

    def means(self, view: View) -> tuple[Array, Array]:
        """By state, the mean as it was integrated for this view, and a bound on the sum's bias."""
        raise NotImplementedError

    def variances(self) -> Array:
        """By state."""
        raise NotImplementedError

    def atom_sizes(self) -> Array:
        """Amounts that must be multiples of a grid's step for the atoms to be exact."""
        raise NotImplementedError

    def ceiling(self) -> Array:
        """An amount that the sum never exceeds, which may be infinite."""
        return np.float64(np.inf)

    def most_points(self) -> int:
        """The largest grid that time and memory allow."""
        raise NotImplementedError

    def member_parts(self, view: View, order: int) -> tuple[MemberParts, MemberParts | None]:
        """For the members' losses and, at order 2, their counts. The last axes are states and columns."""
        raise NotImplementedError

    def unbounded(self) -> Array:
        """By member, whether the mean of its loss, and the variance, are infinite."""
        raise NotImplementedError

    def count_probabilities(self, view: View, weights: Array, counts: Array) -> Array:
        """By member, the weighted sum over states and columns of the part that comes from each count."""
        raise NotImplementedError

    def parameters(self) -> Any:
        """The leaves that have derivatives."""
        raise NotImplementedError

    def pull_back(self, view: View, slopes: BlockSlopes) -> Self:
        """The gradient in the block. It cannot be traced."""
        raise NotImplementedError


def with_rows(values: Array, rows: Array, own: Array) -> Array:
    """A copy with these rows replaced."""
    if library(values, rows, own) is not np:
        return jnp.asarray(values).at[rows].set(own)
    values = np.array(values)
    values[rows] = own
    return values


def with_blocks(blocks: tuple[Block, ...], by_row: Array, of_block: Callable[[Block], Array]) -> Array:
    """A figure of each severity, with the blocks' own in place of those of their placeholders."""
    for block in blocks:
        by_row = with_rows(by_row, block.rows, of_block(block))
    return by_row
