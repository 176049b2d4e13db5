"""The severity that is uniform within each of a row of bins."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import LEVEL_SLACK, Parameter, compiled_property
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.window import Tails, Window
from jaxrisk.errors import InputError
from jaxrisk.numerics import logspace
from jaxrisk.numerics.constraints import ROW, VALUES
from jaxrisk.numerics.elementary import at_least, at_most, both_tails, with_value
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.pytree import concrete

# Knots at these levels keep a wide bin from being one step of the coarse copy from which a grid is chosen.
_KNOT_LEVELS = np.arange(1, 8) / 8


class Histogram(Continuous):
    """Uniform between each two of the rising `edges`, with a probability for each such bin."""

    family = "histogram"
    constraints: ClassVar = {"edges": VALUES, "probabilities": ROW}
    _is_smooth = False

    edges: Parameter
    probabilities: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.probabilities) != len(self.edges) - 1:
            raise InputError(
                f"has {len(self.probabilities)} entries, but there are {len(self.edges)} edges. "
                "Give one for each bin, which is one fewer.",
                "probabilities",
            )
        edges = concrete(self.edges)
        for at in [] if edges is None else np.flatnonzero(np.diff(edges) <= 0)[:1]:
            pair = np.asarray(edges)[at : at + 2]
            raise InputError(f"must rise, but {pair[0]:.12g} is followed by {pair[1]:.12g}.", "edges")

    def _consistent(self) -> Array:
        return jnp.all(jnp.diff(self.edges) > 0)

    def _bins(self) -> tuple[Array, Array, Array]:
        """The edges, the probabilities, and the widths. A bin of padding has no width, and gets 1."""
        edges, widths = jnp.asarray(self.edges), jnp.diff(self.edges)
        return edges, self.probabilities / jnp.sum(self.probabilities), jnp.where(widths > 0, widths, 1)

    def _at_edges(self) -> tuple[Array, Array]:
        """The cdf and the survival at each edge."""
        masses = self._bins()[1]
        return jnp.pad(jnp.cumsum(masses), (1, 0)), jnp.pad(jax.lax.cumsum(masses, reverse=True), (0, 1))

    def _place(self, x: Array) -> tuple[Array, Array]:
        """The nearest point within the edges, and its bin, which holds its own upper edge."""
        edges = jnp.asarray(self.edges)
        x = jnp.where(x <= edges[0], edges[0], jnp.where(x >= edges[-1], edges[-1], x))
        return x, jnp.clip(jnp.searchsorted(edges, x) - 1, 0, len(edges) - 2)

    @compiled_property
    def mean(self) -> Array:
        return self._window_moments(Window(self), jnp.zeros(()))[0]

    @compiled_property
    def variance(self) -> Array:
        return self._window_moments(Window(self), jnp.zeros(()))[1]

    def _window_moments(self, window: Window, origin: Array) -> tuple[Array, Array]:
        edges, masses, widths = self._bins()
        edges = edges if window.lower is None else at_least(edges, window.lower)
        edges = edges if window.upper is None else at_most(edges, window.upper)
        spans, middles = jnp.diff(edges), ((edges[:-1] - origin) + (edges[1:] - origin)) / 2
        masses = masses * spans / widths
        masses = masses / jnp.where(masses.sum() > 0, masses.sum(), 1)
        mean = masses @ middles
        return mean, masses @ ((middles - mean) ** 2 + spans**2 / 12)

    def _support(self) -> tuple[Any, Any]:
        edges, occurs = jnp.asarray(self.edges), jnp.asarray(self.probabilities) > 0
        return edges[jnp.argmax(occurs)], edges[len(occurs) - jnp.argmax(occurs[::-1])]

    def _tails(self, x: Array) -> Tails:
        (edges, masses, widths), (below, above), (x, at) = self._bins(), self._at_edges(), self._place(x)
        density = masses[at] / widths[at]
        tails = below[at] + density * (x - edges[at]), above[at + 1] + density * (edges[at + 1] - x)
        return with_value(tails[0], jnp.minimum(tails[0], 1)), with_value(tails[1], jnp.minimum(tails[1], 1))

    def _cdf(self, x: Array) -> Array:
        return self._tails(x)[0]

    def _survival(self, x: Array) -> Array:
        return self._tails(x)[1]

    @jax.jit
    def _log_tails(self, x: Array) -> Tails:
        cdf, survival = self._tails(x)
        return both_tails(logspace.log(jnp.where(survival < cdf, survival, cdf)), survival < cdf)

    def _log_density(self, x: Array) -> Array:
        (_, masses, widths), (inner, at) = self._bins(), self._place(x)
        return jnp.where(inner == x, logspace.log(masses[at] / widths[at]), LOG_ZERO)

    def _scaled_stop_loss(self, x: Array, log_scale: Array | float) -> Array:
        edges, above, (inner, at) = self._bins()[0], self._at_edges()[1], self._place(x)
        areas = jnp.pad(jax.lax.cumsum(jnp.diff(edges) * (above[:-1] + above[1:]) / 2, reverse=True), (0, 1))
        own = (edges[at + 1] - inner) * (self._survival(x) + above[at + 1]) / 2
        return (areas[at + 1] + own + jnp.where(x < inner, inner - x, 0)) * jnp.exp(log_scale)

    def _bin_of(self, cdf: Array, survival: Array) -> tuple[Array, Array, Array]:
        """The first bin that reaches these tails, and the shares of it that lie below and above the point."""
        (below, above), masses = self._at_edges(), self._bins()[1]
        # The slack allows for the logarithms that the tails have been through.
        from_left = jnp.searchsorted(below[1:], cdf * (1 - 4 * LEVEL_SLACK))
        from_right = jnp.searchsorted(-above[1:], -survival * (1 + 4 * LEVEL_SLACK) - 2.0**-53)
        at = jnp.minimum(jnp.where(survival < cdf, from_right, from_left), len(masses) - 1)
        mass = jnp.where(masses[at] > 0, masses[at], 1)
        return at, at_most((cdf - below[at]) / mass, 1), at_least((survival - above[at + 1]) / mass, 0)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        edges, (at, below, above) = self._bins()[0], self._bin_of(jnp.exp(log_cdf), jnp.exp(log_survival))
        width = edges[at + 1] - edges[at]
        return jnp.where(log_survival < log_cdf, edges[at + 1] - width * above, edges[at] + width * below)

    def _knots(self) -> Array:
        edges, levels = self._bins()[0], jnp.asarray(_KNOT_LEVELS)
        at, shares, _ = jax.lax.stop_gradient(self)._bin_of(levels, 1 - levels)
        inner = edges[at] * (1 - shares) + edges[at + 1] * shares
        return jnp.sort(jnp.concatenate([edges, inner]))
