"""The form that every severity reduces to: a sum of continuous pieces and of atoms.

Wrappers only rearrange these parts. However deeply they nest, a probability is then a sum of positive
terms, each taken from a plain family in the tail where it is accurate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.window import ContinuousLaw, Term, Window
from jaxrisk.numerics import logspace
from jaxrisk.numerics.elementary import at_least, at_most
from jaxrisk.numerics.logspace import LOG_ZERO


def value(term: Term) -> Array:
    """The probability itself. The cap keeps 0 * exp(log_scale) from being NaN; no other term reaches it."""
    return term.factor * jnp.exp(at_most(term.log_scale, 300))


def total(terms: Sequence[Term], log_unit: Array | float = 0.0) -> Array:
    """The sum of the terms, in units of exp(log_unit)."""
    return sum((value(Term(factor, scale - log_unit)) for factor, scale in terms), jnp.zeros(()))


def gather(terms: Sequence[Term]) -> Term:
    """The sum of the terms, at the scale of the largest."""
    largest = jnp.asarray(LOG_ZERO)
    for factor, log_scale in jax.lax.stop_gradient(list(terms)):
        largest = jnp.maximum(largest, log_scale + logspace.log(factor))
    unit = jnp.where(largest > LOG_ZERO / 2, largest, 0)
    return Term(total(terms, unit), unit)


def log_total(terms: Sequence[Term]) -> Array:
    """The log of the sum of the terms."""
    factor, log_scale = gather(terms)
    return logspace.log(factor) + log_scale


class Piece(NamedTuple):
    """The law of base + shift between `lower` and `upper`, times `weight`. It is not renormalised."""

    base: ContinuousLaw
    weight: Term
    shift: Array
    lower: Array | None = None
    upper: Array | None = None

    @property
    def window(self) -> Window:
        """The piece in its base's own coordinate."""
        return Window(
            self.base, *(None if end is None else end - self.shift for end in (self.lower, self.upper))
        )

    def weigh(self, term: Term) -> Term:
        return Term(self.weight.factor * term.factor, self.weight.log_scale + term.log_scale)

    def mass(self) -> Term:
        return self.weigh(self.window.mass())

    def within(self, lower: Array | None, upper: Array | None) -> "Piece":
        if self.lower is not None:
            lower = self.lower if lower is None else at_least(lower, self.lower)
        if self.upper is not None:
            upper = self.upper if upper is None else at_most(upper, self.upper)
        return self._replace(lower=lower, upper=upper)

    def shifted(self, shift: Array) -> "Piece":
        lower, upper = (None if end is None else end + shift for end in (self.lower, self.upper))
        return self._replace(shift=self.shift + shift, lower=lower, upper=upper)


class Atoms(NamedTuple):
    """Values whose probabilities are factors * exp(log_scale)."""

    values: Array
    factors: Array
    log_scale: Array

    def _running(self, x: Array, side: str, from_top: bool) -> Array:
        order = jnp.argsort(self.values)
        sums = jax.lax.cumsum(self.factors[order], reverse=from_top)
        sums = jnp.pad(sums, (0, 1) if from_top else (1, 0))
        return sums[jnp.searchsorted(self.values[order], x, side=side)]

    def above(self, x: Array) -> Term:
        return Term(self._running(x, "right", from_top=True), self.log_scale)

    def up_to(self, x: Array) -> Term:
        return Term(self._running(x, "right", from_top=False), self.log_scale)

    def at(self, x: Array) -> Term:
        order = jnp.argsort(self.values)
        values = self.values[order]
        sums = jax.ops.segment_sum(self.factors[order], jnp.searchsorted(values, values), values.size)
        position = jnp.minimum(jnp.searchsorted(values, x), values.size - 1)
        return Term(jnp.where(values[position] == x, sums[position], 0), self.log_scale)

    def stop_loss(self, x: Array) -> Array:
        """The sum of probability * max(value - x, 0), as the area under the steps of the survival."""
        order = jnp.argsort(self.values)
        values, tails = self.values[order], jax.lax.cumsum(self.factors[order], reverse=True)
        areas = jax.lax.cumsum(jnp.pad(jnp.diff(values) * tails[1:], (0, 1)), reverse=True)
        following = jnp.minimum(jnp.searchsorted(values, x, side="right"), values.size - 1)
        gap = jnp.where(values[following] > x, values[following] - x, 0)
        return value(Term(areas[following] + gap * tails[following], self.log_scale))

    def within(self, lower: Array | None, upper: Array | None) -> "Atoms":
        inside = self.values > (-jnp.inf if lower is None else lower)
        inside &= self.values <= (jnp.inf if upper is None else upper)
        return self._replace(factors=jnp.where(inside, self.factors, 0))


class Parts(NamedTuple):
    """A measure on the line, whose total need not be 1."""

    pieces: tuple[Piece, ...] = ()
    atoms: tuple[Atoms, ...] = ()

    def masses(self) -> list[Term]:
        """The mass of each piece, then of each group of atoms."""
        of_atoms = [Term(jnp.sum(group.factors), group.log_scale) for group in self.atoms]
        return [piece.mass() for piece in self.pieces] + of_atoms

    def above(self, x: Array) -> list[Term]:
        return [piece.within(x, None).mass() for piece in self.pieces] + [a.above(x) for a in self.atoms]

    def up_to(self, x: Array) -> list[Term]:
        return [piece.within(None, x).mass() for piece in self.pieces] + [a.up_to(x) for a in self.atoms]

    def within(self, lower: Array | None, upper: Array | None) -> "Parts":
        """What lies above `lower` and up to `upper`."""
        pieces = tuple(piece.within(lower, upper) for piece in self.pieces)
        return Parts(pieces, tuple(group.within(lower, upper) for group in self.atoms))

    def shifted(self, shift: Array) -> "Parts":
        pieces = tuple(piece.shifted(shift) for piece in self.pieces)
        return Parts(pieces, tuple(group._replace(values=group.values + shift) for group in self.atoms))

    def scaled(self, factor: Array | float, log_scale: Array | float = 0.0) -> "Parts":
        by = Term(jnp.asarray(factor), jnp.asarray(log_scale))
        pieces = tuple(piece._replace(weight=piece.weigh(by)) for piece in self.pieces)
        return Parts(
            pieces, tuple(Atoms(a.values, a.factors * factor, a.log_scale + log_scale) for a in self.atoms)
        )

    def normalised(self) -> "Parts":
        """The same shape with a total of 1; NaN if there is nothing to scale."""
        factor, log_scale = gather(self.masses())
        return self.scaled(1 / jnp.where(factor > 0, factor, jnp.nan), -log_scale)


def join(parts: Sequence[Parts]) -> Parts:
    """The sum of measures."""
    return Parts(
        tuple(p for part in parts for p in part.pieces), tuple(a for part in parts for a in part.atoms)
    )
