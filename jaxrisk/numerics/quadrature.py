"""Gauss-Legendre rules."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_GRADED = 2.0 ** np.arange(7)  # Over these distances an integrand of unit rate falls to round-off.
_PANEL_NODES = 14


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def panels_between(
    edges: Array | np.ndarray, start: Array, end: Array, rate: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Nodes and weights from start to end, in panels between those of the `edges` that lie inside.

    Further edges are graded toward both ends, where the log of the integrand changes at about this `rate`.
    Only the ends carry derivatives.
    """
    low, high = jax.lax.stop_gradient((start, end))
    inner = jnp.concatenate([edges, low + _GRADED / rate(low), high - _GRADED / rate(high)])
    inner = jnp.sort(jax.lax.stop_gradient(inner))
    inner = jnp.where(inner <= low, start, jnp.where(inner >= high, end, inner))
    cuts, (nodes, weights) = jnp.concatenate([start[None], inner, end[None]]), gauss_legendre(_PANEL_NODES)
    widths = jnp.diff(cuts)[:, None]
    return (cuts[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()
