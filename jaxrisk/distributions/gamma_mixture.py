"""A mixture of gamma distributions that is held as arrays, as an event loss table needs."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Parameter, compiled_property
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.distributions.exponential import Gamma
from jaxrisk.distributions.window import Tails, Window
from jaxrisk.errors import InputError
from jaxrisk.numerics import logspace, roots
from jaxrisk.numerics.constraints import POSITIVE_VALUES, ROW
from jaxrisk.numerics.elementary import at_most

# The pairs of an amount and a component that are evaluated together, which bounds the memory.
_AT_ONCE = 2**15
_LOG_RANGE = 700.0  # Of floats.


class GammaMixture(Continuous):
    """With probability `weights[i]`, a gamma of mean `means[i]` and shape `shapes[i]`.

    It is the same law as a `Mixture` of `Gamma`s, but stays quick and compact with many thousands of them.
    A shape is 1 / cv^2 for a coefficient of variation cv.
    """

    family = "gamma_mixture"
    constraints: ClassVar = {"weights": ROW, "means": POSITIVE_VALUES, "shapes": POSITIVE_VALUES}
    _is_smooth = False

    weights: Parameter
    means: Parameter
    shapes: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("means", "shapes"):
            if (given := len(getattr(self, name))) != len(self.weights):
                raise InputError(f"has {given} entries, but there are {len(self.weights)} weights.", name)

    def _components(self) -> Gamma:
        """All of them as one batch."""
        return Gamma.unchecked(shape=self.shapes, mean=self.means)

    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights)

    def _mixed(self, logs_of: Callable[[Gamma, Array], Any], x: Array) -> Any:
        """The log of the weighted mean of something positive, from its logs for one component at one x."""

        def at(x: Array) -> Any:
            logs = jax.vmap(logs_of, (0, None))(self._components(), x)
            return jax.tree.map(lambda own: logspace.log_mix(self._shares(), own), logs)

        points, most = jnp.ravel(x), max(_AT_ONCE // len(self.weights), 1)
        found = jax.vmap(at)(points) if len(points) <= most else jax.lax.map(at, points, batch_size=most)
        return jax.tree.map(lambda own: own.reshape(jnp.shape(x)), found)

    @compiled_property
    def mean(self) -> Array:
        return self._shares() @ self.means

    @compiled_property
    def variance(self) -> Array:
        return self._shares() @ (self.means**2 / self.shapes + (self.means - self.mean) ** 2)

    def _window_moments(self, window: Window, origin: Array) -> tuple[Array, Array]:
        def of_one(component: Gamma) -> tuple[Array, ...]:
            own = window._replace(base=component)
            return *own.mass(), *own.moments(origin)

        factors, logs, means, variances = jax.vmap(of_one)(self._components())
        masses = self._shares() * factors
        unit = jax.lax.stop_gradient(jnp.max(jnp.where(masses > 0, logs, logspace.LOG_ZERO)))
        masses = masses * jnp.exp(at_most(logs - unit, 100))
        masses = masses / jnp.where(masses.sum() > 0, masses.sum(), 1)
        mean = masses @ means
        return mean, masses @ (variances + (means - mean) ** 2)

    def _inner_log_density(self, x: Array) -> Array:
        return self._mixed(Gamma._log_density, x)

    def _inner_log_tails(self, x: Array) -> Tails:
        return self._mixed(Gamma._log_tails, x)

    def _inner_log_stop_loss(self, x: Array) -> Array:
        return self._mixed(Gamma._inner_log_stop_loss, x)

    def _invert(self, log_cdf: Array, log_survival: Array) -> Array:
        def shortfall(law: GammaMixture, tails: Tails, log_x: Array) -> Array:
            lower, upper = law._inner_log_tails(jnp.exp(log_x))
            return jnp.where(tails[1] < tails[0], upper - tails[1], tails[0] - lower)

        tails = log_cdf, log_survival
        frozen, reach = jax.lax.stop_gradient((self, tails)), jnp.full(jnp.shape(log_cdf), _LOG_RANGE)
        # Between two peaks the tails are flat, where Newton's steps would fail.
        _, root = roots.bisect(lambda log_x: shortfall(*frozen, log_x) > 0, -reach, reach, 62)
        return jnp.exp(roots.implicit(lambda log_x: shortfall(self, tails, log_x), root))

    def _knots(self) -> Array:
        return jnp.sort(jax.vmap(Gamma._knots)(self._components()).ravel())

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        picks = jax.random.choice(first, len(self.weights), shape, p=jax.lax.stop_gradient(self._shares()))
        means, shapes = jnp.asarray(self.means)[picks], jnp.asarray(self.shapes)[picks]
        return means / shapes * jax.random.gamma(second, shapes, shape)
