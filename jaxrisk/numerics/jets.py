"""A *jet* is a tuple of a function's value at t = 0 and of its first derivatives there: none, one or two."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")
Jet = tuple[Any, ...]


def derivatives(function: Callable[[Any], T], order: int) -> tuple[T, ...]:
    """A function's jet, up to this order."""
    zero, one = (jnp.zeros(()),), (jnp.ones(()),)
    if order < 2:
        return jax.jvp(function, zero, one) if order else (function(*zero),)
    (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(function, (t,), one), zero, one)
    return value, slope, bend


def of_jet(function: Callable[[Any], T], jet: tuple[Any, ...]) -> tuple[T, ...]:
    """The jet of a function of the quantity that has this jet."""
    if len(jet) == 1:
        return (function(*jet),)
    if len(jet) == 2:
        return jax.jvp(function, jet[:1], jet[1:])
    return derivatives(lambda t: function(jet[0] + t * (jet[1] + t / 2 * jet[2])), 2)
