"""The distributions of a regression's rows, from their means. Every parameter has one entry for each row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import (
    Burr,
    Exponential,
    Frequency,
    Gamma,
    GeneralizedPareto,
    InverseGaussian,
    LogLogistic,
    LogNormal,
    NegativeBinomial,
    Normal,
    Pareto,
    Poisson,
    Severity,
    Truncated,
    Weibull,
    ZeroModified,
)
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.numerics.kernels import entrywise

# The parameters that each family has besides its coefficients.
COUNT_FAMILIES = {
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "zero_inflated_poisson": ("zero_probability",),
    "zero_inflated_negative_binomial": ("dispersion", "zero_probability"),
}
# The law of a sum of these is known, so they can be fitted to totals. The others need single losses.
SUMMED_FAMILIES = ("gamma", "inverse_gaussian", "lognormal")
LOSS_FAMILIES = {
    **dict.fromkeys(SUMMED_FAMILIES, ("dispersion",)),
    "generalized_pareto": ("shape",),
    "pareto": (),
    "weibull": ("shape",),
    "loglogistic": ("shape",),
    "burr": ("shape", "tail_shape"),
    "exponential": (),
    "normal": ("dispersion",),
}
# What the link acts on, where that is not the mean, which a heavy tail may lack. A Pareto's scale is where
# it begins, so the link acts on the scale of its logarithm.
LINKED = {
    **dict.fromkeys(("generalized_pareto", "weibull", "loglogistic", "burr"), "scale"),
    "pareto": "1 / shape",
}
# These begin at a `location`, which is the threshold. The others have losses below it that were not recorded.
ANCHORED = ("generalized_pareto", "pareto")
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


def loss_distribution(
    family: str,
    linked: Array,
    dispersion: Any = None,
    shape: Any = None,
    tail_shape: Any = None,
    location: Any = 0.0,
) -> Continuous:
    """One loss before any threshold, from its mean or whatever else is `LINKED`.

    The dispersion is 1 / shape, a lognormal's sigma^2, or a normal's (sd / mean)^2.
    """
    dispersion, shape, tail_shape, location = jax.tree.map(
        lambda value: jnp.broadcast_to(value, linked.shape), (dispersion, shape, tail_shape, location)
    )
    match family:
        case "lognormal":
            return LogNormal.unchecked(mu=jnp.log(linked) - dispersion / 2, sigma=jnp.sqrt(dispersion))
        case "gamma":
            return Gamma.unchecked(shape=1 / dispersion, scale=linked * dispersion)
        case "inverse_gaussian":
            return InverseGaussian.unchecked(mean=linked, shape=1 / dispersion)
        case "generalized_pareto":
            return GeneralizedPareto.unchecked(shape=shape, scale=linked, location=location)
        case "pareto":
            return Pareto.unchecked(shape=1 / linked, scale=location)
        case "weibull":
            return Weibull.unchecked(shape=shape, scale=linked)
        case "loglogistic":
            return LogLogistic.unchecked(shape=shape, scale=linked)
        case "burr":
            return Burr.unchecked(shape=shape, tail_shape=tail_shape, scale=linked)
        case "exponential":
            return Exponential.unchecked(mean=linked)
    return Normal.unchecked(mean=linked, sd=linked * jnp.sqrt(dispersion))


def recorded_distribution(family: str, mean: Array, threshold: Any = None, **others: Any) -> Severity:
    """One loss that reaches the threshold, if there is one. `mean` is whatever else is `LINKED`."""
    law = loss_distribution(family, mean, **others)
    if threshold is None:
        return law
    return Truncated.unchecked(base=law, lower=jnp.broadcast_to(threshold, mean.shape), upper=None)


def linked_parameters(family: str, law: dict[str, float]) -> tuple[float, ...]:
    """The inverse of `loss_distribution`: from a law's own parameters, its linked value and its `EXTRAS`."""
    match family:
        case "lognormal":
            return np.exp(law["mu"] + law["sigma"] ** 2 / 2), law["sigma"] ** 2
        case "gamma":
            return law["shape"] * law["scale"], 1 / law["shape"]
        case "inverse_gaussian":
            return law["mean"], 1 / law["shape"]
        case "pareto":
            return (1 / law["shape"],)
        case "normal":
            return law["mean"], (law["sd"] / law["mean"]) ** 2
    return tuple(law[name] for name in (LINKED.get(family, "mean"), *LOSS_FAMILIES[family]))


def lowest_value(family: str, extra: str) -> float:
    """Where the range of a severity's parameter begins. Below -1, a GPD's likelihood has no bound."""
    return -1.0 if (family, extra) == ("generalized_pareto", "shape") else 0.0


def mean_above(family: str, extras: dict[str, Any], linked: Any, threshold: Any, location: Any) -> Any:
    """The mean of a recorded loss in each row, which may be infinite. The last three are vectors."""
    return entrywise(_means_above, (family,), extras, (linked, threshold, location))


def _means_above(family: str, extras: dict[str, Any], rows: tuple[Array, ...]) -> Array:
    def of_row(linked: Array, threshold: Array, location: Array) -> Array:
        law = loss_distribution(family, linked, **extras, location=location)
        start = jnp.where(threshold > 0, threshold, 1.0)
        excess = law._scaled_stop_loss(start, -law._log_survival(start))
        return jnp.where(threshold > 0, threshold + excess, law.mean)

    return jax.vmap(of_row)(*rows)


def total_distribution(
    family: str, likelihood: str, count: Array, mean: Array, dispersion: Array
) -> Severity:
    """The total of `count` losses, where that is in the family: not for an exact lognormal.

    Under `offset`, Equation 4 of the RSS paper, only the mean grows with the count. For the gamma and the
    lognormal the total is then the count times one draw. An inverse Gaussian draw has shape / count.
    """
    power = 0 if likelihood == "offset" else {"gamma": 1, "inverse_gaussian": 2}[family]
    return loss_distribution(family, count * mean, dispersion / count**power)
