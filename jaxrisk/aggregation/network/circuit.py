"""Variable elimination as an arithmetic circuit, which is data for one program that serves every network.

Every entry of every message of the elimination is a *node*, of the one form

    node = sum over three terms of  probability * earlier row * earlier row

A row is a node, an entry of a log factor, or the constant 1 in row 0. Like a `Factor`, it is held as a scale
and a body. A loop computes a block of nodes at a time, and run backward it gives the derivatives in all rows.

In a plain call the memory has a fixed number of rows of `LANES` columns. It is filled with as many copies
of the circuit as fit, each on other columns.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation.network.elimination import Order, Scope, from_logs, from_probabilities, widened
from jaxrisk.numerics import logspace
from jaxrisk.numerics.kernels import LANES
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.stages import Array, library

_TERMS = 3  # Most causes have two or three states. A longer sum is a tree of nodes.
_WIDTH, _TRACED_WIDTH = 16, 4  # Nodes in a block. Under `jit` a row has all columns, so fewer fill a cache.
_FEWEST_ROWS = 1024  # Of the memory, which then takes 1.5 MB. Each larger size is 8 times the last.
_ROWS_BY_BLOCK = 4  # A memory comes with room for one block for every so many rows.
# The last two probabilities, after those of the tables: that of a plain product, and that of padding.
_ONE, _PADDING = -2, -1
_EXTRA_SCALES = np.array([[0.0], [-1e300]])

Memory = tuple[Array, Array]


class _Message(NamedTuple):
    scope: Scope
    rows: np.ndarray  # With an axis for each cause of the scope.
    depth: int  # The most nodes on a path to it.


class _Blocks(NamedTuple):
    starts: Any  # By block: its first row.
    reads: Any  # By block, term, factor and node: a row.
    scales: Any  # By block, term, node and column: the term's probability.
    bodies: Any


class Circuit:
    """The elimination, in this order, of tables and log factors with these scopes.

    No two of the tables may have the same first cause to be eliminated.
    """

    def __init__(
        self, tables: Sequence[Scope], logs: Sequence[Scope], order: Order, sizes: tuple[int, ...]
    ) -> None:
        self._sizes = sizes
        self._nodes: list[tuple[int, np.ndarray]] = []
        turns = {cause: turn for turn, (cause, _) in enumerate(order)}

        def turn_of(factor: _Message) -> int:
            return min((turns[cause] for cause in factor.scope), default=-1)

        probabilities = {turn_of(table): table for table in self._numbered(tables, 0)}
        buckets: list[list[_Message]] = [[] for _ in range(len(order) + 1)]
        for factor in self._numbered(logs, 1):
            buckets[turn_of(factor)].append(factor)
        self._inputs = self.rows = 1 + sum(factor.rows.size for bucket in buckets for factor in bucket)
        for turn, (cause, _) in enumerate(order):
            message = self._sum_out(buckets[turn], probabilities.get(turn), cause)
            buckets[turn_of(message)].append(message)
        self._sum_out(buckets[-1], probabilities.get(-1), None)

        # Nodes of one depth do not read each other, so sorting by depth lets a block be any run of them.
        depths = np.concatenate([np.full(len(terms), depth) for depth, terms in self._nodes])
        by_depth = np.argsort(depths, kind="stable")
        self._terms = np.concatenate([terms for _, terms in self._nodes])[by_depth]
        moved = np.concatenate([np.arange(self._inputs), self._inputs + np.argsort(by_depth)])
        self._terms[..., :2] = moved[self._terms[..., :2]]
        self._ends = self._inputs + np.cumsum(np.bincount(depths))  # Of each depth; the inputs have 0.
        self._layout = functools.lru_cache(maxsize=8)(self._lay_out)

    def _numbered(self, scopes: Sequence[Scope], first: int) -> Iterator[_Message]:
        for scope in scopes:
            shape = [self._sizes[cause] for cause in scope]
            yield _Message(scope, np.arange(first, first := first + math.prod(shape)).reshape(shape), 0)

    def _sum_out(self, factors: list[_Message], table: _Message | None, cause: int | None) -> _Message:
        while len(factors) > 2:
            factors = sorted(factors, key=lambda factor: (factor.rows.size, factor.depth))
            factors[:2] = [self._sum_out(factors[:2], None, None)]
        one, plain = _Message((), np.array(0), 0), _Message((), np.array(_ONE), 0)
        parts = [*[*factors, one, one][:2], table or plain]
        scope = tuple(sorted({axis for part in parts for axis in part.scope}))
        terms = np.stack(np.broadcast_arrays(*(widened(part.rows, part.scope, scope) for part in parts)), -1)
        terms = terms[..., None, :] if cause is None else np.moveaxis(terms, scope.index(cause), -2)
        depth = max(part.depth for part in parts)
        while True:
            count = -(-terms.shape[-2] // _TERMS)
            padded = np.tile([0, 0, _PADDING], (*terms.shape[:-2], count * _TERMS, 1))
            padded[..., : terms.shape[-2], :] = terms
            self._nodes.append((depth := depth + 1, padded.reshape(-1, _TERMS, 3)))
            rows = self.rows + np.arange(len(self._nodes[-1][1])).reshape(*terms.shape[:-2], count)
            self.rows += rows.size
            if count == 1:
                return _Message(tuple(axis for axis in scope if axis != cause), rows[..., 0], depth)
            terms = np.stack(np.broadcast_arrays(rows, 0, _ONE), -1)

    def _lay_out(self, copies: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks' starts, reads and numbers of probabilities, if each row is followed by its copies.

        The last block of a depth runs over into rows that a later block writes again.
        """
        ends = self._ends * copies
        starts = np.concatenate([np.arange(*span, width) for span in itertools.pairwise(ends)])
        rows = starts[:, None] + np.arange(width)
        terms = self._terms[np.minimum(rows // copies, self.rows - 1) - self._inputs]
        terms[..., :2] = terms[..., :2] * copies + (rows % copies)[..., None, None]
        terms[rows >= ends[np.searchsorted(ends, starts, "right"), None]] = 0, 0, _PADDING
        terms = terms.transpose(0, 2, 3, 1).astype(np.int32)
        return starts, terms[:, :, :2], terms[:, :, 2]

    def scan(self, tables: Array, logs: Array, floor: Array | None) -> Array:
        """As `variable_elimination`, under a JAX transformation. `tables` and `logs` are end to end."""
        starts, reads, numbers = self._layout(1, _TRACED_WIDTH)
        blocks = _Blocks(starts, reads, *(part[numbers] for part in _probabilities(tables, floor)))
        inputs = from_logs((), logs)
        padding = (1, self.rows + _TRACED_WIDTH - self._inputs), (0, 0)
        memory = jnp.pad(inputs.scale, padding), jnp.pad(inputs.body, padding, constant_values=1)
        (scale, body), _ = jax.lax.scan(lambda memory, block: (_advance(memory, block), None), memory, blocks)
        return scale[self.rows - 1] + logspace.log(body[self.rows - 1])

    def run(self, tables: Any, logs: Any, floor: Any) -> Any:
        """The same in a plain call."""
        if floor is None or np.ptp(floor) == 0:
            return self._run(tables, logs, floor if floor is None else floor[:1], None)[0]
        found = np.empty(logs.shape[1], logs.dtype)
        for value in np.unique(floor):
            found[floor == value] = self._run(tables, logs[:, floor == value], value[None], None)[0]
        return found

    def run_backward(self, tables: Any, logs: Any, weights: Any) -> tuple[Any, Any, np.ndarray]:
        """`run`, and the derivatives of the real part of its weighted sum in the logs and in the tables."""
        return self._run(tables, logs, None, weights)

    def _run(self, tables: Any, logs: Any, floor: Any, weights: Any) -> tuple[Any, Any, np.ndarray]:
        capacity, columns = _FEWEST_ROWS, logs.shape[1]
        while (
            self.rows + _WIDTH > capacity or len(self._ends) + capacity // _WIDTH > capacity // _ROWS_BY_BLOCK
        ):
            capacity *= 8
        pieces = -(-columns // LANES)
        calls = -(-pieces // ((capacity - _WIDTH) // self.rows))
        copies = -(-pieces // calls)
        starts, reads, numbers = self._layout(copies, _WIDTH)
        scales, bodies = _probabilities(tables, floor)
        blocks = _Blocks(starts, reads, scales[numbers], bodies[numbers])
        blocks = _Blocks(*(_at_length(part, capacity // _ROWS_BY_BLOCK) for part in blocks))
        inputs, root = (
            slice(copies, self._inputs * copies),
            slice((self.rows - 1) * copies, self.rows * copies),
        )
        turns = np.array([-(-inputs.stop // _WIDTH), len(starts)])
        found, slopes = (
            np.empty(columns, complex),
            np.empty((0 if weights is None else len(logs), columns), complex),
        )
        by_entry = np.zeros(len(scales))

        def rows(memory: Any, which: slice) -> np.ndarray:
            return np.asarray(memory)[which].reshape(-1, copies * LANES)[:, : own.stop - own.start]

        for first in range(0, columns, copies * LANES):
            own, given = (
                slice(first, min(first + copies * LANES, columns)),
                np.zeros((capacity, LANES), complex),
            )
            rows(given, inputs)[:] = logs[:, own]
            memory = _forward(given, blocks, turns)
            found[own] = rows(memory[0], root)[0] + logspace.log(body := rows(memory[1], root)[0])
            if weights is not None:
                seeds = np.zeros((capacity, LANES), complex)
                rows(seeds, root)[:] = logspace.guarded_ratio(np.broadcast_to(weights, columns)[own], body)
                by_row, by_term = _backward(memory, seeds, blocks, turns)
                slopes[:, own] = rows(by_row, inputs) * rows(memory[1], inputs)
                np.add.at(by_entry, numbers, np.asarray(by_term)[: len(starts), ..., 0])
        by_entry = by_entry[:_ONE] * np.exp(-scales[:_ONE, 0])
        return (found, slopes, by_entry) if np.iscomplexobj(logs) else (found.real, slopes.real, by_entry)


def _probabilities(tables: Array, floor: Array | None) -> Memory:
    xp, (_, scales, bodies) = library(tables, floor), from_probabilities((), tables, floor)
    extra = np.broadcast_to(_EXTRA_SCALES, (2, scales.shape[1]))
    return xp.concatenate([scales, extra]), xp.concatenate([bodies, np.ones(extra.shape)])


def _at_length(array: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded


def _read(memory: Memory, block: _Blocks) -> list[Array]:
    return [part.at[block.reads].get(mode="promise_in_bounds") for part in memory]


def _nodes(scales: Array, bodies: Array, block: _Blocks) -> Memory:
    """The bodies and the scales of a block's nodes, from those of the rows that they read."""
    terms = [block.scales[term] + scales[term, 0] + scales[term, 1] for term in range(_TERMS)]
    top = functools.reduce(jnp.maximum, terms)
    shares = jnp.exp(jnp.stack(terms) - top)
    # The shares are made to sum to 1, or the bodies of a long chain would overflow.
    whole = shares.sum(axis=0)
    weights = block.bodies * shares / whole
    return sum(bodies[k, 0] * bodies[k, 1] * weights[k] for k in range(_TERMS)), top + jnp.log(whole)


def _put(memory: Memory, start: Array, scale: Array, body: Array) -> Memory:
    put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return put(memory[0], scale), put(memory[1], body)


def _advance(memory: Memory, block: _Blocks) -> Memory:
    scales, bodies = _read(memory, block)
    body, scale = _nodes(scales, bodies, block)
    return _put(memory, block.starts, scale, body)


@program()
def _forward(logs: Array, blocks: _Blocks, turns: Array) -> Memory:
    def load(turn: Array, memory: Memory) -> Memory:
        return _put(
            memory,
            turn * _WIDTH,
            *from_logs((), jax.lax.dynamic_slice_in_dim(logs, turn * _WIDTH, _WIDTH))[1:],
        )

    memory = jax.lax.fori_loop(0, turns[0], load, (jnp.zeros(logs.shape), jnp.zeros_like(logs)))
    return jax.lax.fori_loop(
        0, turns[1], lambda at, memory: _advance(memory, _Blocks(*(part[at] for part in blocks))), memory
    )


@program()
def _backward(memory: Memory, seeds: Array, blocks: _Blocks, turns: Array) -> tuple[Array, Array]:
    """The derivatives in the body of each row, and in that of each term's probability."""

    def retreat(turn: Array, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
        at = turns[1] - 1 - turn
        block = _Blocks(*(part[at] for part in blocks))
        scales, bodies = _read(memory, block)
        _, pull_back = jax.vjp(
            lambda read, own: _nodes(scales, read, block._replace(bodies=own))[0], bodies, block.bodies
        )
        by_read, by_term = pull_back(jax.lax.dynamic_slice_in_dim(slopes[0], block.starts, _WIDTH))
        return slopes[0].at[block.reads].add(by_read, mode="promise_in_bounds"), slopes[1].at[at].set(by_term)

    return jax.lax.fori_loop(0, turns[1], retreat, (seeds, jnp.zeros_like(blocks.bodies)))
