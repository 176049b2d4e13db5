"""From a total's Laplace transform T to its distribution on one grid, with a bound on the error.

The cdf has the transform T(s) / s and its integral T(s) / s^2, so each is one inverse FFT. A smooth filter
keeps what the grid cannot resolve, such as the crowd of small losses, from ringing far from where it is.
A second filter of half the bandwidth gives a much worse answer, and the gap between the two is the error.
Atoms on the grid are taken out first and inverted exactly.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.fourier.atoms import atoms_of, exact_share, lattice_transform
from jaxrisk.aggregation.fourier.grid import REACH, TILT
from jaxrisk.aggregation.fourier.grid_selection import TiltedGrid
from jaxrisk.aggregation.fourier.severity_transform import DiscretizedRows, discretize_rows, log_transforms
from jaxrisk.aggregation.network.moments import weighted_sum
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.numerics import logspace
from jaxrisk.numerics.programs import map_stack, program

EPS = float(np.finfo(float).eps)
WRAP = 1 / np.expm1(TILT)  # The weight with which all the mass beyond the grid wraps around.
_EDGE = 0.28  # Of the filter, in radians a step: the widest at which it is 1 at 0 and 0 at pi, to round-off.
_SAFETY = 3.0  # The envelope at an unresolved jump is 0.22 of the jump, and the error is half of it.


class Inversion(NamedTuple):
    """A total's distribution on one grid: an atom at 0, atoms on the nodes, and a smooth rest, by node."""

    grid: TiltedGrid
    mean: Array
    zero: Array  # The probability of no loss.
    smooth: Array  # The cdf of the smooth rest,
    integral: Array  # and its integral.
    masses: Array | None
    displacements: Array | None  # Zeros whose derivatives are those of mass times position.
    error: Array  # Of the cdf, from the limited band,
    noise: Array  # and from round-off and wrap-around.
    wrapped: Array  # The part of `noise` that is wrap-around, which the pdf does not count.
    bias: Array  # Of a total, from the quadrature of the severities,
    relative_bias: Array  # and the same over the total, which may hold far more losses than are expected.
    excess_error: Array | None  # Of the stop-loss, from the nodes of continuous causes.

    @property
    def start(self) -> Array:
        return self.grid.start

    @property
    def step(self) -> Array:
        return self.grid.step


def arguments(grid: TiltedGrid, points: int) -> Array:
    """The complex s at which a grid needs the transform."""
    return (grid.tilt + 2j * np.pi * np.arange(points // 2 + 1)) / (points * grid.step)


@functools.lru_cache(maxsize=8)
def filters(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The filter, and its difference from that of half the bandwidth."""
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    erfc = np.vectorize(math.erfc)  # SciPy's takes a third of a second to import.
    fine, coarse = (erfc((scale * angles - np.pi / 2) / _EDGE) / 2 for scale in (1, 2))
    return fine, fine - coarse


def growth(points: int) -> np.ndarray:
    """The factor that undoes the tilt at each node."""
    return np.exp(TILT / points * np.arange(points))


def density_weights(grid: TiltedGrid, points: int, x: Array) -> Array:
    """The inverse transform at one total: the weight of T at each argument in the density there, unfiltered.

    Each argument but the first and the last also stands for its conjugate.
    """
    s, length = arguments(grid, points), points * grid.step
    copies = np.where(np.arange(len(s)) % (points // 2), 2.0, 1.0)
    inside = (x >= grid.lower) & (grid.has_gains | (x > 0))
    return jnp.where(inside, copies * jnp.exp(s * jnp.clip(x - grid.start, 0, length)) / length, 0)


def nodes_around(grid: TiltedGrid, points: int, x: Array) -> tuple[Array, Array]:
    """Which node is at a total, but for round-off, and which nodes are below it."""
    node, position = jnp.arange(points), jax.lax.stop_gradient((x - grid.start) / grid.step)
    slack = 1e-9 + 4 * EPS * jnp.abs(x / grid.step)
    return jnp.abs(node - position) <= slack, node < position - slack


class Split(NamedTuple):
    """A transform about the grid's start, parted into the atom at 0, the other exact atoms, and the rest."""

    whole: Array
    zero: Array
    atoms: Array | None
    moved: Array | None
    rest: Array
    rest_mass: Array


def split_transform(total: Total, grid: TiltedGrid, s: Array, severity_logs: Array) -> Split:
    """The transform of the total at the arguments `s` of the grid, from those of its severities."""
    no_loss = jnp.full((total.rows, 1), logspace.LOG_ZERO)
    logs = total.log_transform(jnp.concatenate([severity_logs, no_loss], axis=1))
    whole, zero = jnp.exp(logs[:-1] + s * grid.start), jnp.exp(logs[-1].real)
    at_zero = jnp.exp(logs[-1].real + s * grid.start)
    if atoms_of(total) is None:
        return Split(whole, zero, None, None, whole - at_zero, 1 - zero)
    exact, moved = lattice_transform(total, s, grid.step, grid.on_grid, grid.start)
    shares = total.by_row(lambda severity: exact_share(severity, grid.on_grid))
    rest = whole - (exact - s * moved)
    rest_mass = -jnp.expm1(total.log_transform(logspace.log(shares)[:, None])[0])
    if all(jax.eval_shape(jax.vmap(type(batch)._knots), batch) is None for batch in total.severities):
        rest, rest_mass = jnp.where(grid.on_grid, 0, rest), jnp.where(grid.on_grid, 0, rest_mass)
    return Split(whole, zero, exact - at_zero, moved, rest, rest_mass)


def invert(total: Total, grids: TiltedGrid, points: int) -> Inversion:
    """The total on each grid of a stack."""
    rows = discretize_rows(total, grids.step, points)
    return _invert_stack(total, total.expected_counts(), grids, rows, points)


@program(4)
def _invert_stack(
    total: Total, counts: Array, grids: TiltedGrid, rows: DiscretizedRows, points: int
) -> Inversion:
    return map_stack(lambda grid, rows: _invert(total, counts, grid, rows, points), grids, rows)


def _invert(total: Total, counts: Array, grid: TiltedGrid, rows: DiscretizedRows, points: int) -> Inversion:
    start, step, length = grid.start, grid.step, points * grid.step
    s, untilt, (fine, gap) = arguments(grid, points), growth(points), filters(points)
    logs, means, biases = log_transforms(rows.batches, s, step), rows.means, rows.biases
    parts = split_transform(total, grid, s, logs)
    masses = displacements = None
    if parts.atoms is not None and parts.moved is not None:
        masses, displacements = jnp.fft.irfft(jnp.stack([parts.atoms, parts.moved])) * untilt
    # Complex division and modulus take several times as long as these.
    turns = grid.tilt + 2j * np.pi * np.arange(len(s))
    squares = turns.real**2 + turns.imag**2
    over_s = turns.conj() * (length / squares)
    once = parts.rest * over_s
    smooth, integral = jnp.fft.irfft(fine * jnp.stack([once, once * over_s])) * untilt / step
    smooth = smooth - WRAP * parts.rest_mass
    integral = (integral - WRAP * (1 + WRAP) * length * parts.rest_mass) / (1 + WRAP)

    cdf = smooth + parts.zero * (start + step * np.arange(points) >= 0)
    cdf, whole, once = jax.lax.stop_gradient(
        (cdf if masses is None else cdf + masses.cumsum(), parts.whole, once)
    )
    error = 2 * _SAFETY * jnp.abs(jnp.fft.ifft(gap * once, points)) * untilt / step
    round_off = EPS * jnp.sqrt(
        (whole.real**2 + whole.imag**2) @ (3 / jnp.sqrt(squares) + 2 * grid.size / length) ** 2
    )
    noise = 2 * _SAFETY * round_off * untilt + 4 * EPS
    beyond = jnp.clip(jnp.min((1 - cdf + error + noise)[: int(REACH * points)]), 0, 1)
    mean, excess_error = weighted_sum(counts, means), None
    if total.cruder() is not None:
        more, excess_error = _gap_to_cruder_rule(
            *jax.lax.stop_gradient((total, logs, means, whole, mean)), grid
        )
        error += more
    return Inversion(
        grid,
        jnp.where(total.unbounded_moments()[0], jnp.inf, mean),
        parts.zero,
        smooth,
        integral,
        masses,
        displacements,
        error,
        noise + 1.01 * WRAP * beyond,
        1.01 * WRAP * beyond,
        grid.counts @ biases,
        jnp.max(jnp.where(grid.counts * grid.losses > 0, biases / grid.losses, 0)),
        excess_error,
    )


def _gap_to_cruder_rule(
    total: Total, logs: Array, means: Array, whole: Array, mean: Array, grid: TiltedGrid
) -> tuple[Array, Array]:
    """Bounds on the error that continuous causes' nodes bring to the cdf and to the stop-loss."""
    cruder, points = total.cruder(), 2 * (len(whole) - 1)
    assert cruder is not None
    s = arguments(grid, points)
    gap = whole - jnp.exp(cruder.log_transform(logs) + s * grid.start)
    cdf, integral = (
        jnp.fft.irfft(filters(points)[0] * jnp.stack([gap / s, gap / s**2])) * growth(points) / grid.step
    )
    excess = integral + mean - weighted_sum(cruder.expected_counts(), means)
    # A gap passes through 0 between nodes, so take the largest nearby.
    widest = jax.lax.reduce_window(
        jnp.abs(jnp.stack([cdf, excess])), 0.0, jax.lax.max, (1, 17), (1, 1), "SAME"
    )
    return _SAFETY * widest[0], _SAFETY * widest[1]
