"""Bounds on a total that has blocks, from those on totals in which the members are plain cells."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrisk.aggregation.fourier.chernoff_bounds import Bounds
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions.covered import UNLIMITED, Covered, Role
from jaxrisk.numerics.stages import Array, library


def with_role(total: Any, role: Role) -> Any:
    """The total in which each loss under aggregate terms plays this role."""

    def changed(part: Any) -> Any:
        if not isinstance(part, Covered):
            return part
        return part._replaced(role=library(part.role).where(part.role > 0, float(role), 0.0))

    return jax.tree.map(changed, total, is_leaf=lambda part: isinstance(part, Covered))


def with_block_bounds(
    total: Total, others: Bounds, bounds_of: Callable[[Total], Bounds], plain: Total, level: Array
) -> Bounds:
    """`others` are those of the total with its blocks at 0, and `plain` has no aggregate terms or copula."""
    covers = [cover for block in total.blocks for cover in block.cover_blocks()]
    found = _with_covers(covers, others, bounds_of, plain) if covers else bounds_of(plain)
    if not (copulas := [block for block in total.blocks if block.is_copula]):
        return found
    rise = sum(_times(total, block)[1] * block.rise(level) for block in copulas)
    return Bounds(lowest_with_copulas(total, others.lower, found.lower), found.upper + rise, found.size)


def _times(total: Total, block: Any) -> tuple[Array, Array]:
    """The fewest and the most times that a block counts toward the total."""
    xp, count = library(total), total.expected_counts()[block.rows].sum()
    return xp.floor(count + 1e-9), xp.ceil(count - 1e-9)


def lowest_with_copulas(total: Total, others: Array, apart: Array) -> Array:
    """The least total, from that with its blocks at 0 and that without them.

    Under a copula all members may be low together. Their transform is no log, so the grid is also kept long
    enough for that not to underflow.
    """
    xp, copulas = library(total), [block for block in total.blocks if block.is_copula]
    if not copulas:
        return xp.minimum(others, apart)
    lows = [xp.minimum(*(times * block.lowest() for times in _times(total, block))) for block in copulas]
    lowest = xp.minimum(others + sum(lows), apart)
    return lowest - abs(lowest) / 7


def _with_covers(
    covers: list[Any], others: Bounds, bounds_of: Callable[[Total], Bounds], plain: Total
) -> Bounds:
    """A cover's block may be near 0 however large its members are, so the grid starts where the others do."""
    xp, terms = library(plain), [block.terms() for block in covers]
    paid, unpaid = (
        bounds_of(plain),
        bounds_of(plain._remembered("unpaid", lambda: with_role(plain, Role.UNPAID))),
    )
    deducted = sum(one.offsets[1] for one in terms)
    most = sum((one.slopes[1] - one.slopes[0]) * xp.minimum(one.width, UNLIMITED) for one in terms)
    net = xp.minimum(unpaid.upper, xp.maximum(paid.upper + deducted, unpaid.upper + most))
    upper = xp.where(most > 0, xp.minimum(paid.upper, unpaid.upper + most), net)
    lower = xp.minimum(others.lower, xp.minimum(paid.lower, unpaid.lower))
    return Bounds(lower, upper, xp.maximum(paid.size, unpaid.size))
