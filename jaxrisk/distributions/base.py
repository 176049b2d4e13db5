"""What every frequency and every severity offers, to users and to the aggregation."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.numerics.constraints import Constraint
from jaxrisk.numerics.pytree import Node

# Every class that names a `family`, by that name. The model file and the shared tests read it.
FAMILIES: dict[str, type["Distribution"]] = {}


class Distribution(Node):
    """A distribution whose fields are its parameters, named as in the model file.

    `constraints` gives the range of each numeric field. Any other field is static (a whole number),
    a distribution, or a tuple of distributions. Methods broadcast over their argument.
    """

    family: ClassVar[str]
    constraints: ClassVar[dict[str, Constraint]] = {}

    if TYPE_CHECKING:  # A field in some families and a property in others.

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "family" in vars(cls):
            FAMILIES[cls.family] = cls

    def __post_init__(self) -> None:
        super().__post_init__()
        held = vars(self)
        for name, constraint in self.constraints.items():
            if name in held:
                held[name] = constraint.check(held[name], name)

    def _consistent(self) -> Array:
        """Whether the parameters agree with each other, beyond their own ranges. May be traced."""
        return jnp.asarray(True)

    def log_density(self, x: ArrayLike) -> Array:
        """The log of the density; at a value with a probability of its own, the log of that."""
        raise NotImplementedError

    def log_survival(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        raise NotImplementedError

    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        raise NotImplementedError

    def quantile(self, level: ArrayLike) -> Array:
        """The least x with P(X <= x) >= level."""
        raise NotImplementedError

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws."""
        raise NotImplementedError

    @property
    def sd(self) -> Array:
        """The standard deviation. Like `mean` and `variance`, it is infinite where the integral is."""
        return jnp.sqrt(self.variance)


class Frequency(Distribution):
    """The number of losses in a period."""

    def _log_pgf(self, log_z: Array) -> Array:
        """log E[z^N] from log z, real or complex, elementwise.

        It keeps relative accuracy for log z near 0, and does not overflow or underflow for a real part
        from LOG_ZERO to far above 0. Where the series diverges at a real z, it is -LOG_ZERO.
        """
        raise NotImplementedError


class Severity(Distribution):
    """The size of one loss: a continuous part, atoms, or both."""

    def stop_loss(self, x: ArrayLike) -> Array:
        """E[max(X - x, 0)]."""
        raise NotImplementedError

    def _knots(self) -> Array | None:
        """Sorted points between which the continuous part is smooth and gently curved; None if it has none.

        The first is the lower end of the support, or a point with 1e-25 below it if the mass lies far
        from that end. The last is the upper end, or a point with about 1e-25 above it. A knot at a kink
        moves with the parameters, derivatives included, as does any knot that coincides with it.
        """
        raise NotImplementedError

    def _atoms(self) -> tuple[Array, Array] | None:
        """Values and their probabilities, in any order, repeats and zeros allowed; None if there are none."""
        return None

    def _continuous_survival(self, x: Array) -> Array:
        """P(X > x, and X is not at an atom)."""
        return self.survival(x)

    def _log_laplace(self, s: Array) -> Array | None:
        """log E[exp(-s X)] for complex s with positive real part; None if there is no closed form."""
        return None
