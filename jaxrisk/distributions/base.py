"""The base classes of frequencies and severities, with the methods that every family offers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.parts import Parts
from jaxrisk.errors import InputError
from jaxrisk.numerics.constraints import Constraint
from jaxrisk.numerics.elementary import true_log
from jaxrisk.numerics.kernels import rowwise
from jaxrisk.numerics.programs import Program, program
from jaxrisk.numerics.pytree import Node, concrete, stack_alike
from jaxrisk.numerics.stages import joined

# A number, or a list of them, as given; a 64-bit scalar or array once the distribution is built.
Parameter: TypeAlias = Any

# A level this close to the probability up to an atom counts as reached: 0.1 nine times is not 0.9.
LEVEL_SLACK = 2e-15

# Every class that names a `family`, by that name. The model file and the shared tests read it.
FAMILIES: dict[str, type["Distribution"]] = {}


class Formula(Node):
    """A parameter that is a function of the values of causes, such as a `Link`, in place of a number."""

    def _causes(self) -> tuple[str, ...]:
        raise NotImplementedError

    def _at(self, values: Mapping[str, Any]) -> Array:
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...]:
        return ()


def formulas(tree: Any) -> list[Formula]:
    """The outermost formulas anywhere in a pytree."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Formula))
    return [part for part in parts if isinstance(part, Formula)]


def _without_causes(distribution: Any) -> Any:
    for formula in formulas(distribution):
        raise InputError(
            f"this distribution depends on {', '.join(formula._causes())}, so it has no figures of its own. "
            "Put it in a Portfolio with its causes, and aggregate that."
        )
    return distribution


def compiled_property(method: Callable[[Any], Array]) -> Any:
    """A property that is compiled as a whole, and not one operation at a time."""
    checked = functools.wraps(method)(lambda self: method(_without_causes(self)))
    return property(Program(checked, work="light"), doc=method.__doc__)


class Computed:
    """The default of a field that may be left out, and is then computed from the others when read."""

    def __init__(self, compute: Callable[[Any], Array]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return None if instance is None else self.compute(_without_causes(instance))


@program(0)
def _evaluate(method: str, distribution: "Distribution", x: Array) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, getattr(_without_causes(distribution), method)(x))


@program(2)
def _draw(distribution: "Distribution", key: Array, shape: tuple[int, ...]) -> Array:
    return _without_causes(distribution)._sample(key, shape)


def reaches(level: Array, cdf: Array, survival: Array, slack: float = LEVEL_SLACK) -> Array:
    """Whether the cdf is at the level or above, judged in the smaller tail."""
    # A level near 1 is itself known only to the spacing of the floats there.
    spacing = 2.0**-53 if slack else 0.0
    upper = survival <= (1 - level) * (1 + slack) + spacing
    return jnp.where(level <= 0.5, cdf >= level * (1 - slack), upper)


class Distribution(Node):
    """A distribution whose fields are its parameters, named as in the model file.

    `constraints` gives the range of each numeric field. Any other field is static (a whole number),
    a distribution, or a tuple of distributions. Methods broadcast over their argument.
    """

    family: ClassVar[str]
    constraints: ClassVar[dict[str, Constraint]] = {}
    optional_fields: ClassVar[tuple[str, ...]] = ()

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
            if isinstance(held.get(name), Formula):
                if constraint.is_list:
                    raise InputError("is a list, and only a single number can depend on causes.", name)
                if shape := held[name]._shape():
                    raise InputError(f"must be one number, but its function returns shape {shape}.", name)
            elif name in held:
                held[name] = constraint.check(held[name], name)
            elif name not in self.optional_fields:
                raise InputError(f"is missing. It must be {constraint.wording}.", name)

    def _consistent(self) -> Array:
        """Whether the parameters agree with each other, beyond their own ranges. May be traced."""
        return jnp.asarray(True)

    def _require(self, reason: str, path: str) -> None:
        """Refuse parameters that are known not to be `_consistent`."""
        known = concrete(self)
        if known is not None and not formulas(self):
            with jax.core.eval_context():
                if not are_consistent([known])[0]:
                    raise InputError(reason, path)

    def _require_one_of(self, first: str, second: str) -> None:
        held = vars(self)
        if first in held and second in held:
            raise InputError(f"cannot be given together with {first}. Keep one of them.", second)
        if first not in held and second not in held:
            raise InputError(f"is missing. Give {first} or {second}.", first)

    def log_density(self, x: ArrayLike) -> Array:
        """The log of the density; at a value with a probability of its own, the log of that."""
        return true_log(_evaluate("_log_density", self, jnp.asarray(x, float)))

    def log_survival(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return true_log(_evaluate("_log_survival", self, jnp.asarray(x, float)))

    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return _evaluate("_survival", self, jnp.asarray(x, float))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return _evaluate("_cdf", self, jnp.asarray(x, float))

    def quantile(self, level: ArrayLike) -> Array:
        """The least x with P(X <= x) >= level. Levels 0 and 1 give the ends of the support."""
        known = concrete(level)
        levels = np.ravel([] if known is None else known)
        for wrong in levels[(levels < 0) | (levels > 1)][:1]:
            hint = f" Did you mean {wrong / 100:.12g}?" if 1 < wrong < 100 else ""
            raise InputError(f"must be from 0 to 1, but is {wrong:.12g}.{hint}", "level")
        level = jnp.asarray(level, float)
        return _evaluate("_quantile", self, jnp.where((level >= 0) & (level <= 1), level, jnp.nan))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws."""
        return _draw(self, key, (shape,) if isinstance(shape, int) else tuple(shape))

    @compiled_property
    def sd(self) -> Array:
        """The standard deviation. Like `mean` and `variance`, it is infinite where the integral is."""
        variance = self.variance
        return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    # Subclasses supply these. They take arrays of floats, and write log 0 as LOG_ZERO.

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _log_survival(self, x: Array) -> Array:
        raise NotImplementedError

    def _survival(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, level: Array) -> Array:
        raise NotImplementedError

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError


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
        return _evaluate("_stop_loss", self, jnp.asarray(x, float))

    def _stop_loss(self, x: Array) -> Array:
        raise NotImplementedError

    def _parts(self) -> Parts:
        """The distribution as a sum of continuous pieces and atoms, which is what wrappers work on."""
        raise NotImplementedError

    def _knots(self) -> Array | None:
        """Sorted points between which the continuous part is smooth and gently curved; None if it has none.

        The first is the lower end of the support, or a point with 1e-25 below it if the mass lies far
        from that end. The last is the upper end, or a point with about 1e-25 above it. A knot at a kink
        moves with the parameters, derivatives included, as does any knot that coincides with it.
        """
        raise NotImplementedError

    def _grid_knots(self) -> Array | None:
        """The `_knots` that a grid is to span. A lower loss counts as the first, and shows as a bias."""
        return self._knots()

    def _atoms(self) -> tuple[Array, Array] | None:
        """Values and their probabilities, in any order, repeats and zeros allowed; None if there are none."""
        return None

    def _continuous_survival(self, x: Array) -> Array:
        """P(X > x, and X is not at an atom)."""
        return self.survival(x)

    def _log_laplace(self, s: Array) -> Array | None:
        """log E[exp(-s X)] for complex s with positive real part; None if there is no closed form."""
        return None


def are_consistent(distributions: Sequence[Distribution]) -> Array:
    """Whether each is `_consistent`, by one program for each family. It may be traced."""
    batches, order = stack_alike(distributions)
    return joined([rowwise(_is_consistent, (), (batch,), size=1024) for batch in batches])[np.argsort(order)]


def _is_consistent(distribution: Distribution) -> Array:
    return distribution._consistent()


def require_kind(value: Any, kind: type[Distribution], path: str) -> None:
    """Refuse a field that should hold a frequency or a severity, and does not."""
    if not isinstance(value, kind):
        raise InputError(f"must be a {kind.__name__.lower()} distribution, but is {value!r:.60}.", path)
