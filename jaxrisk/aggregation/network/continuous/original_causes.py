"""What the layout of a model in rotated scores must say of the model's own causes."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.build import Layout
from jaxrisk.aggregation.network.continuous.moment_existence import unbounded_cells
from jaxrisk.aggregation.network.continuous.normal_scores import ScoreMap, usual_values
from jaxrisk.aggregation.network.tabulate import Axis, entries, resolve_within_range, tabulate
from jaxrisk.model import Portfolio
from jaxrisk.model.links import linked_causes
from jaxrisk.model.names import dotted

_MIDDLE = np.array([-1.645, 1.645])  # The scores with 5% beyond each.


def restored(layout: Layout, portfolio: Portfolio, score_map: ScoreMap, fixed: Mapping[str, Any]) -> Layout:
    """The layout with the cruder rule, and the rotated causes' values, faults and infinite moments."""
    network, (first, rest, *_), rule = layout.network, score_map.rotation.names, score_map.rotation.rule
    assert network.check_tables is not None and network.unbounded is not None
    checks = list(network.check_tables)
    checks[network.causes.index(rest)] = rule.check_weights
    unbounded = network.unbounded | _unbounded(*jax.lax.stop_gradient((portfolio, score_map)))

    lines: dict[str, tuple[Any, Any]] = {
        first: (layout.values[first], network.tables[network.causes.index(first)]),
        rest: (np.arange(len(rule.weights)), rule.weights),
    }
    for name in score_map.rotation.regimes:
        states = portfolio.causes[name].states
        positions = np.array([states.index(fixed[name])]) if name in fixed else np.arange(len(states))
        lines[name] = positions, np.ones(len(positions))
    order = sorted(lines, key=network.causes.index)
    places = np.indices([len(lines[name][0]) for name in order]).reshape(len(order), -1)
    mesh, shares = (
        {name: jnp.asarray(lines[name][part])[at] for name, at in zip(order, places, strict=True)}
        for part in (0, 1)
    )
    values = jax.vmap(score_map.at)(mesh)
    outside = _outside(*jax.lax.stop_gradient((score_map, values, mesh, math.prod(shares.values()))))
    return layout._replace(
        network=network._replaced(check_tables=tuple(checks), unbounded=unbounded),
        # A value is not finite only where a link is out of range, which is refused unless it is negligible.
        values=layout.values
        | {name: jnp.nan_to_num(values[name], posinf=0, neginf=0) for name in score_map.rotation.names},
        outside=layout.outside | outside,
    )


def _outside(
    score_map: ScoreMap, values: Mapping[str, Array], mesh: Mapping[str, Array], weights: Any
) -> dict[str, Array]:
    """Roughly the probability that a link takes a parameter of a rotated cause out of its range."""
    found: dict[str, Array] = {}
    for name in score_map.rotation.names:
        parents, table = entries(score_map.causes[name])
        for states, entry in ((states, entry) for states, entry in table.items() if linked_causes(entry)):
            pairs = zip(parents, states, strict=True)
            own = weights * math.prod(
                mesh[p] == score_map.causes[p].states.index(state) for p, state in pairs
            )
            for key, fault in resolve_within_range(entry, values)[1].items():
                path = f"{dotted('causes', name, 'distribution')}.{key}"
                found[path] = found.get(path, 0) + jnp.sum(jnp.where(fault, own, 0))
    return found


def _unbounded(portfolio: Portfolio, score_map: ScoreMap) -> Array:
    """By cell, whether a rotated cause's far tail makes the mean, and the variance, infinite."""
    names, states = score_map.rotation.names, dict.fromkeys(score_map.rotation.regimes, jnp.asarray(0))
    scores = np.append(0, _MIDDLE)[:, None] * np.ones(len(names))
    marks = jax.vmap(lambda row: score_map.at_scores(row, states))(scores)
    # A cell that reads any other continuous cause reads none of these, so that cause's value is not used.
    usual = usual_values(portfolio, score_map.numbers) | {name: marks[name][0] for name in names}
    axes = {
        name: Axis(1, None, jnp.reshape(usual.get(name, 0.0), 1), np.ones(1))
        if cause.states is None
        else Axis(len(cause.states), cause.states, cause.values, np.ones(len(cause.states)))
        for name, cause in portfolio.causes.items()
    }
    tails = {name: (tabulate(portfolio.causes[name], axes, list(axes)), marks[name][1:]) for name in names}
    return unbounded_cells(portfolio, axes, tails)
