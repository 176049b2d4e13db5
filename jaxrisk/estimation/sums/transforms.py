"""Laplace transforms L(s) of one loss of unit scale, in the upper half plane and on its real edge."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.normal import LOG_ROOT_TWO_PI
from jaxrisk.numerics.quadrature import gauss_legendre

# An imaginary part below exp(-_FAINT) acts linearly, so it is carried at that size and cannot underflow.
_FAINT = 100.0


class Transform(NamedTuple):
    """log L, its derivative in s, and its first two in the shape.

    On the negative axis, the true imaginary part of each is exp(-excess) times the one held.
    """

    log: Array
    slope: Array
    first: Array
    second: Array
    excess: Array


class Family(NamedTuple):
    """What the inversion needs of a severity. Each function takes the shape last."""

    # Of s, the Gauss nodes for each piece of a path, and the fall in log at which a path may end.
    transform: Callable[[Array, int, float, Array], Transform]
    log_mean: Callable[[Array], Array]
    # The coefficient of variation.
    spread: Callable[[Array], Array]
    # The contour leaves the negative axis before -limit.
    limit: Callable[[Array], Array]


def _exp(z: Array) -> Array:
    """exp(z) without XLA's guards against overflow, which cost a second exponential."""
    size = jnp.exp(z.real)
    return jax.lax.complex(size * jnp.cos(z.imag), size * jnp.sin(z.imag))


def _root(z: Array, order: int) -> Array:
    """z^(-1 / order) for z in the upper half plane, whatever the sign of a zero imaginary part."""
    return jnp.exp(jax.lax.complex(jnp.log(jnp.abs(z)), jnp.abs(jnp.angle(z))) / -order)


def _repeat(times: int, step: Callable[[Array], Array], start: Array) -> Array:
    return jax.lax.fori_loop(0, times, lambda _, value: step(value), start)


def _lambert(z: Array) -> Array:
    """The principal root of w exp(w) = z, from a start that is exact at 0 and at the branch point."""
    y = jnp.sqrt(jax.lax.complex(1 + np.e * z.real, np.e * jnp.abs(z.imag)))
    start = 2.036 * jnp.log((1 + 1.14956131 * y) / (1 + 0.4549574 * jnp.log(1 + y))) - 1
    return _repeat(3, lambda w: w - (w - z * jnp.exp(-w)) / jnp.where(jnp.abs(1 + w) < 1e-4, 1, 1 + w), start)


def _second_saddle(size: Array) -> Array:
    """The positive root of size (exp(y) - 1) = y, or nearly 0 if there is none."""
    target = jnp.maximum(-jnp.log(size), 1e-5)

    def step(y: Array) -> Array:
        rest = -jnp.expm1(-y)
        return y - (y + jnp.log(rest / y) - target) / (1 / rest - 1 / y)

    return _repeat(2, step, target + jnp.log1p(target))


def _path(w: Array, height: Array) -> tuple[Array, Array]:
    """Starts and steps of three chords near the path on which h = w (exp(y) - 1 - y) + y^2 / 2 is real.

    Two leave the saddle at 0, and end where h is `height`. The second stops early at the knee, where the
    path turns toward Im y = -arg w; the third goes on from there. For a real negative w the knee is a
    second saddle, and the third chord alone gives the imaginary part, with no cancellation.
    """

    def rise(y: Array) -> Array:
        return w * (jnp.exp(y) - 1 - y) + y * y / 2

    gaussian = jnp.sqrt(2 * height) + jnp.zeros_like(w.real)
    left = _repeat(5, lambda y: y * jnp.sqrt(height / rise(y)), -gaussian + 0j)
    heading = jnp.exp(-0.5j * jnp.angle(1 + w))
    far = _second_saddle(jnp.abs(w))

    def stretch(r: Array) -> Array:
        return jnp.minimum(far, r * jnp.sqrt(height / jnp.maximum(rise(r * heading).real, 1e-300)))

    right, knee = heading * _repeat(4, stretch, jnp.minimum(far, gaussian)), heading * far
    b = w * jnp.exp(knee)

    def newton(d: Array) -> Array:
        grown = b * jnp.exp(d)
        step = (grown - b + d * (knee - w + d / 2) - height) / (grown + knee - w + d)
        return d - step * jnp.minimum(1, 0.5 * jnp.abs(d) / (jnp.abs(step) + 1e-300))

    square, cube = gaussian * _root(1 + b + 1e-30, 2), jnp.cbrt(6 * height) * _root(b, 3)
    guess = 1 + height / b + jnp.where(jnp.abs(square) < jnp.abs(cube), square, cube)
    last = _repeat(5, newton, jax.lax.complex(jnp.log(jnp.abs(guess)), -jnp.abs(jnp.angle(guess))))
    return jnp.stack([left, 0 * knee, knee], -1), jnp.stack([-left, right, last], -1)


def _lognormal(s: Array, order: int, depth: float, sigma: Array) -> Transform:
    """The integral of exp(-u^2 / (2 sigma^2) - s exp(u)), through its saddle at u = -W(sigma^2 s)."""
    variance = sigma**2
    w = _lambert(variance * s)
    starts, steps = _path(w, variance * depth)
    size = jnp.exp(-w)
    pull, knee = s * size, starts[..., 2]
    gap = (pull * (jnp.exp(knee) - 1) + knee * (knee / 2 - w) / variance).real
    excess = jnp.maximum(gap - _FAINT, 0)
    # Off the axis, a knee beyond the depth adds nothing, and its chord need not descend.
    is_last = np.arange(3) == 2
    steps = jnp.where(is_last & ((excess > 0) & (s.imag > 0))[..., None], 0, steps)
    u, force, precision = starts - w[..., None], pull[..., None], 1 / variance[..., None]
    # Along a chord the Gaussian's exponent is a quadratic in the node, and so are the moments' factors.
    constant = is_last * excess[..., None] + force - starts * (u - starts / 2) * precision
    quadratic = jnp.stack([constant, -u * steps * precision, -(steps**2) * precision / 2], -1)
    nodes, weights = gauss_legendre(order)
    powers = nodes ** np.arange(3)[:, None]
    growth = _exp(starts[..., None] + steps[..., None] * nodes)
    terms = _exp(quadratic @ powers - force[..., None] * growth)
    moments = (powers * weights).T
    once, twice = (terms * growth) @ moments, (terms * growth * growth) @ moments
    curved = force[..., None] * twice - once
    mass, mean, first, second = (
        jnp.sum(steps * part, axis=-1)
        for part in (
            terms @ weights,
            once[..., 0],
            u * once[..., 0] + steps * once[..., 1],
            u * u * curved[..., 0] + steps * (2 * u * curved[..., 1] + steps * curved[..., 2]),
        )
    )
    log = jnp.log(mass * (np.exp(-LOG_ROOT_TWO_PI) / sigma)) - pull - w * w / (2 * variance)
    first = -pull * first / (mass * sigma)
    return Transform(log, -size * mean / mass, first, pull * second / (mass * variance) - first**2, excess)


def _gamma(s: Array, order: int, depth: float, shape: Array) -> Transform:
    log = -jnp.log(1 + s)
    return Transform(shape * log, -shape / (1 + s), log, 0 * log, jnp.zeros(s.shape))


LOGNORMAL = Family(
    _lognormal,
    log_mean=lambda sigma: sigma**2 / 2,
    spread=lambda sigma: jnp.sqrt(jnp.expm1(sigma**2)),
    limit=lambda sigma: 10 + 1 / sigma**2,
)
# Its sums have a closed form, which makes it the check of the inversion.
GAMMA = Family(_gamma, log_mean=jnp.log, spread=jax.lax.rsqrt, limit=jnp.ones_like)
