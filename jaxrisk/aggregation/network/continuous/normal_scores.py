"""Several continuous causes as functions of independent normal scores, and the model rewritten in those.

Each cause is its quantile, given its parents, at a score of its own. Any rotation of the scores is standard
normal too. So the first rotated score can be one continuous cause, and a rule over the rest one discrete one.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.continuous.cubature import Cubature
from jaxrisk.aggregation.network.tabulate import entries
from jaxrisk.distributions import Normal
from jaxrisk.distributions.base import Formula
from jaxrisk.model import Cause, Portfolio
from jaxrisk.model.links import resolve
from jaxrisk.numerics import normal
from jaxrisk.numerics.pytree import Node

_FARTHEST_SCORE = 37.0  # Beyond it a tail underflows.


class Rotation(Node):
    """Which causes are rotated, parents first, and how. Nothing in it has a derivative.

    `regimes` are their discrete parents. `turns` has an axis for each of these, and then the orthogonal
    matrix that takes rotated scores to the causes' own. `rule` is over all rotated scores but the first.
    """

    names: tuple[str, ...]
    regimes: tuple[str, ...]
    turns: Any
    rule: Cubature

    static_fields = ("names", "regimes")

    @property
    def axes(self) -> tuple[str, ...]:
        """The causes of the rewritten model whose states fix the rotated causes' values."""
        return (*self.names[:2], *self.regimes)


class ScoreMap(Node):
    """The map from rotated scores to the values of causes. `numbers` are those of causes that are fixed."""

    rotation: Rotation
    causes: Mapping[str, Cause]
    numbers: Mapping[str, Any]

    def at_scores(self, scores: Array, states: Mapping[str, Array]) -> dict[str, Array]:
        """The values of the causes at their own scores, with each regime in the state of this position."""
        values = {**self.numbers, **self.regime_values(states)}
        for name, score in zip(self.rotation.names, scores, strict=True):
            parents, table = entries(self.causes[name])
            found = jnp.stack([_quantile(resolve(row, values), score) for row in table.values()])
            shape = [len(self.causes[parent].states) for parent in parents]
            values[name] = found.reshape(shape)[tuple(states[parent] for parent in parents)]
        return values

    def regime_values(self, states: Mapping[str, Array]) -> dict[str, Array]:
        """The values of those regimes that have any."""
        numbers = {name: self.causes[name].values for name in states}
        return {name: jnp.asarray(row)[states[name]] for name, row in numbers.items() if row is not None}

    def states(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """In the rewritten model, a regime's value is the position of its state."""
        return {
            name: jnp.asarray(values[name]).astype(int) for name in self.rotation.regimes if name in values
        }

    def at(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """The values of the causes, from those of the rewritten model's."""
        (first, rest, *_), states = self.rotation.names, self.states(values)
        others = jnp.asarray(self.rotation.rule.nodes)[jnp.asarray(values[rest]).astype(int)]
        turn = jnp.asarray(self.rotation.turns)[tuple(states.values())]
        return self.at_scores(turn @ jnp.append(values[first], others), states)


def score_map_of(portfolio: Portfolio, rotation: Rotation, numbers: Mapping[str, Any]) -> ScoreMap:
    """The map from normal scores to the causes of a portfolio."""
    causes = {name: portfolio.causes[name] for name in rotation.names + rotation.regimes}
    return ScoreMap.unchecked(rotation=rotation, causes=causes, numbers=numbers)


def _quantile(distribution: Any, score: Array) -> Array:
    score = jnp.clip(score, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    if isinstance(distribution, Normal):
        return distribution.mean + distribution.sd * score
    (piece,) = distribution._parts().pieces
    return piece.window.invert(*normal.log_tails(score)) + piece.shift


class ScoreFormula(Formula):
    """A formula of the original causes, as one of the rewritten model's."""

    formula: Formula
    score_map: ScoreMap

    def _is_rotated(self) -> bool:
        return not set(self.formula._causes()).isdisjoint(self.score_map.rotation.names)

    def _causes(self) -> tuple[str, ...]:
        rotation = self.score_map.rotation
        others = [name for name in self.formula._causes() if name not in rotation.names]
        return tuple(dict.fromkeys([*(rotation.axes if self._is_rotated() else ()), *others]))

    def _at(self, values: Mapping[str, Any]) -> Array:
        score_map = self.score_map
        found = (
            score_map.at(values) if self._is_rotated() else score_map.regime_values(score_map.states(values))
        )
        return self.formula._at({**values, **found})


def rewritten(portfolio: Portfolio, score_map: ScoreMap) -> Portfolio:
    """The model in rotated scores. Every cause keeps its place: the first that is rotated stands for the
    first score, the second for the rule's nodes, and the others have one state."""
    rotation = score_map.rotation
    changed = jax.tree.map(
        lambda part: (
            ScoreFormula.unchecked(formula=part, score_map=score_map) if isinstance(part, Formula) else part
        ),
        portfolio,
        is_leaf=lambda part: isinstance(part, Formula),
    )
    causes = OrderedDict(changed.causes)
    first, rest, *others = rotation.names
    causes[first] = Cause.unchecked(distribution=Normal(0.0, 1.0), parents=())
    for name, row in {rest: rotation.rule.weights, **dict.fromkeys(others, np.ones(1))}.items():
        causes[name] = Cause.unchecked(states=tuple(map(str, range(len(row)))), probabilities=row, parents=())
    for name in (rest, *rotation.regimes):
        causes[name] = causes[name]._replaced(values=np.arange(float(len(causes[name].states))))
    return changed._replaced(causes=causes)


def usual_values(portfolio: Portfolio, numbers: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each cause that has listed ones, or is fixed."""
    listed = {name: cause.values for name, cause in portfolio.causes.items() if cause.values is not None}
    return {**{name: jnp.mean(row) for name, row in listed.items()}, **numbers}
