"""Variable elimination as an arithmetic circuit, so that a program does not grow with the number of causes.

Every entry of every message of the elimination is a *node*, of the one form

    node = sum over terms of  (probabilities * transforms of cells) * earlier node * earlier node

The first factor is found for all terms at once. One loop then takes a block of nodes at a time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.elimination import Scope, elimination_order, from_logs, from_probabilities
from jaxrisk.numerics import logspace

# With fewer causes the loop is no smaller a program, and with larger tables its indexing is too slow.
_FEWEST_CAUSES = 5
_MOST_TERMS = 2**14
_MOST_TERMS_BY_CAUSE = 256
# The last two entries after those of the tables: the factor 1, and the factor of a term that is padding.
_ONE, _PADDING = -2, -1
_EXTRA_SCALES = np.array([[0.0], [-1e300]])


class Circuit(NamedTuple):
    """Where each term finds its factors. The axes of terms are block, node and term."""

    tables: np.ndarray  # By term and factor: an entry of the tables, end to end.
    sources: np.ndarray  # By pair: an entry of the log factors, end to end,
    targets: np.ndarray  # and the term that it is part of.
    reads: np.ndarray  # By term, twice: a row of the loop's memory. Row 0 holds 1.
    writes: np.ndarray  # By block: its first row.

    @property
    def entries(self) -> int:
        """The most that one array holds in each column."""
        return max(len(self.sources), math.prod(self.reads.shape[:-1]))

    def contract(self, tables: Sequence[Array], logs: Array | None, floor: Array | None) -> Array:
        """As `variable_elimination`. `logs` has the entries of all log factors by row."""
        shape = self.reads.shape[:-1]
        _, scales, bodies = from_probabilities((), jnp.concatenate(tables, axis=None), floor)
        extra = np.broadcast_to(_EXTRA_SCALES, (2, scales.shape[1]))
        scales, bodies = jnp.concatenate([scales, extra]), jnp.concatenate([bodies, np.ones(extra.shape)])
        scale = scales[self.tables].sum(axis=-2)
        body = functools.reduce(jnp.multiply, jnp.unstack(bodies[self.tables], axis=-2))
        if logs is not None:
            sums = jax.ops.segment_sum(logs[self.sources], self.targets, math.prod(shape))
            cells = from_logs((), sums.reshape(*shape, -1))
            scale, body = scale + cells.scale, body * cells.body

        def advance(memory: tuple[Array, Array], block: Any) -> tuple[tuple[Array, Array], None]:
            scale, body, reads, write = block
            scales, bodies = (part.at[reads].get(mode="promise_in_bounds") for part in memory)
            scale = scale + scales.sum(axis=2)
            top = scale.max(axis=1, keepdims=True)
            shares = jnp.exp(scale - top)
            # The shares are made to sum to 1, or the bodies of a long chain would overflow.
            whole = shares.sum(axis=1)
            node = (body * bodies[:, :, 0] * bodies[:, :, 1] * shares).sum(axis=1) * (1 / whole)
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=write, axis=0)
            return (put(memory[0], top[:, 0] + jnp.log(whole)), put(memory[1], node)), None

        size = self.writes.max() + shape[1], body.shape[-1]
        empty = jnp.zeros(size), jnp.ones(size, body.dtype)
        (scale, body), _ = jax.lax.scan(advance, empty, (scale, body, self.reads, self.writes))
        return scale[self.writes[-1]] + logspace.log(body[self.writes[-1]])


class _Step(NamedTuple):
    """The product of some factors over `scope`, with `cause` summed out unless it is None."""

    scope: Scope
    cause: int | None
    tables: list[int]
    logs: list[int]
    messages: list[int]  # At most two earlier steps.

    @property
    def kept(self) -> Scope:
        return tuple(axis for axis in self.scope if axis != self.cause)


def _steps(tables: tuple[Scope, ...], logs: tuple[Scope, ...], sizes: tuple[int, ...]) -> list[_Step]:
    order = elimination_order(tables + logs, sizes)
    turn = {cause: position for position, (cause, _) in enumerate(order)}
    buckets = [_Step(scope, cause, [], [], []) for cause, scope in order] + [_Step((), None, [], [], [])]

    def bucket(scope: Scope) -> _Step:
        return buckets[min((turn[axis] for axis in scope), default=-1)]

    for number, scope in enumerate(tables):
        bucket(scope).tables.append(number)
    for number, scope in enumerate(logs):
        bucket(scope).logs.append(number)
    steps: list[_Step] = []
    for step in buckets[:-1]:
        steps.append(step)
        waiting = bucket(step.kept).messages
        if len(waiting) == 2:  # Joined at once, so that few are held at any time.
            joined = tuple(sorted({*steps[waiting[0]].kept, *steps[waiting[1]].kept}))
            steps.append(_Step(joined, None, [], [], list(waiting)))
            waiting[:] = len(steps) - 2, len(steps) - 1
        else:
            waiting.append(len(steps) - 1)
    return steps + buckets[-1:]


@functools.lru_cache(maxsize=64)
def circuit_for(tables: tuple[Scope, ...], logs: tuple[Scope, ...], sizes: tuple[int, ...]) -> Circuit | None:
    """The tape for factors with these scopes; None if they are better eliminated one by one."""
    if len(sizes) < _FEWEST_CAUSES:
        return None

    def size(scope: Scope) -> int:
        return math.prod(sizes[axis] for axis in scope)

    steps, terms = _steps(tables, logs, sizes), max(sizes)
    width = sorted(size(step.kept) for step in steps)[len(steps) // 2]
    counts = [-(-size(step.kept) // width) for step in steps]
    pairs = sum(len(step.logs) * size(step.scope) for step in steps)
    most = min(_MOST_TERMS, _MOST_TERMS_BY_CAUSE * len(sizes))
    if sum(counts) * width * terms > most or pairs > max(_MOST_TERMS, 8 * sum(map(size, logs))):
        return None

    table_starts, log_starts = (np.cumsum([0, *map(size, scopes)]) for scopes in (tables, logs))
    factors = np.full((sum(counts) * width, terms, max(len(step.tables) for step in steps)), _ONE)
    factors[..., 0] = _PADDING
    reads = np.zeros((len(factors), terms, 2), int)
    sources, targets = [np.zeros(0, int)], [np.zeros(0, int)]
    writes: list[int] = []
    rows: list[np.ndarray] = []
    free: list[int] = []
    unused = width
    for step, count in zip(steps, counts, strict=True):
        axes = step.kept if step.cause is None else (*step.kept, step.cause)
        states = np.indices([sizes[axis] for axis in axes]).reshape(
            len(axes), size(step.kept), -1 if axes else 1
        )

        def entry(scope: Scope, axes: Scope = axes, states: np.ndarray = states) -> np.ndarray:
            found = np.zeros(states.shape[1:], int)
            for axis in scope:
                found = found * sizes[axis] + states[axes.index(axis)]
            return found

        node, term = np.indices(states.shape[1:])
        node += len(writes) * width
        factors[node, term] = _ONE
        for place, number in enumerate(step.tables):
            factors[node, term, place] = table_starts[number] + entry(tables[number])
        for number in step.logs:
            sources.append(log_starts[number] + entry(logs[number]).ravel())
            targets.append((node * terms + term).ravel())
        for place, number in enumerate(step.messages):
            reads[node, term, place] = rows[number][entry(steps[number].kept)]
        while len(free) < count:
            free.append(unused)
            unused += width
        writes += [free.pop() for _ in range(count)]
        rows.append(np.add.outer(writes[-count:], np.arange(width)).ravel())
        free += [int(row) for number in step.messages for row in rows[number][::width]]
    blocks = len(writes), width, terms, -1
    return Circuit(
        factors.reshape(blocks) % (table_starts[-1] + 2),
        np.concatenate(sources),
        np.concatenate(targets),
        reads.reshape(blocks),
        np.array(writes),
    )
