"""Severities made from other severities: mixtures, truncations, shifts, splices and layers."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Parameter, Severity, require_kind
from jaxrisk.distributions.composite import Composite
from jaxrisk.distributions.parts import Atoms, Parts, gather, join
from jaxrisk.errors import InputError
from jaxrisk.numerics.constraints import NON_NEGATIVE, POSITIVE, PROBABILITY, REAL, ROW
from jaxrisk.numerics.elementary import at_most


def _has_mass(severity: Severity, lower: Array | None, upper: Array | None) -> Array:
    return gather(severity._parts().within(lower, upper).masses()).factor > 0


class Mixture(Composite):
    """One of `components`, chosen anew for each loss with probabilities `weights`."""

    family = "mixture"
    constraints: ClassVar = {"weights": ROW}

    weights: Parameter
    components: Sequence[Severity]

    def __post_init__(self) -> None:
        super().__post_init__()
        components = vars(self).get("components")
        if not isinstance(components, list | tuple):
            raise InputError(f"must be a list of severities, but is {components!r:.60}.", "components")
        for position, component in enumerate(components):
            require_kind(component, Severity, f"components.{position}")
        if len(self.weights) != len(components):
            given, needed = len(self.weights), len(components)
            raise InputError(f"has {given} entries, but there are {needed} components.", "weights")
        vars(self)["components"] = tuple(components)

    def _parts(self) -> Parts:
        weights = self.weights / jnp.sum(self.weights)
        return join([component._parts().scaled(weights[i]) for i, component in enumerate(self.components)])


class Truncated(Composite):
    """`base`, given that lower < X <= upper. Either end may be left out."""

    family = "truncated"
    constraints: ClassVar = {"lower": REAL, "upper": REAL}
    optional_fields = ("lower", "upper")

    base: Severity
    lower: Parameter = None
    upper: Parameter = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_kind(vars(self).get("base"), Severity, "base")
        if self.lower is not None and self.upper is not None:
            self._require("must be above lower, with some of the base's probability between them.", "upper")
        elif self.lower is not None:
            self._require("leaves nothing: the base has no probability above it.", "lower")
        else:
            self._require("leaves nothing: the base has no probability up to it.", "upper")

    def _consistent(self) -> Array:
        return _has_mass(self.base, self.lower, self.upper)

    def _parts(self) -> Parts:
        return self.base._parts().within(self.lower, self.upper).normalised()


class Shifted(Composite):
    """`base` plus a constant."""

    family = "shifted"
    constraints: ClassVar = {"shift": REAL}

    base: Severity
    shift: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        require_kind(vars(self).get("base"), Severity, "base")

    def _parts(self) -> Parts:
        return self.base._parts().shifted(self.shift)


class Spliced(Composite):
    """With `tail_probability`, `tail` given that it exceeds `threshold`; else `body` given that it does not.

    The tail is a law of the loss itself, not of its excess: give a generalized Pareto that was fitted to
    excesses the threshold as its `location`.
    """

    family = "spliced"
    constraints: ClassVar = {"threshold": REAL, "tail_probability": PROBABILITY}

    body: Severity
    tail: Severity
    threshold: Parameter
    tail_probability: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("body", "tail"):
            require_kind(vars(self).get(name), Severity, name)
        self._require(
            "must have some of the body's probability up to it, and some of the tail's above it.", "threshold"
        )

    def _consistent(self) -> Array:
        return _has_mass(self.body, None, self.threshold) & _has_mass(self.tail, self.threshold, None)

    def _parts(self) -> Parts:
        body = self.body._parts().within(None, self.threshold).normalised()
        tail = self.tail._parts().within(self.threshold, None).normalised()
        return join([body.scaled(1 - self.tail_probability), tail.scaled(self.tail_probability)])


class Layer(Composite):
    """The payment min(max(X - deductible, 0), limit) on each loss X of `base`, payments of 0 included."""

    family = "layer"
    constraints: ClassVar = {"deductible": NON_NEGATIVE, "limit": POSITIVE}
    optional_fields = ("limit",)

    base: Severity
    deductible: Parameter = 0.0
    limit: Parameter = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_kind(vars(self).get("base"), Severity, "base")

    def _parts(self) -> Parts:
        excess = self.base._parts().shifted(-self.deductible)
        atoms = []
        for group in excess.atoms:
            paid = jnp.where(group.values > 0, group.values, 0)
            atoms.append(group._replace(values=paid if self.limit is None else at_most(paid, self.limit)))
        smooth, zero = Parts(excess.pieces), jnp.zeros(())
        if smooth.pieces:
            ends = [(zero, smooth.up_to(zero))]
            if self.limit is not None:
                ends.append((jnp.asarray(self.limit), smooth.above(self.limit)))
            for place, terms in ends:
                factor, log_scale = gather(terms)
                atoms.append(Atoms(place[None], factor[None], log_scale))
        return Parts(smooth.within(zero, self.limit).pieces, tuple(atoms))
