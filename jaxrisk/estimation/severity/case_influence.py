"""How each loss moves a fit, from the condition that the scores s_i sum to 0 at the estimate.

With H_i the Hessian of one loss's log-likelihood and H their sum:

    d position / d amount_i = -H^-1 d s_i / d amount_i
    position without loss i - position = (H - H_i)^-1 s_i,    by one Newton step
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation.severity.families import Family
from jaxrisk.estimation.severity.likelihood import Terms, log_exceedance
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.maximum_likelihood import SeverityEstimate, mean_log_likelihood
from jaxrisk.numerics.chunks import in_chunks

_CHUNK = 512  # Losses in one call: enough to hide the cost of the call.


class CaseInfluence(NamedTuple):
    """A row for each loss and a column for each of `names`, all to first order in the fit's coordinates.

    Attributes:
        in_amount: The derivative in the loss's amount. That of a censored loss is 0.
        left_out: The change if the loss were left out.
        recording: The derivative, in each parameter, of the log of the chance to pass the loss's threshold.
    """

    names: tuple[str, ...]
    in_amount: np.ndarray
    left_out: np.ndarray
    recording: np.ndarray


def case_influence(found: SeverityEstimate, losses: Losses) -> CaseInfluence:
    """The effects of the losses on one family's estimate. Thresholds and limits are held fixed."""
    family, unit, size = found.family, found.unit, len(found.position)
    # Without a threshold, a Pareto's scale is the smallest loss, and moves with it.
    has_edge = found.floor != losses.floor
    point = np.append(found.position, [found.floor / unit] * has_edge)
    ceiling = None if losses.ceiling == np.inf else np.float64(losses.ceiling / unit)
    rows = losses.amounts / unit, losses.thresholds / unit, losses.censored.astype(float)
    shared = point, np.float64(found.floor / unit), ceiling, np.float64(unit)
    scores, hessians, mixed, recording, slopes = in_chunks(_of_one_loss, family, shared, rows, _CHUNK)

    whole, own = hessians.sum(axis=0), slice(size)
    rest = (whole - hessians)[:, own, own]
    # Where the other losses do not curve down here, a Newton step would go the wrong way.
    rest = np.where((np.linalg.eigvalsh(rest)[:, -1] < 0)[:, None, None], rest, whole[own, own])
    in_amount, left_out = np.zeros((2, len(losses), len(point)))
    in_amount[:, own] = -np.linalg.solve(whole[own, own], mixed[:, own].T).T / unit
    left_out[:, own] = np.linalg.solve(rest, scores[:, own, None])[..., 0]
    if has_edge:
        first, second = np.argsort(losses.amounts)[:2]
        gap = losses.amounts[second] - losses.amounts[first]
        following = np.append(-np.linalg.solve(whole[own, own], whole[own, size]), 1) / unit
        in_amount[first] += following * (gap > 0)
        left_out[first] += following * gap
    names = family.parameters + ("scale",) * has_edge
    return CaseInfluence(
        names, in_amount @ slopes[0].T, left_out @ slopes[0].T, recording @ np.linalg.inv(slopes[0])
    )


def _of_one_loss(family: Family, shared: Any, row: Any) -> tuple[Array, ...]:
    (point, floor, ceiling, unit), (amount, threshold, censored) = shared, row
    size = len(family.parameters)
    lowers = jnp.stack([jnp.where(censored > 0, amount, threshold), threshold])

    def parts(point: Array) -> tuple[Array, Array]:
        return point[:size], point[size] if len(point) > size else floor

    def log_likelihood(point: Array, amount: Array) -> Array:
        terms = Terms(amount[None], 1 - censored[None], lowers, jnp.stack([censored, -1]), ceiling)
        position, edge = parts(point)
        return mean_log_likelihood(family, position, terms, edge)

    def log_recorded(point: Array) -> Array:
        position, edge = parts(point)
        return log_exceedance(family.distribution(position, 1.0, edge), threshold)

    def values(point: Array) -> Array:
        return jnp.append(family.values(point[:size], unit), unit * point[size:])

    def score(both: Array) -> tuple[Array, Array]:
        return (jax.jacfwd(log_likelihood)(both[:-1], both[-1]),) * 2

    second, first = jax.jacfwd(score, has_aux=True)(jnp.append(point, amount))
    return first, second[:, :-1], second[:, -1], jax.jacfwd(log_recorded)(point), jax.jacfwd(values)(point)
