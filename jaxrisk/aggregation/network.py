"""A portfolio under one scenario, laid out as a few arrays."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import elimination
from jaxrisk.aggregation.elimination import Scope
from jaxrisk.aggregation.total import Total
from jaxrisk.distributions import Binomial, Fixed, Frequency, Severity
from jaxrisk.errors import InputError
from jaxrisk.model import Cause, Conditional, Portfolio, check_states
from jaxrisk.numerics.pytree import concrete


class Network(Total):
    """Cells under a Bayesian network of causes, which are numbered by their place in `causes`.

    A *compound* is a cell in one state of its parents. `frequencies` holds those of all compounds, in
    batches, and `severity_rows` gives the row of each one's severity. `compounds` has an array for each
    scope of `cell_scopes`: by cell of that scope and by state, the compound's number.
    """

    tables: tuple[Array, ...]
    severities: tuple[Severity, ...]
    frequencies: tuple[Frequency, ...]
    severity_rows: tuple[Array, ...]
    compounds: tuple[Array, ...]
    causes: tuple[str, ...]
    sizes: tuple[int, ...]
    table_scopes: tuple[Scope, ...]
    cell_scopes: tuple[Scope, ...]
    conditioned: bool

    static_fields = ("causes", "sizes", "table_scopes", "cell_scopes", "conditioned")

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self.contract(self.compound_logs(logs), floor)

    def compound_logs(self, logs: Array) -> Array:
        """The log transform of each compound: its frequency's generating function of its severity's."""
        batches = zip(self.frequencies, self.severity_rows, strict=True)
        return jnp.concatenate([jax.vmap(type(batch)._log_pgf)(batch, logs[rows]) for batch, rows in batches])

    def contract(self, compound_logs: Array, floor: Array | None = None) -> Array:
        """The log transform of the total, from those of the compounds."""
        cells = {
            scope: compound_logs[numbers].sum(axis=0)
            for scope, numbers in zip(self.cell_scopes, self.compounds, strict=True)
        }
        result = cells.pop((), jnp.zeros(compound_logs.shape[-1]))
        if not cells:
            return result + 0 * self.log_evidence()
        factors = self._probabilities(floor) + [elimination.from_logs(*cell) for cell in cells.items()]
        return result + elimination.variable_elimination(factors, self.sizes) - self.log_evidence()

    def log_evidence(self) -> Array:
        """The log of the probability of the given states; NaN if they cannot occur."""
        if not self.conditioned:
            return jnp.zeros(())
        value = elimination.variable_elimination(self._probabilities(None), self.sizes)[0]
        return jnp.where(value > -1e20, value, jnp.nan)

    def _probabilities(self, floor: Array | None) -> list[elimination.Factor]:
        pairs = zip(self.table_scopes, self.tables, strict=True)
        return [elimination.from_probabilities(scope, table, floor) for scope, table in pairs]

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        order = elimination.elimination_order(self.table_scopes + self.cell_scopes, self.sizes)
        tables = [(math.prod(self.sizes[i] for i in scope), scope) for _, scope in order]
        entries, scope = max(tables, default=(1, ()))
        return max(entries, sum(map(len, self.severity_rows))), tuple(self.causes[i] for i in scope)


def lay_out(portfolio: Portfolio, given: Mapping[str, str] | None, do: Mapping[str, str] | None) -> Network:
    """The network of a portfolio. A cause that is given or set keeps its axis, with that one state."""
    given, do = check_states(portfolio, given, "given"), check_states(portfolio, do, "do")
    for name in given.keys() & do.keys():
        raise InputError(f"the cause {name!r} is both given and set. Keep one of the two.", "given")
    names = tuple(portfolio.causes)
    fixed = given | do
    states = {name: (fixed[name],) if name in fixed else portfolio.causes[name].states for name in names}

    def scope_of(causes: Sequence[str]) -> Scope:
        return tuple(sorted({names.index(name) for name in causes}))

    tables, table_scopes = [], []
    for name, cause in portfolio.causes.items():
        axes = [name] if name in do else [*cause.parents, name]
        table = np.ones(1) if name in do else _table(cause, states, states[name])
        tables.append(table.transpose(tuple(np.argsort([names.index(axis) for axis in axes]))))
        table_scopes.append(scope_of(axes))

    severities: dict[Any, Severity] = {}
    frequencies: list[Frequency] = []
    severity_keys = []
    compounds: dict[Scope, list[np.ndarray]] = {}
    for name, cell in portfolio.cells.items():
        parts = (cell.frequency, cell.severity)
        scope = scope_of([cause for part in parts if isinstance(part, Conditional) for cause in part.parents])
        axes, first = [names[i] for i in scope], len(frequencies)
        for combination in itertools.product(*(states[axis] for axis in axes)):
            state = dict(zip(axes, combination, strict=True))
            frequencies.append(_with_count_as_data(_in_state(cell.frequency, state)[1]))
            key, severities[name, key] = _in_state(cell.severity, state)
            severity_keys.append((name, key))
        shape = [len(states[axis]) for axis in axes]
        compounds.setdefault(scope, []).append(np.arange(first, len(frequencies)).reshape(shape))

    severity_batches, severity_groups = _batches(list(severities.values()))
    row_of = dict(zip(severities, np.argsort(np.concatenate(severity_groups)), strict=True))
    frequency_batches, frequency_groups = _batches(frequencies)
    place = np.argsort(np.concatenate(frequency_groups))
    network = Network.unchecked(
        tables=tuple(tables),
        severities=severity_batches,
        frequencies=frequency_batches,
        severity_rows=tuple(
            np.array([row_of[severity_keys[i]] for i in group]) for group in frequency_groups
        ),
        compounds=tuple(place[np.stack(cells)] for cells in compounds.values()),
        causes=names,
        sizes=tuple(len(states[name]) for name in names),
        table_scopes=tuple(table_scopes),
        cell_scopes=tuple(compounds),
        conditioned=bool(given),
    )
    check_width(network, columns=1)
    known = concrete(network) if given else None
    if known is not None and np.isnan(concrete(_log_evidence(known)) or 0):
        case = " and ".join(f"{name} = {state}" for name, state in given.items())
        raise InputError(
            f"the model gives {case} probability 0, so nothing follows from it. "
            "To impose a state whatever its probability, use `do` (--do).",
            "given",
        )
    return network


_log_evidence = jax.jit(Network.log_evidence)

# Entries times columns of the largest table: half a gigabyte of complex numbers, before derivatives.
MOST_ENTRIES = 2**25


def check_width(total: Total, columns: int) -> None:
    """Refuse a network whose largest table would not fit in memory."""
    entries, causes = total.widest_table()
    if entries * columns > MOST_ENTRIES:
        if not causes:
            raise InputError(f"{entries:,} cell states on this grid need too much memory. Use fewer points.")
        raise InputError(
            f"the network is too dense: summing it out needs one table over the {entries:,} joint states of "
            f"{', '.join(causes)}, at every point of the grid. Remove links among these, or merge states.",
            "causes",
        )


def _stack(arrays: Sequence[Any]) -> Any:
    traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
    return jnp.stack(arrays).astype(float) if traced else np.array(arrays, dtype=float)


def _table(cause: Cause, states: Mapping[str, Sequence[str]], kept: Sequence[str]) -> Any:
    """The probabilities of the kept states of a cause, with an axis for each parent."""
    axes = [states[parent] for parent in cause.parents]
    rows = _stack(
        [cause.when[key] for key in itertools.product(*axes)] if cause.when else [cause.probabilities]
    )
    rows = rows / rows.sum(axis=1, keepdims=True)
    if len(kept) < len(cause.states):
        rows = rows[:, cause.states.index(kept[0])]
    return rows.reshape(*map(len, axes), len(kept))


def _in_state(part: Any, state: Mapping[str, str]) -> tuple[tuple[str, ...], Any]:
    if not isinstance(part, Conditional):
        return (), part
    key = tuple(state[parent] for parent in part.parents)
    return key, part.when[key]


class _Trials(Frequency):
    """A binomial whose number of trials is data, so that a new number needs no new program."""

    count: Array
    probability: Array

    def _log_pgf(self, log_z: Array) -> Array:
        return self.count * Binomial.unchecked(trials=1, probability=self.probability)._log_pgf(log_z)


def _with_count_as_data(frequency: Frequency) -> Frequency:
    if isinstance(frequency, Binomial):
        return _Trials.unchecked(count=frequency.trials, probability=frequency.probability)
    if isinstance(frequency, Fixed):
        return _Trials.unchecked(count=frequency.count, probability=1.0)
    return frequency


def _batches(distributions: Sequence[Any]) -> tuple[tuple[Any, ...], list[list[int]]]:
    """One batch for each structure, and the positions of its members."""
    groups: dict[Any, list[int]] = {}
    leaves = []
    for position, distribution in enumerate(distributions):
        own, structure = jax.tree.flatten(distribution)
        leaves.append(own)
        groups.setdefault((structure, tuple(map(np.shape, own))), []).append(position)
    batches = tuple(
        structure.unflatten(map(_stack, zip(*(leaves[i] for i in group), strict=True)))
        for (structure, _), group in groups.items()
    )
    return batches, list(groups.values())
