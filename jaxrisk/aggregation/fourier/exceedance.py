"""P(total > x) at one x, as a function of the causes' tables alone.

The severities are discretized once, on a grid made for x. What is left is a contraction and a weighted sum
over the transform, small enough to compile into an optimiser's loop. It has no error estimate, so whatever
is found with it must be checked with `aggregate`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.aggregation.fourier import inversion
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.severity_transform import severity_transforms
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics.stages import stage, staged, taken


class Exceedance(NamedTuple):
    """The probability beyond a total, for any network with the severities that it was made for."""

    grid: TiltedGrid
    s: Array
    columns: Array  # Of the severities.
    transform: inversion.Transform  # Only its logs depend on the tables.
    smooth_weights: Array  # Of the transform, in the cdf of the smooth part.
    wrap: Array
    atom_weights: Array  # By node: 0 for an atom that counts as beyond.
    zero_weight: Array

    def probability(self, total: Total) -> Array:
        """It is linear in each table of the network, and may be below 0 by round-off."""
        transform = self.transform._replace(logs=total.log_transform(self.columns))
        parts = inversion.split(transform, self.grid, self.s)
        cdf = (self.smooth_weights @ parts.rest).real - self.wrap * parts.rest_mass
        if parts.atoms is not None:
            cdf += self.atom_weights @ jnp.fft.irfft(parts.atoms)
        return 1 - cdf - self.zero_weight * parts.zero


@staged(4)
def exceedance_on(total: Total, grids: TiltedGrid, x: Array, inclusive: Array, points: int) -> Exceedance:
    """The probability above x, or from x on if `inclusive`, on the first of these grids."""
    grid = taken(grids, 0)
    s = inversion.arguments(grid, points)
    columns = inversion.severity_columns(total, grid, s, *severity_transforms(total, s, grid.step).logs)
    transform = inversion.transform_of(total, grid, s, columns)
    return Exceedance(grid, s, columns, transform, *_weights(grid, x, inclusive, points))


@stage(3)
def _weights(grid: TiltedGrid, x: Array, inclusive: Array, points: int) -> tuple[Any, ...]:
    weights, (at, under) = inversion.density_weights(grid, points, x), inversion.nodes_around(grid, points, x)
    return (
        inversion.filters(points)[0] * weights / inversion.arguments(grid, points),
        jnp.where(weights[0] == 0, 0, inversion.WRAP),
        jnp.where(under | (at & ~inclusive), inversion.growth(points), 0),
        jnp.where(inclusive, x > 0, x >= 0).astype(float),
    )
