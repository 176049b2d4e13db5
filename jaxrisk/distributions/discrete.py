"""Severities that take finitely many values."""

from typing import ClassVar

import jax.numpy as jnp

from jaxrisk.distributions.base import Parameter
from jaxrisk.distributions.composite import Composite
from jaxrisk.distributions.parts import Atoms, Parts
from jaxrisk.errors import InputError
from jaxrisk.numerics.constraints import ROW, VALUES


class Discrete(Composite):
    """Each of `values` with its probability. Values may repeat, and stand in any order."""

    family = "discrete"
    constraints: ClassVar = {"values": VALUES, "probabilities": ROW}

    values: Parameter
    probabilities: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.probabilities) != len(self.values):
            given, needed = len(self.probabilities), len(self.values)
            raise InputError(f"has {given} entries, but there are {needed} values.", "probabilities")

    def _parts(self) -> Parts:
        probabilities = self.probabilities / jnp.sum(self.probabilities)
        return Parts(atoms=(Atoms(jnp.asarray(self.values), probabilities, jnp.zeros(())),))


class Empirical(Composite):
    """A sample of losses, each as likely as the others."""

    family = "empirical"
    constraints: ClassVar = {"values": VALUES}

    values: Parameter

    def _parts(self) -> Parts:
        size = len(self.values)
        return Parts(atoms=(Atoms(jnp.asarray(self.values), jnp.full(size, 1 / size), jnp.zeros(())),))
