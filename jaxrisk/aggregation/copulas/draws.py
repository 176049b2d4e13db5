"""Weighted draws of the members' totals under any correlation matrix, from scrambled Sobol points.

A large sum comes from one cell's large total, or from all of them together. So each Sobol point chooses a
*direction*: that in which one cell's score rises with the others following, or the one in which the sum rises
fastest. Along it the point is moved to several stratified places, most of them far in the tail. The weight of
a draw is its density over that of the whole mixture of directions.

Scores are in single precision, which is twice as fast, and far finer than the error of sampling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri

from jaxrisk.aggregation.copulas.score_basis import REACH
from jaxrisk.numerics.stages import Array

POINTS, ALONG = 256, 8  # The Sobol points in a chunk, and the draws from each.
SCORES = np.linspace(-REACH, REACH, 2048)  # At which the members' quantiles are tabulated.
# The mean and sd of the score along one cell's direction and along the sum's; and the chance of the latter.
_OF_CELL, _OF_SUM, _SUM_SHARE = (3.6, 1.0), (2.0, 1.7), 0.5
_OTHERS = 3  # Coordinates of a point that choose its direction, its places along that, and its divisor.


class Divisor(NamedTuple):
    """Tables for the t copula. The `drifts` are derivatives in the degrees of freedom."""

    degrees: Array
    t_scores: Array  # At `SCORES`, as signed log1p; as are
    chis: Array  # the quantiles of a chi variable with one more degree of freedom.
    reach: Array  # `scores` has the normal scores of t scores, at equal steps of signed log1p up to this.
    scores: Array
    score_drifts: Array
    log_range: Array  # `log_drifts` are those of log w, at equal steps of it over this range.
    log_drifts: Array


class Proposal(NamedTuple):
    """How one state's draws are made. Lists by member are padded, and the sum's direction comes last."""

    root: Array  # Of the matrix, with the largest component first.
    chances: Array  # Of the directions.
    directions: Array
    functionals: Array  # A draw's score along each direction is its product with these.
    quantiles: Array  # By member, at `SCORES`.
    divisor: Divisor | None


def dimensions(members: int) -> int:
    """Those of a Sobol point."""
    return members + _OTHERS


def divisor_of(degrees: float) -> Divisor:
    """The tables for these degrees of freedom."""
    special, nearby = scipy.special, degrees * np.array([[0.999], [1.001]])
    tails = special.ndtr(-abs(SCORES))
    t_scores = np.sign(SCORES) * np.log1p(-special.stdtrit(degrees, tails))
    half = (degrees + 1) / 2
    chis = np.sqrt(
        2 * np.where(SCORES < 0, special.gammaincinv(half, tails), special.gammainccinv(half, tails))
    )
    even = np.linspace(-t_scores[-1], t_scores[-1], len(SCORES))

    def scores(degrees: Any) -> Any:
        return -np.sign(even) * special.ndtri(special.stdtr(degrees, -np.expm1(abs(even))))

    def log_divisors(degrees: Any) -> Any:
        lower, upper = special.gammaincinv(degrees / 2, tails), special.gammainccinv(degrees / 2, tails)
        return np.log(np.where(SCORES < 0, lower, upper) * 2 / degrees) / 2

    def drift(function: Any) -> Any:
        return np.diff(function(nearby), axis=0)[0] / np.diff(nearby[:, 0])

    logs = log_divisors(degrees)
    log_drifts = np.interp(np.linspace(logs[0], logs[-1], len(logs)), logs, drift(log_divisors))
    tables = degrees, t_scores, chis, even[-1], scores(degrees), drift(scores), logs[[0, -1]], log_drifts
    return Divisor(*(np.asarray(table, np.float32) for table in tables))


def proposal_of(matrix: np.ndarray, quantiles: np.ndarray, divisor: Divisor | None, padded: int) -> Proposal:
    """The proposal for members with these quantiles."""

    def rise(low: float, high: float) -> np.ndarray:
        gaps = np.diff(quantiles[:, np.searchsorted(SCORES, [low, high])])[:, 0]
        return gaps / (gaps.max() or 1) + 1e-3

    spreads, axes = np.linalg.eigh(matrix)
    root = (axes * np.sqrt(np.maximum(spreads, 0)))[:, ::-1]
    lead = rise(1, 3)
    if (variance := lead @ matrix @ lead) < 1e-6:  # The members hedge each other perfectly.
        lead, variance = axes[:, -1], spreads[-1]
    size, jumps = len(matrix), rise(0, 4.3) ** 2
    chances, functionals = np.zeros(padded + 1), np.zeros((padded + 1, padded))
    chances[:size], chances[-1] = (1 - _SUM_SHARE) * jumps / jumps.sum(), _SUM_SHARE
    functionals[:size, :size], functionals[-1, :size] = np.eye(size), lead / np.sqrt(variance)
    root, matrix = (np.pad(square, (0, padded - size)) for square in (root, matrix))
    parts = root, chances, functionals @ matrix, functionals
    singles = [np.asarray(part, np.float32) for part in parts]
    return Proposal._make([*singles, np.pad(quantiles, ((0, padded - size), (0, 0))), divisor])


def _read(table: Array, share: Array) -> Array:
    """Linear interpolation at these shares of a table's range. With rows, the last axis picks the row."""
    size = table.shape[-1]
    position = jnp.clip(share, 0, 1) * (size - 1)
    node = jnp.minimum(position.astype(np.int32), size - 2)
    part = (position - node).astype(table.dtype)
    if table.ndim > 1:
        table, node = table.ravel(), node + size * np.arange(len(table), dtype=np.int32)
    low, high = (table.at[at].get(mode="promise_in_bounds") for at in (node, node + 1))
    return low + part * (high - low)


def _at_scores(table: Array, scores: Array) -> Array:
    return _read(table, scores / (2 * REACH) + 0.5)


def _scores(proposal: Proposal, points: Array, change: Any = None) -> tuple[Array, Array]:
    """The members' normal scores by draw, and the score along the sum's direction.

    `change` has zeros that carry derivatives: a matrix that mixes the scores, and the degrees of freedom.
    """
    points, divisor = jnp.clip(points, 3e-8, 1 - 6e-8), proposal.divisor
    plain = ndtri(points[:, _OTHERS:]) @ proposal.root.T
    bounds = jnp.cumsum(proposal.chances)
    chosen = jnp.minimum((points[:, :1] * bounds[-1] >= bounds).sum(axis=1), len(bounds) - 1)
    direction = proposal.directions[chosen]
    rest = plain - direction * (proposal.functionals[chosen] * plain).sum(axis=1, keepdims=True)
    mean, sd = jnp.where(chosen == len(bounds) - 1, *np.array([_OF_SUM, _OF_CELL], np.float32)[..., None])
    strata = jnp.minimum((np.arange(ALONG, dtype=np.float32) + points[:, 1:2]) / ALONG, 1 - 6e-8)
    along = jnp.clip(mean[:, None] + sd[:, None] * ndtri(strata), -REACH, REACH)
    divisors = jnp.ones_like(along)
    if divisor is not None:
        along = _at_scores(divisor.t_scores, along)
        along = jnp.sign(along) * jnp.expm1(abs(along))
        divisors = _at_scores(divisor.chis, ndtri(points[:, 2:3])) / jnp.sqrt(divisor.degrees + along**2)
    scores = (rest[:, None] / divisors[..., None] + along[..., None] * direction[:, None]).reshape(
        -1, len(rest.T)
    )
    lead = scores @ proposal.functionals[-1]
    if change is not None:
        scores += scores @ change[0].T
    if divisor is None:
        return scores, lead

    def share(t_scores: Array) -> Array:
        return jnp.where(t_scores < 0, -0.5, 0.5) * jnp.log(1 + abs(t_scores)) / divisor.reach + 0.5

    lead = _read(divisor.scores, share(lead))
    if change is None:
        return _read(divisor.scores, share(scores)), lead
    low, high = divisor.log_range
    drift = _read(divisor.log_drifts, (jnp.log(divisors.reshape(-1, 1)) - low) / (high - low))
    shares = share(scores * (1 - change[1] * drift))
    return _read(divisor.scores, shares) + change[1] * _read(divisor.score_drifts, shares), lead


def _ratio(scores: Array, mean: float, sd: float) -> Array:
    return jnp.exp(scores**2 / 2 - (scores - mean) ** 2 / (2 * sd**2)) / sd


def totals(_: Any, shared: tuple[Proposal, Array], points: Array) -> tuple[Array, Array, Array]:
    """A chunk's sums and weights, and the weighted sum of products of two members' gaps from their means."""
    (proposal, means), (scores, lead) = shared, _scores(shared[0], points)
    scores, lead = (jnp.clip(part, -REACH, REACH) for part in (scores, lead))
    weights = 1 / (_ratio(scores, *_OF_CELL) @ proposal.chances[:-1] + _SUM_SHARE * _ratio(lead, *_OF_SUM))
    amounts = _at_scores(proposal.quantiles, scores)
    sums = amounts.sum(axis=1)
    return sums, weights, weights @ ((sums - means.sum()) ** 2 - ((amounts - means) ** 2).sum(axis=1))


def by_band(bands: int, proposal: Proposal, chunk: tuple[Array, Array, Array]) -> Array:
    """For a chunk's points, weights and bands of the sum: by band, the members' weighted sums and squares."""
    points, weights, places = chunk
    amounts = _at_scores(proposal.quantiles, _scores(proposal, points)[0])
    return jax.ops.segment_sum(weights[:, None] * jnp.hstack([amounts, amounts**2]), places, bands)


def pulled_back(_: Any, proposal: Proposal, chunk: tuple[Array, Array]) -> Any:
    """From slopes in a chunk's sums, those in the quantiles and in the `change` of the scores."""
    points, slopes = chunk

    def figure(quantiles: Array, change: Any) -> Array:
        return slopes @ _at_scores(quantiles, _scores(proposal, points, change)[0]).sum(axis=1)

    return jax.grad(figure, (0, 1))(proposal.quantiles, (jnp.zeros_like(proposal.root), np.float32(0)))
