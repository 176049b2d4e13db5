"""From a portfolio and a scenario to its network."""

import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.blocks.cover_block import CoverBlock
from jaxrisk.aggregation.copulas.sampled_block import MOST_STATES, SampledBlock
from jaxrisk.aggregation.network.batching import batches, severity_groups
from jaxrisk.aggregation.network.continuous import dynamic_discretization
from jaxrisk.aggregation.network.continuous.moment_existence import unbounded_cells
from jaxrisk.aggregation.network.copulas import copula_fields
from jaxrisk.aggregation.network.covers import (
    NO_LOSS,
    NeedsSimulation,
    aggregate_covers,
    contract_of,
    covered_cells,
)
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.factor_graph import Network, check_width
from jaxrisk.aggregation.network.tabulate import Axis, Tabulated, depends_on, tabulate
from jaxrisk.aggregation.network.trials import with_count_as_data
from jaxrisk.distributions import Fixed
from jaxrisk.model import Cause, Portfolio
from jaxrisk.model.copula import members_of
from jaxrisk.model.cover import covers_on
from jaxrisk.model.links import linked_causes
from jaxrisk.model.names import dotted
from jaxrisk.numerics.pytree import given_fields

# For the range of its children, a state counts as at least this likely: evidence may make it so.
_LEAST_WEIGHT = 1e-3
_MOST_BLOCK_STATES = 1024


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
        **_with_blocks(portfolio, axes, outside),
    )
    if edges:
        tails = {name: (rows, nodes.middle) for name, (rows, nodes) in continuous.items()}
        unbounded = unbounded_cells(jax.lax.stop_gradient(portfolio), axes, tails)
        if portfolio._ceded:  # What a cover pays is finite if it has an aggregate limit.
            endless = [
                c for c in (portfolio.covers or {}).values() if c.aggregate_limit is c.reinstatements is None
            ]
            unbounded &= np.array([[any(c._applies_to(cell) for c in endless)] for cell in portfolio.cells])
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


def _with_blocks(portfolio: Portfolio, axes: Mapping[str, Axis], outside: dict[str, Array]) -> dict[str, Any]:
    """The fields of a network that describe its cells and blocks. It adds their faults to `outside`."""
    names, cells = tuple(portfolio.causes), {}
    for name, cell in covered_cells(portfolio).items():
        cells[name] = {kind: tabulate(getattr(cell, kind), axes, names) for kind in ("frequency", "severity")}
        for kind, part in cells[name].items():
            faults = part.outside.items()
            wrapped = kind == "severity" and covers_on(portfolio.covers, name)
            outside |= _under(
                {k.removeprefix("base.") if wrapped else k: v for k, v in faults}, "cells", name, kind
            )
    return _joined(portfolio, cells, axes, portfolio.copula)


def _joined(portfolio: Portfolio, cells: Mapping[str, Any], axes: Mapping[str, Axis], copula: Any) -> Any:
    """The same for some cells, of which the covers with aggregate terms and a sampled copula make blocks."""
    names, outer = tuple(portfolio.causes), dict(cells)
    sampled = list(members_of(copula, cells)) if copula is not None and copula._draws else []
    groups = [(name, own) for name, own in aggregate_covers(portfolio).items() if own[0] in cells]
    groups = [group for group in groups if group[1][0] not in sampled] + [("", sampled)] * bool(sampled)
    plain = _cells(list(cells.values()), names, axes)
    blocks: list[Any] = []
    for cover, members in groups:
        own = {name: cells[name] for name in members}
        inner = (
            _cells(list(own.values()), names, axes)
            if cover
            else Network.unchecked(**_joined(portfolio, own, axes, None))
        )
        path, most = (dotted("covers", cover), _MOST_BLOCK_STATES) if cover else ("copula", MOST_STATES)
        causes, places = _block_states(list(own.values()), inner, names, axes, path, most)
        fields = {"cells": inner, "places": places, "members": tuple(map(list(cells).index, members))}
        if cover:
            blocks.append(CoverBlock.unchecked(**fields, contract=contract_of(portfolio, cover, members[0])))
        else:
            fields["cells"] = inner._replaced(blocks=tuple(b._replaced(is_rough=True) for b in inner.blocks))
            fields |= copula_fields(copula, inner.owners, range(len(members)))
            sampling = {"chances": np.ones(len(places)), "draws": copula._draws, "seed": copula.seed or 0}
            blocks.append(SampledBlock.unchecked(**fields, **sampling))
        outer |= {
            name: _placeholder(causes * (name == members[0]), axes, name == members[0]) for name in members
        }
    if not blocks:
        return given_fields(plain)
    network = _cells(list(outer.values()), names, axes)
    rows = np.concatenate(network.severity_rows)
    blocks = [block._replaced(rows=rows[network.owners == block.members[0]]) for block in blocks]
    return given_fields(network) | {"blocks": tuple(blocks), "stand_in": plain._replaced(active=None)}


def _block_states(
    own: Sequence[Any], inner: Network, names: Sequence[str], axes: Mapping[str, Axis], path: str, most: int
) -> tuple[tuple[str, ...], np.ndarray]:
    """The causes of a block's cells; and by their joint state and by cell, its compound in their network."""
    causes = _causes_of(own, names)
    if (states := math.prod(axes[cause].size for cause in causes)) > most:
        reason = f"its cells depend on {', '.join(causes)}, which have {states:,} joint states"
        raise NeedsSimulation(f"{reason}, and the limit is {most:,}.", path)
    compounds = (_compounds(inner, at, _causes_of([cell], names), axes) for at, cell in enumerate(own))
    return causes, np.stack([one.over(causes, axes).ravel() for one in compounds], axis=1)


def _causes_of(cells: Sequence[Mapping[str, Tabulated]], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        name for name in names if any(name in part.causes for cell in cells for part in cell.values())
    )


def _compounds(network: Network, cell: int, causes: tuple[str, ...], axes: Mapping[str, Axis]) -> Tabulated:
    """The number of a cell's compound in each state of its causes."""
    own = np.flatnonzero(network.owners == cell)
    return Tabulated(
        causes, [], own[np.argsort(network.entries[own])].reshape([axes[c].size for c in causes]), {}
    )


def _placeholder(causes: tuple[str, ...], axes: Mapping[str, Axis], counts: bool) -> dict[str, Tabulated]:
    """A member of a block. The first has one loss, with a row for each state, and the others have none."""
    shape = [axes[cause].size for cause in causes]
    size, nowhere = math.prod(shape), np.zeros((), int)
    zeros = jax.tree.map(lambda leaf: np.tile(leaf, (size, 1)), NO_LOSS)
    return {
        "frequency": Tabulated((), [(Fixed(int(counts)), None)], nowhere, {}),
        "severity": Tabulated(causes, [(zeros, size)], np.arange(size).reshape(shape), {}),
    }


def _cells(cells: Sequence[Mapping[str, Tabulated]], names: Sequence[str], axes: Mapping[str, Axis]) -> Any:
    """A network of these cells, with the fields that describe them and no others."""
    pieces: dict[str, list[Any]] = {"frequency": [], "severity": []}
    picks: dict[str, list[np.ndarray]] = {"frequency": [], "severity": []}
    counts = dict.fromkeys([*pieces, "entry"], 0)
    first_entries: dict[Scope, int] = {}
    owners, entries = [], []
    for number, parts in enumerate(cells):
        causes = _causes_of([parts], names)
        size = math.prod(axes[cause].size for cause in causes)
        check_width((size, causes), columns=512)
        for kind, part in parts.items():
            picks[kind].append(counts[kind] + part.over(causes, axes).ravel())
            pieces[kind] += part.pieces
            counts[kind] += sum(length or 1 for _, length in part.pieces)
        if causes and (scope := tuple(map(names.index, causes))) not in first_entries:
            first_entries[scope] = 1 + counts["entry"]
            counts["entry"] += size
        entries.append((first_entries[scope] if causes else 0) + np.arange(size))
        owners.append(np.full(size, number))

    severities, places = severity_groups(pieces["severity"])
    rows = np.argsort(np.concatenate(places))[np.concatenate(picks["severity"])]
    distinct, places = batches([(with_count_as_data(*piece), piece[1]) for piece in pieces["frequency"]])
    picked = np.concatenate(picks["frequency"])
    members = [np.flatnonzero(np.isin(picked, group)) for group in places]
    frequencies = tuple(
        jax.tree.map(lambda leaf, at=np.searchsorted(group, picked[chosen]): leaf[at], batch)  # noqa: B008
        for batch, group, chosen in zip(distinct, places, members, strict=True)
    )
    order = np.concatenate(members)
    return Network.unchecked(
        severities=severities,
        frequencies=frequencies,
        severity_rows=tuple(rows[chosen] for chosen in members),
        entries=np.concatenate(entries)[order],
        cell_scopes=tuple(first_entries),
        owners=np.concatenate(owners)[order],
        active=np.ones(len(owners), bool),
    )


def _outer(vectors: list[Array]) -> Array:
    product = jnp.ones(())
    for vector in vectors:
        product = product[..., None] * vector
    return product


def _under(faults: Mapping[str, Array], *keys: str) -> dict[str, Array]:
    return {".".join(filter(None, [dotted(*keys), path])): fault for path, fault in faults.items()}
