"""The rules by which a figure is given, given with a warning, or withheld."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.errors import NumericalError
from jaxrisk.notices import Kind, notify

WORST_ERROR = 1e-2
WORST_SAMPLED_ERROR = 5e-2  # Of a sample's posterior, which aims for `WORST_ERROR` and often just misses it.


def traced_tolerance(rtol: float) -> float:
    """The error above which a traced figure, which can carry no warning, is NaN."""
    return min(max(100 * rtol, 1e-4), WORST_ERROR)


def judge(
    error: float, rtol: float, figure: str, remedy: str, stated: float = 0.0, worst: float = WORST_ERROR
) -> None:
    """Warn of a figure that misses `rtol`, and refuse one that is useless.

    A tiny figure is judged against a floor. Its error over its own size is larger, and is the one `stated`.
    """
    stated = max(stated, error)
    if not error <= worst:
        size = f"its relative error may be {stated:.1g}" if stated < 1 else "it could not be found"
        raise NumericalError(f"No figure for {figure}: {size}. {remedy}")
    if error > rtol:
        size = f"may be {stated:.1e}, above the {rtol:g} asked for" if stated < 1 else "may be 100% or more"
        notify(Kind.ACCURACY, f"The relative error for {figure} {size}. {remedy}")


def nan_unless(value: Array, sound: Array, inputs: Any) -> Array:
    """The value; where it is not sound, NaN with a NaN derivative in every input."""
    if not isinstance(sound, jax.core.Tracer) and np.all(sound):
        return value
    leaves = [leaf.ravel() for leaf in map(jnp.asarray, jax.tree.leaves(inputs)) if leaf.dtype.kind == "f"]
    return value + jnp.where(sound, 0.0, jnp.nan) * jnp.nansum(jnp.concatenate(leaves))
