"""A portfolio under one scenario, as a few arrays, and the contraction that gives its transform."""

import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network import elimination
from jaxrisk.aggregation.network.circuit import Circuit, circuit_for
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions import Frequency, Severity
from jaxrisk.errors import InputError

# Entries times columns of the largest table: half a gigabyte of complex numbers, before derivatives.
MOST_ENTRIES = 2**25
# On many columns the loop of a circuit runs several times slower than a step of the program for each cause.
_MOST_UNROLLED = 16


class Network(Total):
    """Cells under a Bayesian network of causes, which are numbered by their place in `causes`.

    A *compound* is a cell in one state of its parents. `frequencies` holds those of all compounds, in
    batches; `severity_rows` gives the row of each one's severity, and `owners` the number of its cell.
    `compounds` has an array for each scope of `cell_scopes`: by cell of that scope and by state, the
    compound's number. Only the cells that are `active` count toward the total.

    The states of a `continuous` cause are quadrature nodes. `check_tables` then holds the tables of a
    cruder rule on the same nodes, and `unbounded` says of each cell whether its mean and its variance are
    infinite for reasons that lie beyond every node.
    """

    tables: tuple[Array, ...]
    severities: tuple[Severity, ...]
    frequencies: tuple[Frequency, ...]
    severity_rows: tuple[Array, ...]
    compounds: tuple[Array, ...]
    owners: Array
    active: Array
    causes: tuple[str, ...]
    sizes: tuple[int, ...]
    table_scopes: tuple[Scope, ...]
    cell_scopes: tuple[Scope, ...]
    conditioned: bool
    continuous: tuple[int, ...]
    check_tables: tuple[Array, ...] | None = None
    unbounded: Array | None = None

    static_fields = ("causes", "sizes", "table_scopes", "cell_scopes", "conditioned", "continuous")

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self.contract(self.compound_logs(logs), floor)

    def compound_logs(self, logs: Array) -> Array:
        """The log transform of each compound: its frequency's generating function of its severity's."""
        batches = zip(self.frequencies, self.severity_rows, strict=True)
        parts = [jax.vmap(type(batch)._log_pgf)(batch, logs[rows]) for batch, rows in batches]
        return jnp.where(jnp.asarray(self.active)[self.owners, None], jnp.concatenate(parts), 0)

    def contract(
        self, compound_logs: Array, floor: Array | None = None, probes: Mapping[Scope, Array] | None = None
    ) -> Array:
        """The log transform of the total, from those of the compounds.

        `probes` are the logs of further factors. The derivative in one that is 0 is a joint distribution.
        """
        probes = probes or {}
        result = jnp.zeros(compound_logs.shape[-1])
        groups = dict(zip(self.cell_scopes, self.compounds, strict=True))
        if () in groups:
            result = compound_logs[groups.pop(())].sum(axis=0)
        if not groups and not probes:
            return result + 0 * self.log_evidence()
        if (circuit := self._circuit(tuple(probes), len(result))) is not None:
            rows = [compound_logs[jnp.concatenate(list(groups.values()), axis=None)]] if groups else []
            rows += [probe.reshape(-1, probe.shape[-1]) for probe in probes.values()]
            return result + circuit.contract(self.tables, jnp.concatenate(rows), floor) - self.log_evidence()
        factors = self._probabilities(floor)
        for scope, probe in probes.items():
            cells = compound_logs[groups.pop(scope)].sum(axis=0) if scope in groups else 0
            factors.append(elimination.from_logs(scope, probe + cells))
        for count in sorted(set(map(len, groups.values()))):
            alike = {scope: own.reshape(count, -1) for scope, own in groups.items() if len(own) == count}
            logs = compound_logs[jnp.concatenate(list(alike.values()), axis=1)].sum(axis=0)
            factors += elimination.parted(elimination.from_logs((), logs), list(alike), self.sizes)
        return result + elimination.variable_elimination(factors, self.sizes) - self.log_evidence()

    def log_evidence(self) -> Array:
        """The log of the probability of the given states; NaN if they cannot occur."""
        if not self.conditioned:
            return jnp.zeros(())
        value = self.log_mass()
        return jnp.where(value > -1e20, value, jnp.nan)

    def log_mass(self) -> Array:
        """The log of the product of the tables, summed over all states."""
        if (circuit := circuit_for(self.table_scopes, (), self.sizes)) is not None:
            return circuit.contract(self.tables, None, None)[0]
        return elimination.variable_elimination(self._probabilities(None), self.sizes)[0]

    def _probabilities(self, floor: Array | None) -> list[elimination.Factor]:
        whole = elimination.from_probabilities((), jnp.concatenate(self.tables, axis=None), floor)
        return elimination.parted(whole, self.table_scopes, self.sizes)

    def _circuit(self, probes: tuple[Scope, ...], columns: int) -> Circuit | None:
        if columns > 1 and len(self.sizes) <= _MOST_UNROLLED:
            return None
        groups = zip(self.cell_scopes, self.compounds, strict=True)
        cells = tuple(scope for scope, numbers in groups if scope for _ in range(len(numbers)))
        return circuit_for(self.table_scopes, cells + probes, self.sizes)

    def widest_table(self, probes: tuple[Scope, ...] = ()) -> tuple[int, tuple[str, ...]]:
        order = elimination.elimination_order(self.table_scopes + self.cell_scopes + probes, self.sizes)
        tables = [(math.prod(self.sizes[i] for i in scope), scope) for _, scope in order]
        entries, scope = max(tables, default=(1, ()))
        looped = 0 if (circuit := self._circuit(probes, columns=2)) is None else circuit.entries
        return max(entries, len(self.owners), looped), tuple(self.causes[i] for i in scope)

    def active_rows(self) -> Array:
        active = jnp.asarray(self.active)[self.owners]
        return jnp.zeros(self.rows, bool).at[jnp.concatenate(self.severity_rows)].max(active)

    def cruder(self) -> Self | None:
        return None if self.check_tables is None else self._replaced(tables=self.check_tables)

    def trimmed(self, tail: Array) -> Self:
        tables = list(self.tables)
        for cause in self.continuous:
            axis = self.table_scopes[cause].index(cause)
            below, above = (jax.lax.cumsum(tables[cause], axis, reverse) for reverse in (False, True))
            outer = jnp.minimum(below, above) < tail / (20 * len(self.continuous))
            tables[cause] = jnp.where(outer, 0, tables[cause])
        return self._replaced(tables=tuple(tables)) if self.continuous else self

    def unbounded_moments(self) -> Array:
        if self.unbounded is None:
            return jnp.zeros(2, bool)
        return jnp.any(self.unbounded & self.active[:, None], axis=0)

    def alone(self, cell: int) -> Self:
        """The network in which only this cell counts. It runs on the programs compiled for the whole."""
        return self._replaced(active=np.arange(len(self.active)) == cell)


def check_width(table: tuple[int, tuple[str, ...]], columns: int) -> None:
    """Refuse a table, given by its entries and its causes, that would not fit in memory."""
    entries, causes = table
    if entries * columns > MOST_ENTRIES:
        if not causes:
            raise InputError(f"{entries:,} cell states on this grid need too much memory. Use fewer points.")
        raise InputError(
            f"the network is too dense: summing it out needs one table over the {entries:,} joint states of "
            f"{', '.join(causes)}, at every point of the grid. Remove links among these, or merge states.",
            "causes",
        )
