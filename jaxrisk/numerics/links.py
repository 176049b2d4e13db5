"""Link functions, which map a parameter's range to the line on which effects add up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxrisk.errors import InputError, suggest


class LinkFunction(NamedTuple):
    """`inverse` gives the parameter from the linear predictor, and `forward` undoes it.

    A link for probabilities has `complement`, which is 1 - inverse with its digits kept near 1. Under a
    `unit_free` link, a step in the predictor means the same whatever the parameter's unit.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    complement: Callable[[Array], Array] | None = None
    unit_free: bool = False


def _hazard(predictor: Array) -> Array:
    # Past the cap exp(-hazard) is exactly 0, and an overflow would make its derivative NaN.
    return jnp.exp(jnp.minimum(predictor, 7.0))


LINKS = {
    "log": LinkFunction(jnp.log, jnp.exp, unit_free=True),
    "identity": LinkFunction(jnp.asarray, jnp.asarray),
    "logit": LinkFunction(special.logit, jax.nn.sigmoid, lambda x: jax.nn.sigmoid(-x), unit_free=True),
    "probit": LinkFunction(special.ndtri, special.ndtr, lambda x: special.ndtr(-x), unit_free=True),
    "cloglog": LinkFunction(
        lambda p: jnp.log(-jnp.log1p(-p)),
        lambda x: -jnp.expm1(-_hazard(x)),
        lambda x: jnp.exp(-_hazard(x)),
        unit_free=True,
    ),
    "inverse": LinkFunction(jnp.reciprocal, jnp.reciprocal),
    "sqrt": LinkFunction(jnp.sqrt, jnp.square),
}


def check_link(name: Any, path: str) -> str:
    """The name of a link, or an `InputError`."""
    if not isinstance(name, str) or name not in LINKS:
        raise InputError(f"there is no link {name!r:.60}. {suggest(name, LINKS)}", path)
    return str(name)
