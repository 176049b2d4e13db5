"""From a total's Laplace transform T to its distribution on one grid, with a bound on the error.

The cdf has the transform T(s) / s and its integral T(s) / s^2, so each is one inverse FFT. A smooth filter
keeps what the grid cannot resolve, such as the crowd of small losses, from ringing far from where it is.
A second filter of half the bandwidth gives a much worse answer, and the gap between the two is the error.
Atoms on the grid are taken out first and inverted exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxrisk.aggregation import lattice, search
from jaxrisk.aggregation.discretization import discretize
from jaxrisk.aggregation.grid import REACH, TILT
from jaxrisk.aggregation.moments import weighted_sum
from jaxrisk.aggregation.ripple import ripple
from jaxrisk.aggregation.sketch import Sketch
from jaxrisk.aggregation.total import Total
from jaxrisk.numerics import logspace

EPS = float(np.finfo(float).eps)
WRAP = 1 / np.expm1(TILT)  # The weight with which all the mass beyond the grid wraps around.
_EDGE = 0.28  # Of the filter, in radians a step: the widest at which it is 1 at 0 and 0 at pi, to round-off.
_SAFETY = 3.0  # The envelope at an unresolved jump is 0.22 of the jump, and the error is half of it.


class Scale(NamedTuple):
    """A total on one grid: an atom at 0, atoms on the nodes, and a smooth rest. Arrays go by node."""

    start: Array
    step: Array
    lower: Array  # No total lies below this.
    reach: Array  # No figure is given above this.
    has_gains: Array
    mean: Array
    zero: Array  # The probability of no loss.
    smooth: Array  # The cdf of the smooth rest,
    integral: Array  # and its integral.
    masses: Array | None
    displacements: Array | None  # Zeros whose derivatives are those of mass times position.
    error: Array  # Of the cdf, from the limited band,
    noise: Array  # and from round-off and wrap-around.
    bias: Array  # Of a total, from the quadrature of the severities.
    ripples: Array
    periods: Array


def arguments(step: Array, points: int) -> Array:
    """The complex s at which a grid needs the transform."""
    return (TILT + 2j * np.pi * np.arange(points // 2 + 1)) / (points * step)


def filters(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The filter, and its difference from that of half the bandwidth."""
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    fine, coarse = (scipy.special.erfc((scale * angles - np.pi / 2) / _EDGE) / 2 for scale in (1, 2))
    return fine, fine - coarse


def growth(points: int) -> np.ndarray:
    """The factor that undoes the tilt at each node."""
    return np.exp(TILT / points * np.arange(points))


def invert(
    total: Total, rough: Sketch, counts: Array, span: Array, start: Array, step: Array, points: int
) -> Scale:
    """The total on the grid. `counts` are the expected counts, and `span` that of the atoms."""
    start = jnp.floor(start / step + 1e-9) * step
    length, s = points * step, arguments(step, points)
    severities = total.by_row(lambda severity: discretize(severity, s, step))
    no_loss = jnp.full((total.rows, 1), logspace.LOG_ZERO)
    logs = total.log_transform(jnp.concatenate([severities.log_transform, no_loss], axis=1))
    transform, zero = jnp.exp(logs[:-1] + s * start), jnp.exp(logs[-1].real)
    at_zero = jnp.exp(logs[-1].real + s * start)
    untilt = growth(points)

    atoms = lattice.atoms_of(total)
    rest, rest_mass, on_grid, masses, displacements = (
        transform - at_zero,
        1 - zero,
        jnp.asarray(False),
        None,
        None,
    )
    if atoms is not None:
        on_grid = lattice.are_multiples(atoms, step)
        exact, moved = lattice.lattice_transform(total, s, step, on_grid, start)
        masses, displacements = jnp.fft.irfft(jnp.stack([exact - at_zero, moved])) * untilt
        shares = total.by_row(lambda severity: lattice.exact_share(severity, on_grid))
        rest = transform - (exact - s * moved)
        rest_mass = -jnp.expm1(total.log_transform(logspace.log(shares)[:, None])[0])
        if all(jax.eval_shape(jax.vmap(type(batch)._knots), batch) is None for batch in total.severities):
            rest, rest_mass = jnp.where(on_grid, 0, rest), jnp.where(on_grid, 0, rest_mass)

    fine, gap = filters(points)
    smooth, integral = jnp.fft.irfft(fine * jnp.stack([rest / s, rest / s**2])) * untilt / step
    smooth = smooth - WRAP * rest_mass
    integral = (integral - WRAP * (1 + WRAP) * length * rest_mass) / (1 + WRAP)
    mean = weighted_sum(counts, severities.mean)

    total, counts, transform, rest = jax.lax.stop_gradient((total, counts, transform, rest))
    error = 2 * _SAFETY * jnp.abs(jnp.fft.ifft(gap * rest / s, points)) * untilt / step
    # The log of the transform is a sum of terms as large as s times the total, each good to a few digits less.
    size = jnp.abs(start) + counts @ jnp.sum(
        rough.weights * jnp.minimum(jnp.abs(rough.values), jnp.abs(start) + length), axis=1
    )
    round_off = EPS * jnp.linalg.norm(jnp.abs(transform) * (8 / jnp.abs(s) + 2 * size))
    beyond = (
        1
        - smooth
        - zero * (start + step * np.arange(points) >= 0)
        - (0 if masses is None else masses.cumsum())
    )
    noise = 2 * _SAFETY * round_off * untilt / length + 1.01 * WRAP * jnp.clip(beyond, 0, 1) + 4 * EPS
    lower = search.lower_bound(total, rough, np.geomspace(30, 3e4, 10) / length)
    # Mass a whole length below a node would wrap to it, magnified; the bound is rough, so stay well short.
    reach = jnp.minimum(start + REACH * length, lower + 0.8 * length)
    return Scale(
        start,
        step,
        lower,
        reach,
        search.has_gains(rough),
        mean,
        zero,
        smooth,
        integral,
        masses,
        displacements,
        error,
        jax.lax.stop_gradient(noise),
        counts @ jax.lax.stop_gradient(severities.bias),
        *ripple(total, rough, span, step, on_grid),
    )
