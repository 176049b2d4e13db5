"""A regression's link: one of the named ones, or any monotone JAX function of the mean."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.errors import InputError
from jaxrisk.numerics.kernels import entrywise
from jaxrisk.numerics.links import LINKS, LinkFunction, check_link
from jaxrisk.numerics.roots import bisect
from jaxrisk.numerics.stages import library

LinkLike = str | Callable[[Array], Array]

# The log of a mean is sought within this of 0, where the mean and its square are finite floats.
_LOG_RANGE = 300.0


def checked_link(link: Any, path: str) -> LinkLike:
    """A link's name, or a function that was seen to be monotone."""
    if not callable(link):
        return check_link(link, path)
    values = np.asarray(link(jnp.asarray(np.r_[0.25, 0.5, np.logspace(-9, 12, 200)])))
    steps = np.diff(values[2:][np.isfinite(values[2:])]) * (values[1] - values[0])
    if not np.isfinite(values[:2]).all() or values[0] == values[1] or (steps < 0).any():
        raise InputError("must be a monotone function of the mean, defined from 0 up, such as jnp.log.", path)
    return link


def link_function(link: LinkLike) -> LinkFunction:
    """The link and its inverse."""
    return LINKS[link] if isinstance(link, str) else LinkFunction(link, functools.partial(_invert, link))


def applied(link: LinkLike, direction: str, values: Any) -> Any:
    """The link's "forward" or "inverse" function of a vector, by one program for every length."""
    return entrywise(_applied, (link, direction), (), values)


def _applied(link: LinkLike, direction: str, _: Any, values: Array) -> Any:
    return getattr(link_function(link), direction)(values)


def _invert(link: Callable[[Array], Array], predictor: Array) -> Array:
    """The mean with this predictor, or NaN. Bisection finds it, and Newton steps give it derivatives."""
    target = jax.lax.stop_gradient(predictor)
    direction = jnp.sign(link(jnp.asarray(0.5)) - link(jnp.asarray(0.25)))

    def too_low(log_mean: Array) -> Array:
        return direction * (link(jnp.exp(log_mean)) - target) < 0  # False past the link's domain.

    ends = jnp.full_like(target, -_LOG_RANGE), jnp.full_like(target, _LOG_RANGE)
    log_mean = jax.lax.stop_gradient(bisect(too_low, *ends, 60)[0])
    found = log_mean
    for _ in range(2):  # Each step doubles the order to which the derivatives are right.
        value, slope = jax.jvp(lambda t: link(jnp.exp(t)), (log_mean,), (jnp.ones_like(log_mean),))
        log_mean = log_mean - (value - predictor) / slope
    return jnp.where(jnp.abs(log_mean - found) < 1e-6, jnp.exp(log_mean), jnp.nan)


def mean_at(link: LinkLike, rows: Array, coefficients: Array) -> Array:
    """The mean in each row of a design; NaN where the link gives a negative one.

    A coefficient of minus infinity, that of a group without losses, makes the group's mean 0.
    """
    xp = library(rows, coefficients)
    lost = xp.isneginf(coefficients := xp.asarray(coefficients))
    predictor = rows @ xp.where(lost, 0, coefficients)
    mean = applied(link, "inverse", predictor.ravel()).reshape(predictor.shape)
    inside, against = xp.any(lost & (rows > 0), axis=-1), xp.any(lost & (rows < 0), axis=-1)
    return xp.where(inside, 0, mean) * xp.where(against | ~(inside | (mean >= 0)), np.nan, 1)
