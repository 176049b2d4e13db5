"""The trapezoid rule over a copula's factor z and, for the t copula, over the log of its divisor w.

Given both, a cell with the loading a exceeds the amount whose score is y with the probability

    S(y) = Phi((a z - w t(y)) / sqrt(1 - a^2))

where t(y) is y itself, or the t score of the same level. A trapezoid rule converges faster than any power of
its step, once that is about the width within which all cells together can tell the factor.

At a loading of 1, S is a jump. Then the variance 1 - a^2 is *lifted* by several multiples of a small amount,
and the results are extrapolated to no lift. That is one rule, some of whose weights are negative.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.copulas.block import Dependence
from jaxrisk.aggregation.copulas.score_basis import REACH, scores
from jaxrisk.numerics import normal
from jaxrisk.numerics.kernels import elementwise, elementwise_pull_back, size_class
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.numerics.stages import Array, library, stage

_STEP, _CRUDER = 0.95, 1.1  # A step, in those widths; and how much wider those of the cruder rule are.
_NEGLIGIBLE = 1e-14  # Nodes with less weight are left out.
_DEPTH = 30.0  # The divisor's range ends where the log of its density has fallen by this.
_MOST_LIFT, _LIFTS = 0.04, 5
_COUNTS = 128, 192, 384, 1152, 3456  # The numbers of scores that a rule may have,
_SPACING = 0.18  # and their widest spacing, over the width of S.
_LEAST = 1e-12  # The correlation of 0 is taken as this, since its root has no derivative there.
# A traced call cannot see the parameters, so its rule is that for this correlation, with so many divisors.
_TRACED, _TRACED_DIVISORS = 0.75, 72


class Nodes(NamedTuple):
    """By node: the factor, the number of the divisor, the lift, and the weight without the divisor's."""

    factors: Array
    divisors: Array
    lifts: Array
    weights: Array


class Rule(NamedTuple):
    """All that the sum over the factor needs. `loadings` has one entry if all members share it."""

    nodes: Nodes
    loadings: Array
    is_lifted: Array
    logs: Array  # Of the divisors,
    shares: Array  # and their probabilities.
    thresholds: Array  # t(y) at each score.
    spacing: Array

    @property
    def scores(self) -> int:
        """The number of scores."""
        return len(self.thresholds)

    def weights(self, nodes: Nodes) -> Array:
        """Those of some nodes."""
        return nodes.weights * library(self, nodes).asarray(self.shares)[nodes.divisors]

    def _rows(self, nodes: Nodes) -> tuple[Any, Array]:
        xp, shape = library(self, nodes), (len(self.loadings), len(nodes.factors))
        divisors = xp.exp(xp.asarray(self.logs)[nodes.divisors])
        fields = self.loadings[:, None], self.is_lifted[:, None] * nodes.lifts, nodes.factors, divisors
        rows = tuple(xp.broadcast_to(field, shape).ravel() for field in fields)
        return rows, xp.broadcast_to(self.thresholds, (math.prod(shape), self.scores))

    def survival(self, nodes: Nodes) -> Array:
        """S by loading, node and score, with a last column of ones."""
        found = elementwise(_survival, (), *self._rows(nodes))
        found = library(found).column_stack([found, np.ones(len(found))])
        return found.reshape(len(self.loadings), len(nodes.factors), -1)

    def survival_pull_back(self, nodes: Nodes, slopes: Array) -> tuple[Array, Array]:
        """The slopes in the loadings and in the thresholds, from those in `survival`."""
        slopes = slopes[..., :-1].reshape(-1, self.scores)
        by_row, by_threshold = elementwise_pull_back(_survival, (), *self._rows(nodes), slopes)
        return by_row[0].reshape(len(self.loadings), -1).sum(axis=1), by_threshold.sum(axis=0)


def _survival(row: tuple[Array, ...], thresholds: Array) -> Array:
    loading, lift, factor, divisor = row
    kept = jnp.sqrt(1 - lift / jnp.where(lift > 0, loading**2, 1))
    return normal.survival((divisor * thresholds - loading * kept * factor) / jnp.sqrt(1 - loading**2 + lift))


def loadings_of(dependence: Dependence) -> Array:
    """Those that were given, or the root of the one correlation."""
    if dependence.loadings is not None:
        return dependence.loadings
    assert dependence.correlation is not None
    return (((dependence.correlation + _LEAST) / (1 + _LEAST)) ** 0.5)[None]


def rule_of(dependence: Dependence, members: int, crude: bool, most_scores: int) -> Rule:
    """The rule for a copula of so many cells, with no more scores than memory allows."""
    xp, loadings, degrees = library(dependence), loadings_of(dependence), dependence.degrees_of_freedom
    squares = np.broadcast_to(loadings**2 if xp is np else _TRACED, members)
    degrees = None if (squares == 1).all() else degrees  # All cells then move as one, under any copula.
    allowed = [
        count for count in _COUNTS[: None if degrees is None else -1] if count <= max(most_scores, _COUNTS[0])
    ]
    # The least variance 1 - a^2 that so many scores resolve.
    least = min((2 * REACH / (allowed[-1] - 8) / _SPACING) ** 2, _MOST_LIFT)
    is_lifted, step = squares > 1 - least, _STEP * _CRUDER**crude
    lifts = least * (1 + crude) * np.arange(1, _LIFTS + 1) if is_lifted.any() else np.zeros(1)
    rests = 1 - squares + lifts[:, None] * is_lifted
    informations = ((1 - rests) / rests).sum(axis=1)
    width = np.sqrt(np.maximum(1 - squares, least).min())
    logs, is_used = np.zeros(1), np.ones(1, bool)
    if degrees is not None:
        logs, is_used = _log_divisors(held_fixed(degrees), members / (1 + informations.min()), step, crude)
        width *= np.sqrt(degrees / (degrees + 3)) if xp is np else 1
    count = next((count for count in allowed if 2 * REACH / (count - 8) <= _SPACING * width), allowed[-1])
    spacing = np.float64(2 * REACH / (count - 8) * _CRUDER**crude)
    shares, thresholds = np.ones(1), scores(count, spacing)
    if degrees is not None:
        shares, thresholds = _divisors(degrees, logs, is_used, thresholds)
    parts = []
    for number, (lift, information) in enumerate(zip(lifts, informations, strict=True), 1):
        half = np.arange(0, 1.1 * REACH, min(step / np.sqrt(1 + information), 0.5 * step))
        factors = np.concatenate([-half[:0:-1], half])
        weights = np.exp(-(factors**2) / 2) / np.exp(-(factors**2) / 2).sum()
        weights *= -((-1) ** number) * math.comb(len(lifts), number)
        divisors, at = np.indices((len(logs), len(factors))).reshape(2, -1)
        parts.append(Nodes(factors[at], divisors, np.full(len(at), lift), weights[at]))
    nodes = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
    if xp is np:
        kept = abs(nodes.weights * shares[nodes.divisors]) > _NEGLIGIBLE
        nodes = Nodes(*(field[kept] for field in nodes))
    return Rule(nodes, loadings, is_lifted[: len(loadings)], logs, shares, thresholds, spacing)


def _log_divisors(degrees: Array, cells: float, step: float, crude: bool) -> tuple[Array, Array]:
    """The padded nodes in log w, and which are used. `cells` is as many as the factor leaves free."""
    xp, depth = library(degrees), _DEPTH / degrees
    low, high = -xp.minimum(depth + xp.sqrt(depth), depth + 0.5), xp.log1p(2 * depth + 2 * xp.sqrt(depth)) / 2
    if xp is not np:
        count = int(_TRACED_DIVISORS / _CRUDER**crude)
        return low + (high - low) * np.linspace(0, 1, count), np.ones(count, bool)
    step /= np.sqrt(2 * degrees + 20 + 3 * cells)
    logs = high - step * np.arange(size_class(int((high - low) / step) + 1, 64))
    return np.maximum(logs, low), logs >= low


def _with_divisors(degrees: Array, logs: Array, is_used: Array, scores: Array) -> tuple[Array, Array]:
    """The divisors' probabilities, and the t scores at which this very rule has the levels of `scores`."""
    shares = jax.nn.softmax(jnp.where(is_used, degrees * (logs - jnp.expm1(2 * logs) / 2), -jnp.inf))
    target = normal.survival(abs(scores))

    def beyond(log_size: Array, shares: Array) -> Array:
        return normal.survival(jnp.exp(jnp.minimum(log_size[:, None] + logs, 4))) @ shares

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        is_short = beyond(middle := (low + high) / 2, jax.lax.stop_gradient(shares)) > target
        return jnp.where(is_short, middle, low), jnp.where(is_short, high, middle)

    bracket = jnp.log(abs(scores)) - 1, jnp.full(len(scores), 5 - logs.min())
    root, _ = jax.lax.fori_loop(0, 20, halve, bracket)
    for _ in range(3):
        value, slope = jax.jvp(lambda root: beyond(root, shares), (root,), (jnp.ones_like(root),))
        root -= (value - target) / slope
    return shares, jnp.sign(scores) * jnp.exp(root)


_divisors = stage(work="light")(_with_divisors)


@stage(work="light")
def _divisors_pull_back(degrees: Array, logs: Array, is_used: Array, scores: Array, slopes: Any) -> Array:
    return jax.vjp(lambda degrees: _with_divisors(degrees, logs, is_used, scores), degrees)[1](slopes)[0]


def rule_pull_back(
    dependence: Dependence, rule: Rule, by_loading: Array, by_threshold: Array, by_share: Array
) -> Dependence:
    """The slopes in a copula's parameters, from those in the fields of its rule. It cannot be traced."""
    degrees = dependence.degrees_of_freedom
    if degrees is not None and len(rule.logs) == 1:  # The rule was the Gaussian's, whose slopes are others.
        degrees, by_loading = 0 * degrees, np.nan * by_loading
    elif degrees is not None:
        own = rule.logs, rule.shares > 0, scores(rule.scores, rule.spacing)
        degrees = _divisors_pull_back(degrees, *own, (by_share, by_threshold))
    if dependence.loadings is not None:
        return Dependence(None, by_loading, None, degrees)
    return Dependence(by_loading[0] / (2 * rule.loadings[0]), None, None, degrees)
