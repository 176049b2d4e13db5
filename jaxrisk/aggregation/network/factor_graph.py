"""A portfolio under one scenario, as a few arrays, and the contraction that gives its transform."""

from typing import Any, Self

import jax
import numpy as np

from jaxrisk.aggregation.network.block import Block
from jaxrisk.aggregation.network.elimination import Scope
from jaxrisk.aggregation.network.elimination_plan import Backward, EliminationPlan, elimination_plan
from jaxrisk.aggregation.network.mixtures import Mixtures
from jaxrisk.aggregation.network.transform import Total
from jaxrisk.distributions import Frequency, Severity
from jaxrisk.errors import InputError
from jaxrisk.numerics.jets import derivatives
from jaxrisk.numerics.kernels import elementwise, elementwise_pull_back
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.numerics.stages import Array, by_segment, joined, library, staged

# Entries times columns of the largest table: half a gigabyte of complex numbers, before derivatives.
MOST_ENTRIES = 2**25


class Network(Total):
    """Cells under a Bayesian network of causes, which are numbered by their place in `causes`.

    A *compound* is a cell in one state of its parents. `frequencies` holds those of all compounds, in
    batches; `severity_rows` gives the row of each one's severity, and `owners` the number of its cell.
    Only the cells that are `active` count toward the total. The cells with one set of parents make one
    factor, which has a scope in `cell_scopes`. With the entries of these factors numbered end to end from 1,
    `entries` says which entry each compound belongs to; it is 0 for a cell without parents.

    The states of a `continuous` cause are quadrature nodes. `check_tables` then holds the tables of a
    cruder rule on the same nodes, and `unbounded` says of each cell whether its mean and its variance are
    infinite for reasons that lie beyond every node.

    Where there are `blocks`, `stand_in` is a network without tables that has their members as plain cells.
    """

    tables: tuple[Array, ...]
    severities: tuple[Severity | Mixtures, ...]
    frequencies: tuple[Frequency, ...]
    severity_rows: tuple[Array, ...]
    entries: Array
    owners: Array
    active: Array
    causes: tuple[str, ...]
    sizes: tuple[int, ...]
    table_scopes: tuple[Scope, ...]
    cell_scopes: tuple[Scope, ...]
    observed: Scope
    continuous: tuple[int, ...]
    check_tables: tuple[Array, ...] | None = None
    unbounded: Array | None = None
    blocks: tuple[Block, ...] = ()
    stand_in: Any = None

    static_fields = ("causes", "sizes", "table_scopes", "cell_scopes", "observed", "continuous")

    @staged()
    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self.contract(self.compound_logs(logs)[0], floor)

    @staged()
    def slopes(self, logs: Array) -> Array:
        compound_logs, slopes = self.compound_logs(logs, 1)
        return by_segment(
            "sum", self.sweep(compound_logs).logs * slopes, joined(self.severity_rows), self.rows
        )

    def compound_logs(self, logs: Array, order: int = 0) -> tuple[Array, ...]:
        """The log transform of each compound, which is its frequency's generating function of its severity's.

        It comes with its derivatives in the severity's log transform, up to this order.
        """
        xp = library(self, logs)
        real = xp is np and not np.iscomplexobj(logs)  # One program serves real and complex arguments.
        batches = zip(self.frequencies, self.severity_rows, strict=True)
        logs = logs + 0j if real else xp.asarray(logs)
        jet = joined([elementwise(_log_pgf, (order,), batch, logs[rows]) for batch, rows in batches])
        if xp is not np or not self.active.all():
            jet = [xp.where(xp.asarray(self.active)[self.owners, None], part, 0) for part in jet]
        return tuple(part.real if real else part for part in jet)

    def compounds_pull_back(self, logs: Any, slopes: Any) -> tuple[tuple[Frequency, ...], Any]:
        """The slopes in the frequencies and in the severities' logs, from those in `compound_logs`."""
        ends = np.cumsum(list(map(len, self.severity_rows)))[:-1]
        batches = zip(self.frequencies, self.severity_rows, np.split(slopes, ends), strict=True)
        found = [
            elementwise_pull_back(_log_pgf, (0,), batch, logs[rows], (own,)) for batch, rows, own in batches
        ]
        frequencies, by_compound = zip(*found, strict=True)
        return frequencies, by_segment("sum", joined(by_compound), joined(self.severity_rows), self.rows)

    def plan(self, probes: tuple[Scope, ...] = ()) -> EliminationPlan:
        """How the causes are summed out, if the joint laws of these scopes are wanted too."""
        scopes = self.table_scopes, self.cell_scopes
        return elimination_plan(*scopes, self.sizes, probes, self.observed, self.continuous)

    def _reduced(self, plan: EliminationPlan) -> tuple[Array, Array]:
        """The tables that are left for the grid, and the log of their sum: that of the given states."""

        def reduce() -> tuple[Array, Any]:
            reduced = plan.reduce(self.tables)
            if not self.observed:
                return reduced, np.float64(0)
            value = plan.log_sum(reduced, np.zeros((0, 1)))[0]
            return reduced, library(value).where(value > -1e20, value, np.nan)

        return self._remembered(plan, reduce)

    @staged()
    def is_possible(self) -> Array:
        """Whether the given states can occur."""
        return ~library(self).isnan(self._reduced(self.plan())[1])

    def _factors(self, compound_logs: Array) -> Array:
        count = 1 + sum(map(self.plan().size, self.cell_scopes))
        return by_segment("sum", compound_logs, self.entries, count)

    @staged()
    def contract(self, compound_logs: Array, floor: Array | None = None) -> Array:
        """The log transform of the total, from those of the compounds."""
        (reduced, log_evidence), factors = self._reduced(self.plan()), self._factors(compound_logs)
        return factors[0] + self.plan().log_sum(reduced, factors[1:], floor) - log_evidence

    def sweep(self, compound_logs: Array, probes: tuple[Scope, ...] = (), weights: Any = 1.0) -> Backward:
        """`contract`, with its derivatives in each compound and in each probe, times the columns' weights.

        Each derivative is the share of the transform that comes from that compound or state.
        """
        xp, plan, factors = library(self, compound_logs), self.plan(probes), self._factors(compound_logs)
        reduced, log_evidence = self._reduced(plan)
        found = plan.backward(reduced, factors[1:], weights, self.tables)
        slopes = xp.concatenate([weights * xp.ones_like(factors[:1]), found.logs])
        return found._replace(log_sum=factors[0] + found.log_sum - log_evidence, logs=slopes[self.entries])

    def log_mass(self) -> Array:
        """The log of the product of all tables, summed over all states. Their rows need not sum to 1."""
        plan = elimination_plan(self.table_scopes, (), self.sizes, kept=tuple(range(len(self.sizes))))
        return plan.log_sum(plan.reduce(self.tables), np.zeros((0, 1)))[0]

    def widest_table(self, probes: tuple[Scope, ...] = ()) -> tuple[int, tuple[str, ...]]:
        plan = self.plan(probes)
        off_grid, on_grid = (
            (entries, tuple(self.causes[i] for i in scope))
            for entries, scope in (plan.widest_off_grid, plan.widest)
        )
        check_width(off_grid, columns=1)
        return max(on_grid[0], len(self.owners)), on_grid[1]

    def active_rows(self) -> Array:
        active = library(self).asarray(self.active, float)[self.owners]
        return by_segment("max", active, joined(self.severity_rows), self.rows) > 0

    def cruder(self) -> Self | None:
        if self.check_tables is None and not self.blocks:
            return None
        blocks = {"blocks": tuple(block.cruder() for block in self.blocks)} if self.blocks else {}
        return self._replaced(**blocks, **({"tables": self.check_tables} if self.check_tables else {}))

    def unblocked(self) -> Self:
        return (
            self._replaced(**given_fields(self.stand_in), blocks=(), stand_in=None) if self.blocks else self
        )

    def trimmed(self, tail: Array) -> Self:
        xp, tables = library(self, tail), list(self.tables)
        for cause in self.continuous:
            table, axis = tables[cause], self.table_scopes[cause].index(cause)
            below, above = xp.cumsum(table, axis), xp.flip(xp.cumsum(xp.flip(table, axis), axis), axis)
            tables[cause] = xp.where(xp.minimum(below, above) < tail / (20 * len(self.continuous)), 0, table)
        return self._replaced(tables=tuple(tables)) if self.continuous else self

    def unbounded_moments(self) -> Any:
        return (
            np.zeros(2, bool)
            if self.unbounded is None
            else (self.unbounded & self.active[:, None]).any(axis=0)
        )

    def dot(self, slopes: Self) -> Array:
        """The sum of the parameters times their slopes. Its gradient carries those back to what made them."""
        return sum(map(jax.numpy.vdot, *(jax.tree.leaves(n.parameters()) for n in (self, slopes))))

    def parameters(self) -> Any:
        """The leaves that have derivatives. The network of a block's members has no tables."""
        blocks = [block.parameters() for block in self.blocks]
        return vars(self).get("tables"), self.frequencies, self.severities, blocks

    @property
    def factor(self) -> Any:
        """The block of a copula with one factor, which holds the cells and their causes; or None."""
        return next((block for block in self.blocks if block.holds_causes), None)

    @property
    def of_cells(self) -> Self:
        """The network whose compounds are the cells' own: this one, or that inside its `factor`."""
        return self if self.factor is None else self.factor.cells

    def halved(self) -> Self:
        """The network from half of the draws of its sampled block."""
        return self._replaced(blocks=tuple(block.half() for block in self.blocks))

    def alone(self, cell: int) -> Self:
        """The network in which only this cell counts."""
        return self._replaced(active=np.arange(len(self.active)) == cell)


def _log_pgf(order: int, frequency: Frequency, logs: Array) -> tuple[Array, ...]:
    return derivatives(lambda t: frequency._log_pgf(logs + t if order else logs), order)


def check_width(table: tuple[int, tuple[str, ...]], columns: int) -> None:
    """Refuse a table, given by its entries and its causes, that would not fit in memory."""
    entries, causes = table
    if entries * columns > MOST_ENTRIES:
        if not causes:
            raise InputError(f"{entries:,} cell states on this grid need too much memory. Use fewer points.")
        raise InputError(
            f"the network is too dense: summing it out needs one table over the {entries:,} joint states of "
            f"{', '.join(causes)}{', at every point of the grid' * (columns > 1)}. "
            "Remove links among these, or merge states.",
            "causes",
        )
