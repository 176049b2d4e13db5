"""The distributions of a regression's rows, from their means. Every parameter has one entry for each row."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions import (
    Frequency,
    Gamma,
    InverseGaussian,
    LogNormal,
    NegativeBinomial,
    Poisson,
    Severity,
    ZeroModified,
)

# The parameters that each family has besides its coefficients.
COUNT_FAMILIES = {
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "zero_inflated_poisson": ("zero_probability",),
    "zero_inflated_negative_binomial": ("dispersion", "zero_probability"),
}
LOSS_FAMILIES = dict.fromkeys(("gamma", "inverse_gaussian", "lognormal"), ("dispersion",))
EXTRAS: dict[str, tuple[str, ...]] = {**COUNT_FAMILIES, **LOSS_FAMILIES}
LIKELIHOODS = ("exact", "offset", "compound")


def count_distribution(mean: Array, dispersion: Any = None, zero_probability: Any = None) -> Frequency:
    """The count, which is 0 with `zero_probability`, and otherwise has this mean and may be 0 too."""
    if zero_probability is not None:
        base = count_distribution(jnp.where(mean == 0, 1, mean), dispersion)
        log_zero = -base.mean if dispersion is None else base._log_zero()
        zero = jnp.where(mean == 0, 1, zero_probability + (1 - zero_probability) * jnp.exp(log_zero))
        return ZeroModified.unchecked(base=base, zero_probability=zero)
    if dispersion is None:
        return Poisson.unchecked(mean=mean)
    return NegativeBinomial.unchecked(mean=mean, dispersion=jnp.broadcast_to(dispersion, mean.shape))


def count_log_probability(
    count: Array, mean: Array, dispersion: Any = None, zero_probability: Any = None
) -> Array:
    """log P(N = count) under `count_distribution`, in a form that keeps its digits at a small mean."""
    plain = count_distribution(mean, dispersion)._inner_log_probability(count)
    if zero_probability is None:
        return plain
    kept, inflated = jnp.log1p(-zero_probability) + plain, (count == 0) & (zero_probability > 0)
    return jnp.where(inflated, jnp.logaddexp(jnp.log(jnp.where(inflated, zero_probability, 1)), kept), kept)


def loss_distribution(family: str, mean: Array, dispersion: Array) -> Severity:
    """One loss. The dispersion is 1 / shape, or a lognormal's sigma^2."""
    dispersion = jnp.broadcast_to(dispersion, mean.shape)
    if family == "lognormal":
        return LogNormal.unchecked(mu=jnp.log(mean) - dispersion / 2, sigma=jnp.sqrt(dispersion))
    if family == "gamma":
        return Gamma.unchecked(shape=1 / dispersion, scale=mean * dispersion)
    return InverseGaussian.unchecked(mean=mean, shape=1 / dispersion)


def total_distribution(
    family: str, likelihood: str, count: Array, mean: Array, dispersion: Array
) -> Severity:
    """The total of `count` losses, where that is in the family: not for an exact lognormal.

    Under `offset`, Equation 4 of the RSS paper, only the mean grows with the count. For the gamma and the
    lognormal the total is then the count times one draw. An inverse Gaussian draw has shape / count.
    """
    power = 0 if likelihood == "offset" else {"gamma": 1, "inverse_gaussian": 2}[family]
    return loss_distribution(family, count * mean, dispersion / count**power)
