"""P(total > x) at one x, as a function of the causes' tables alone.

The severities are discretized once, on a grid made for x. What is left is a contraction and a weighted sum
over the transform, small enough to compile into an optimiser's loop. It has no error estimate, so whatever
is found with it must be checked with `aggregate`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.inversion import (
    WRAP,
    arguments,
    density_weights,
    filters,
    growth,
    nodes_around,
    split_transform,
)
from jaxrisk.aggregation.fourier.severity_transform import discretize_rows, log_transforms
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics.programs import program


class Exceedance(NamedTuple):
    """The probability beyond a total, for any network with the severities that it was made for."""

    grid: TiltedGrid
    s: Array
    severity_logs: Array
    smooth_weights: Array  # Of the transform, in the cdf of the smooth part.
    wrap: Array
    atom_weights: Array  # By node: 0 for an atom that counts as beyond.
    zero_weight: Array

    def probability(self, total: Total) -> Array:
        """It is linear in each table of the network, and may be below 0 by round-off."""
        parts = split_transform(total, self.grid, self.s, self.severity_logs)
        cdf = (self.smooth_weights @ parts.rest).real - self.wrap * parts.rest_mass
        if parts.atoms is not None:
            cdf += self.atom_weights @ jnp.fft.irfft(parts.atoms)
        return 1 - cdf - self.zero_weight * parts.zero


@program(4)
def exceedance_on(total: Total, grids: TiltedGrid, x: Array, inclusive: Array, points: int) -> Exceedance:
    grid = jax.tree.map(lambda stack: stack[0], grids)
    s = arguments(grid, points)
    rows = jax.tree.map(lambda stack: stack[0], discretize_rows(total, grids.step, points))
    logs = log_transforms(rows.batches, s, grid.step)
    weights, (at, under) = density_weights(grid, points, x), nodes_around(grid, points, x)
    return Exceedance(
        grid,
        s,
        logs,
        filters(points)[0] * weights / s,
        jnp.where(weights[0] == 0, 0, WRAP),
        jnp.where(under | (at & ~inclusive), growth(points), 0),
        jnp.where(inclusive, x > 0, x >= 0).astype(float),
    )
