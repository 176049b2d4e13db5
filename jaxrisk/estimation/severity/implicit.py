"""A fit's estimates as a function of its data, for derivatives in each loss's amount and weight."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.severity.estimate import Estimate, mean_log_likelihood
from jaxrisk.estimation.severity.losses import Losses, Terms
from jaxrisk.estimation.severity.results import SeverityFit
from jaxrisk.numerics.optimize import minimize


def estimates_at(fit: SeverityFit, losses: Losses, amounts: Array, weights: Array) -> Array:
    """The estimates, in the order of `fit.standard_errors`, with implicit derivatives in the data.

    It does not search: evaluate it at `losses.amounts` and weights of 1. Elsewhere its derivatives are NaN.
    Limits, thresholds, a Pareto's scale and each loss's side of a splice are held fixed.
    """
    if fit.body is None:
        return _values(fit._estimates[0], losses, amounts, weights)
    splice = fit.parameters["threshold"]
    in_tail = losses.amounts >= splice
    parts = zip(fit._estimates, losses.split(splice), (~in_tail, in_tail), strict=True)
    values = [_values(found, part, amounts[rows], weights[rows]) for found, part, rows in parts]
    return jnp.append(jnp.concatenate(values), weights[in_tail].sum() / weights.sum())


def _values(found: Estimate, losses: Losses, amounts: Array, weights: Array) -> Array:
    import optax

    unit, censored, shares = found.unit, losses.censored, weights / len(losses)
    lowers, at = np.unique(np.concatenate([losses.amounts[censored], losses.thresholds]), return_inverse=True)
    terms = Terms(
        amounts[~censored] / unit,
        shares[~censored],
        lowers / unit,
        jnp.zeros(len(lowers)).at[at].add(jnp.concatenate([shares[censored], -shares])),
        None if losses.ceiling == np.inf else losses.ceiling / unit,
    )
    optimum = minimize(
        lambda position: -mean_log_likelihood(found.family, position, terms, found.floor / unit),
        found.position,
        optimizer=optax.identity(),
        tolerance=1e-7,
        max_steps=0,
        newton_steps=0,
    )
    return found.family.values(optimum.position, unit)
