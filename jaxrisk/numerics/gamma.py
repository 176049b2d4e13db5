"""The gamma function's relatives, with derivatives of every order in every argument.

The incomplete functions are fixed quadratures, not iterations: their cost does not grow with the shape,
and JAX differentiates them as they stand. Its `gammaln` is avoided, as the second derivative of each call
takes seconds to compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.elementary import at_least, at_most, both_tails, log1p_ratio, polynomial
from jaxrisk.numerics.normal import LOG_ROOT_TWO_PI
from jaxrisk.numerics.quadrature import gauss_legendre

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
# Stirling's series is exact to round-off from this argument on.
_LIFT = 10
_TERMS = 32
# An integrand is followed until it has fallen by exp(-_DEPTH), which is below round-off.
_DEPTH = 40.0


def stirling_remainder(inverse: Array) -> Array:
    """log Gamma(a) - ((a - 1/2) log a - a + log sqrt(2 pi)) at a = 1 / inverse; smooth at inverse = 0."""
    needs_lift = inverse > 1 / _LIFT
    a = 1 / at_least(inverse, 1 / _LIFT)
    rungs = a[..., None] + np.arange(_LIFT)
    climb = jnp.sum((rungs + 0.5) * jnp.log1p(1 / rungs) - 1, axis=-1)
    small = jnp.where(needs_lift, 1 / (a + _LIFT), inverse)
    return small * polynomial(_STIRLING, small * small) + jnp.where(needs_lift, climb, 0)


def log_gamma_ratio(a: Array, step: Array) -> Array:
    """log(Gamma(a + step) / Gamma(a)), which keeps its digits for a large a."""
    remainders = stirling_remainder(1 / (a + step)) - stirling_remainder(1 / a)
    return (a + step - 0.5) * jnp.log1p(step / a) + step * (jnp.log(a) - 1) + remainders


def log_gamma_curvature(a: Array, step: Array) -> Array:
    """log(Gamma(a - step) Gamma(a + step) / Gamma(a)^2), which keeps its digits for a small step."""
    climb = -jnp.sum(jnp.log1p(-((step / (a + np.arange(_LIFT + 1))) ** 2)))
    # Term by term, the second difference of Stirling's series at the top of the climb.
    top = a + _LIFT + 1
    share = step / top
    leading = (top - 0.5) * jnp.log1p(-(share**2)) + 2 * step * jnp.arctanh(share)
    powers = 2 * np.arange(len(_STIRLING)) + 1.0
    second_differences = jnp.expm1(-powers * jnp.log1p(share)) + jnp.expm1(-powers * jnp.log1p(-share))
    return climb + leading + jnp.sum(np.array(_STIRLING) * top**-powers * second_differences)


def log_kernel(a: Array, x: Array, log_x: Array) -> Array:
    """log(x^a exp(-x) / Gamma(a)), free of the cancellation between its three large terms."""
    close = (x > a / 2) & (x < 2 * a)
    log_share = jnp.where(close, jnp.log1p(jnp.where(close, (x - a) / a, 0)), log_x - jnp.log(a))
    return a * log_share - (x - a) + jnp.log(a) / 2 - LOG_ROOT_TWO_PI - stirling_remainder(1 / a)


def _reach(a: Array, x: Array, is_upper: Array) -> Array:
    """The signed s at which (a - x) s - x (exp(s) - 1 - s) is -_DEPTH or a little less."""
    parabola = jnp.sqrt(2 * _DEPTH / x)
    bound = jnp.where(is_upper, jnp.minimum(parabola, 4.5), parabola + _DEPTH / x)
    s = jnp.where(is_upper, 1, -1) * jnp.minimum(bound, _DEPTH / jnp.abs(x - a))
    for _ in range(2):
        s = s - (a * s - x * jnp.expm1(s) + _DEPTH) / (a - x * jnp.exp(s))
    return s


def _tail_over_kernel(a: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
    """One tail divided by the kernel, and whether that tail is the upper one.

    With t = x exp(s), either tail is the kernel times the integral of exp(a s - x (exp(s) - 1)) over a
    half line. For small x the lower tail's series, sum of x^n / (a (a + 1) ... (a + n)), takes its place.
    """
    is_series = x < jnp.clip(a, 1, 4)
    is_upper = ~is_series & (x >= a)
    x = jnp.where(is_series, 4, x)
    reach = _reach(jax.lax.stop_gradient(a), jax.lax.stop_gradient(x), x >= a)[..., None]
    nodes, weights = gauss_legendre(_TERMS)
    s, n = reach * nodes, np.arange(_TERMS)
    rising = jnp.log(a[..., None] + n) @ np.triu(np.ones((_TERMS, _TERMS)))
    integrand = a[..., None] * s - x[..., None] * jnp.expm1(s)
    terms = jnp.exp(jnp.where(is_series[..., None], n * log_x[..., None] - rising, integrand))
    return jnp.sum(terms * jnp.where(is_series[..., None], 1, jnp.abs(reach) * weights), axis=-1), is_upper


@jax.jit
def log_gamma_tails(a: Array, x: Array, log_x: Array) -> tuple[Array, Array]:
    """The logs of the regularised incomplete gamma functions P(a, x) and Q(a, x), for x > 0.

    log x comes apart from x, since a small shape has much of its mass where x underflows.
    """
    ratio, is_upper = _tail_over_kernel(a, x, log_x)
    return both_tails(at_most(log_kernel(a, x, log_x) + jnp.log(ratio), 0), is_upper)


def log_gamma_stop_loss(a: Array, x: Array, log_x: Array) -> Array:
    """log E[max(X - x, 0)] = log(kernel + (a - x) Q(a, x)), for X gamma with scale 1."""
    ratio, is_upper = _tail_over_kernel(a, x, log_x)
    kernel = log_kernel(a, x, log_x)
    # The subtraction loses log10(x) digits, so that far out the first term of the expansion is better.
    share = (x - a) * ratio
    far = jnp.where(share < 1 - 1e-9, 1 - share, x / jnp.where(is_upper & (x > a), x - a, 1) ** 2)
    near = jnp.exp(kernel) + (a - x) * (1 - jnp.exp(kernel) * ratio)
    return jnp.where(is_upper, kernel, 0) + jnp.log(jnp.where(is_upper, far, near))


@jax.jit
def log_beta_tails(
    log_beta_kernel: Array, a: Array, pull: Array, q: Array, least_pull: float = 0.0
) -> tuple[Array, Array]:
    """The logs of the regularised incomplete beta function I_q(a, b) and of 1 minus it, for q <= 1/2.

    The kernel is q^a (1 - q)^b / B(a, b), and `pull` is (a + b) q: both stay smooth as b grows without
    bound. With s the change in logit q, either tail is the kernel times the integral over a half line of
    exp(a s - (a + b) log(1 + q (exp(s) - 1))). Up to `least_pull` it is the lower tail that is integrated.
    """
    is_upper = (pull > a) & (pull > least_pull)
    width = 0.5 / (1 + jnp.abs(a - pull) + jnp.sqrt(pull))
    reach = jnp.maximum(512 * width, jnp.where(is_upper, 0, 2 * _DEPTH / a))
    edges = width[..., None] * (reach / width)[..., None] ** np.linspace(0, 1, 20)
    edges = jax.lax.stop_gradient(jnp.concatenate([0 * edges[..., :1], edges], axis=-1))
    nodes, weights = gauss_legendre(12)
    steps = jnp.diff(edges)[..., None]
    a, pull, q, upward = (value[..., None, None] for value in (a, pull, q, is_upper))
    s = edges[..., :-1, None] + steps * nodes
    s = jnp.where(upward, jnp.minimum(s, 2 * _DEPTH), -s)
    growth = jnp.expm1(s)
    integrand = jnp.exp(a * s - pull * growth * log1p_ratio(q * growth))
    integral = jnp.sum(steps * weights * integrand, axis=(-2, -1))
    return both_tails(at_most(log_beta_kernel + jnp.log(integral), 0), is_upper)
