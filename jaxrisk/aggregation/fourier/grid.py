"""The points at which a total is computed."""

from typing import Any

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.numerics.constraints import POSITIVE, REAL
from jaxrisk.numerics.pytree import Node

# The transform is taken at s = TILT / length + i * frequency. Mass beyond the grid then wraps around with
# weight exp(-TILT), while round-off grows by exp(TILT * y / length) at a distance y from the start.
TILT = 20.0
# Shares of the length: where the search puts a bound on a quantile, and a total that is known; how far
# figures are given at all; and how much of one loss's range is kept, since a larger one passes the reach.
BOUND_SHARE = 0.4
TOTAL_SHARE = 0.25
REACH = 0.7
LOSS_RANGE = 0.75

FEWEST_POINTS = 64
MOST_POINTS = 2**22


class Grid(Node):
    """`points` equally spaced points, `step` apart, from `start`. Figures are given in its first 70%.

    The grid of a density is opaque: it stacks one step and start for each level that it serves.
    """

    step: Any
    points: int
    start: Any = 0.0
    _edges: Any = None  # Of the intervals of continuous causes.
    _levels: tuple[float, ...] = ()  # That each step was chosen for, if they are known.

    static_fields = ("points", "_levels")

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            step=POSITIVE.check(self.step, "step")[None],
            points=check_points(self.points),
            start=REAL.check(self.start, "start")[None],
        )


def check_points(points: Any) -> int:
    """The number of points of a grid, or an `InputError`."""
    if not isinstance(points, int | np.integer) or points % 2 or not FEWEST_POINTS <= points <= MOST_POINTS:
        raise InputError(
            f"must be an even whole number from {FEWEST_POINTS} to {MOST_POINTS:,}, but is {points!r:.60}. "
            "Powers of 2 are fastest.",
            "points",
        )
    return int(points)
