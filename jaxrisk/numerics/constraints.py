"""The ranges that parameters must keep to."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.numerics.pytree import concrete

# A row that misses 1 by more than this could move a 0.999 quantile in its sixth digit.
ROW_TOLERANCE = 1e-9


def within(value: Any, lower: Any, upper: Any, includes_lower: Any) -> Any:
    """Elementwise, whether a value is finite and in its range."""
    above = (value > lower) | ((value == lower) & includes_lower)
    return above & (value <= upper) & (abs(value) < np.inf)


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A range for a number or, if `is_list`, for each number of a list."""

    wording: str
    lower: float = -np.inf
    upper: float = np.inf
    excludes_lower: bool = False
    is_list: bool = False
    sums_to_one: bool = False

    def _inside(self, value: Any) -> Any:
        return within(value, self.lower, self.upper, not self.excludes_lower)

    def holds(self, value: Any) -> Array:
        """Whether a value, which may be traced, can be computed with. Rows are normalised where used."""
        library: Any = jnp if isinstance(value, jax.core.Tracer) else np
        inside = library.all(self._inside(value))
        return inside & (library.sum(value) > 0) if self.sums_to_one else inside

    def check(self, value: Any, path: str) -> Any:
        """The value in 64-bit floats, or an `InputError`. Of a traced value only the shape is checked."""
        value = self._convert(value, path)
        known = concrete(value)
        if known is None:
            return value
        known = np.asarray(known)
        for position in np.flatnonzero(~self._inside(known))[:1]:
            place = f"entry {position} " if self.is_list else ""
            raise InputError(f"{place}must be {self.wording}, but is {known.flat[position]:.12g}.", path)
        if self.sums_to_one and abs(known.sum() - 1) > ROW_TOLERANCE:
            raise InputError(
                f"must sum to 1, but sums to {known.sum():.12g}. "
                "Give more digits, or put the remainder in one entry.",
                path,
            )
        return value

    def _convert(self, value: Any, path: str) -> Any:
        kind = "a list of numbers, not empty" if self.is_list else "a number"
        entries = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
        library: Any = jnp if any(isinstance(entry, jax.core.Tracer) for entry in entries) else np
        try:
            array = library.asarray(value)
            numeric = array.dtype.kind in "iuf" and not any(isinstance(entry, bool) for entry in entries)
        except (TypeError, ValueError, OverflowError):
            numeric = False
        if not numeric or array.ndim != self.is_list or array.size == 0:
            raise InputError(f"must be {kind}, but is {value!r:.60}.", path)
        if array.size > limits.LIST_ENTRIES:
            raise InputError(
                f"has {array.size:,} entries, and the limit is {limits.LIST_ENTRIES:,}. "
                "Group them, or fit a distribution to them.",
                path,
            )
        return array.astype(float)[()]


REAL = Constraint("a finite number")
POSITIVE = Constraint("a finite number above 0", lower=0, excludes_lower=True)
NON_NEGATIVE = Constraint("a finite number, 0 or more", lower=0)
PROBABILITY = Constraint("a probability, from 0 to 1", lower=0, upper=1)
VALUES = dataclasses.replace(REAL, is_list=True)
POSITIVE_VALUES = dataclasses.replace(POSITIVE, is_list=True)
ROW = dataclasses.replace(PROBABILITY, is_list=True, sums_to_one=True)
