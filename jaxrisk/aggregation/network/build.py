"""From a portfolio and a scenario to its network."""

import graphlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from jaxrisk.aggregation.network.batching import batches, severity_groups
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.moment_existence import unbounded_cells
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.aggregation.network.tabulate import Axis, Tabulated, depends_on, tabulate
from jaxrisk.distributions import Binomial, Fixed, Frequency
from jaxrisk.model import Cause, Portfolio
from jaxrisk.model.links import linked_causes
from jaxrisk.model.names import dotted

# For the range of its children, a state counts as at least this likely: evidence may make it so.
_LEAST_WEIGHT = 1e-3


class Layout(NamedTuple):
    """A network, with the edges and nodes of each continuous cause, and the faults that links cause.

    `outside` is roughly the probability that a parameter is out of range, by its path. `moving` says of
    each continuous cause whether the ends of its range depend on its parents.
    """

    network: Network
    edges: dict[str, Array]
    values: dict[str, Array]
    outside: dict[str, Array]
    moving: dict[str, Array]


def lay_out(
    portfolio: Portfolio,
    given: Mapping[str, Any],
    do: Mapping[str, Any],
    edges: Mapping[str, Array],
    normalise: bool = True,
) -> Layout:
    """A cause that is given or set keeps its axis, with one state. `edges` of NaN are chosen here."""
    names, fixed = tuple(portfolio.causes), {**given, **do}
    has_links = bool(edges or (names and linked_causes(portfolio)))
    axes: dict[str, Axis] = {}
    tables, checks, scopes = {}, {}, {}
    outside: dict[str, Array] = {}
    continuous: dict[str, tuple[Tabulated, dynamic_discretization.Nodes]] = {}
    graph = {name: sorted(depends_on(cause)) for name, cause in portfolio.causes.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    for name in order:
        cause = portfolio.causes[name]
        rows = None if name in do else tabulate(cause, axes, names)
        parents = () if rows is None else rows.causes
        row_weights: Any = _outer([axes[parent].weights for parent in parents]) if has_links else None
        if name in edges and rows is not None:
            nodes = dynamic_discretization.discretize_cause(rows, row_weights, edges[name])
            continuous[name] = rows.held_fixed(), nodes
            states, values, table, check = None, nodes.values, nodes.table, nodes.check_table
        else:
            states, values, table = _listed(cause, rows, fixed.get(name), normalise)
            check = table
        weights = None
        if has_links:
            weights = jnp.ones(1) if name in fixed else jnp.tensordot(row_weights, table, len(parents))
            weights = jax.lax.stop_gradient(
                weights if states is None else jnp.maximum(weights, _LEAST_WEIGHT)
            )
        axes[name] = Axis(table.shape[-1], states, values, weights)
        places = [names.index(axis) for axis in (*parents, name)]
        turn = tuple(np.argsort(places))
        tables[name], checks[name], scopes[name] = (
            table.transpose(turn),
            check.transpose(turn),
            tuple(sorted(places)),
        )
        if rows is not None:
            outside |= _under(rows.outside, "causes", name, "probabilities" if states else "distribution")

    network = Network.unchecked(
        tables=tuple(tables[name] for name in names),
        causes=names,
        sizes=tuple(axes[name].size for name in names),
        table_scopes=tuple(scopes[name] for name in names),
        observed=tuple(sorted(map(names.index, given))),
        continuous=tuple(names.index(name) for name in edges),
        **_cells(portfolio, axes, outside),
    )
    if edges:
        tails = {name: (rows, nodes.middle) for name, (rows, nodes) in continuous.items()}
        unbounded = unbounded_cells(jax.lax.stop_gradient(portfolio), axes, tails)
        network = network._replaced(check_tables=tuple(checks[name] for name in names), unbounded=unbounded)
    cuts, node_values, moving = (
        {name: getattr(nodes, field) for name, (_, nodes) in continuous.items()}
        for field in ("edges", "values", "moving")
    )
    return Layout(network, cuts, node_values, outside, moving)


def _listed(cause: Cause, rows: Tabulated | None, fixed: Any, normalise: bool) -> tuple[Any, Any, Any]:
    """The states, values and table of a cause that needs no nodes. One that is set has no `rows`."""
    if cause.states is None:
        value = jnp.reshape(fixed, 1)
        return (
            None,
            value,
            np.ones(1) if rows is None else rows.stacked(lambda row: jnp.exp(row.log_density(value))),
        )
    kept = slice(None) if fixed is None else slice(cause.states.index(fixed), cause.states.index(fixed) + 1)
    values = None if cause.values is None else jnp.asarray(cause.values)[kept]
    if rows is None:
        return cause.states[kept], values, np.ones(1)
    table = rows.stacked(lambda row: row)
    return (
        cause.states[kept],
        values,
        (table / table.sum(axis=-1, keepdims=True) if normalise else table)[..., kept],
    )


def _cells(portfolio: Portfolio, axes: Mapping[str, Axis], outside: dict[str, Array]) -> dict[str, Any]:
    """The fields of a network that describe its cells. It adds their faults to `outside`."""
    names = tuple(portfolio.causes)
    pieces: dict[str, list[Any]] = {"frequency": [], "severity": []}
    picks: dict[str, list[np.ndarray]] = {"frequency": [], "severity": []}
    counts = dict.fromkeys([*pieces, "entry"], 0)
    first_entries: dict[Scope, int] = {}
    owners, entries = [], []
    for number, (name, cell) in enumerate(portfolio.cells.items()):
        parts: dict[str, Tabulated] = {kind: tabulate(getattr(cell, kind), axes, names) for kind in pieces}
        causes = tuple(cause for cause in names if any(cause in part.causes for part in parts.values()))
        size = math.prod(axes[cause].size for cause in causes)
        check_width((size, causes), columns=512)
        for kind, part in parts.items():
            picks[kind].append(counts[kind] + part.over(causes, axes).ravel())
            pieces[kind] += part.pieces
            counts[kind] += sum(length or 1 for _, length in part.pieces)
            outside |= _under(part.outside, "cells", name, kind)
        if causes and (scope := tuple(map(names.index, causes))) not in first_entries:
            first_entries[scope] = 1 + counts["entry"]
            counts["entry"] += size
        entries.append((first_entries[scope] if causes else 0) + np.arange(size))
        owners.append(np.full(size, number))

    severities, places = severity_groups(pieces["severity"])
    rows = np.argsort(np.concatenate(places))[np.concatenate(picks["severity"])]
    distinct, places = batches([(_with_count_as_data(*piece), piece[1]) for piece in pieces["frequency"]])
    picked = np.concatenate(picks["frequency"])
    members = [np.flatnonzero(np.isin(picked, group)) for group in places]
    frequencies = tuple(
        jax.tree.map(lambda leaf, at=np.searchsorted(group, picked[chosen]): leaf[at], batch)  # noqa: B008
        for batch, group, chosen in zip(distinct, places, members, strict=True)
    )
    order = np.concatenate(members)
    return {
        "severities": severities,
        "frequencies": frequencies,
        "severity_rows": tuple(rows[chosen] for chosen in members),
        "entries": np.concatenate(entries)[order],
        "cell_scopes": tuple(first_entries),
        "owners": np.concatenate(owners)[order],
        "active": np.ones(len(owners), bool),
    }


def _outer(vectors: list[Array]) -> Array:
    product = jnp.ones(())
    for vector in vectors:
        product = product[..., None] * vector
    return product


def _under(faults: Mapping[str, Array], *keys: str) -> dict[str, Array]:
    return {".".join(filter(None, [dotted(*keys), path])): fault for path, fault in faults.items()}


class Trials(Frequency):
    """A binomial whose number of trials is data, so that a new number needs no new program."""

    count: Array
    probability: Array

    def _log_pgf(self, log_z: Array) -> Array:
        return self.count * Binomial.unchecked(trials=1, probability=self.probability)._log_pgf(log_z)

    def log_density(self, x: Any) -> Array:
        trials, p = jax.lax.stop_gradient(self.count), self.probability
        k = jnp.minimum(x, trials)
        ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
        return jnp.where(x > trials, -jnp.inf, ways + xlogy(k, p) + xlog1py(trials - k, -p))


def _with_count_as_data(frequency: Frequency, size: int | None) -> Frequency:
    ones = np.ones(() if size is None else size)
    if isinstance(frequency, Binomial):
        return Trials.unchecked(count=frequency.trials * ones, probability=frequency.probability)
    if isinstance(frequency, Fixed):
        return Trials.unchecked(count=frequency.count * ones, probability=ones)
    return frequency
