"""From the nodes that a network's file holds to causes, with the checks that all formats share."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk import limits
from jaxrisk.errors import InputError, suggest
from jaxrisk.model import Cause
from jaxrisk.model.names import check_count, check_name, check_names, inside
from jaxrisk.model.portfolio import _check_acyclic
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.constraints import ROW_TOLERANCE

# A row that misses 1 by no more than this was rounded, as three thirds are to four decimals.
ROUNDING = 1e-4
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")


class NetworkNode(NamedTuple):
    """A discrete node. Its table has a row for each state of the parents, the last changing fastest."""

    parents: tuple[str, ...]
    table: np.ndarray


class Network:
    """The nodes of a file, as its reader finds them: the states of all first, and then their tables."""

    def __init__(self) -> None:
        self.states: dict[str, tuple[str, ...]] = {}
        self.nodes: dict[str, NetworkNode] = {}
        self._entries = 0

    def declare(self, name: str, states: Sequence[str]) -> None:
        """Add a node's states."""
        if check_name(name, "") in self.states:
            raise InputError("is declared twice. Keep one.")
        check_count(len(self.states) + 1, limits.CAUSES, "causes")
        check_count(len(states), limits.STATES, "states")
        if not states:
            raise InputError("has no states. Name at least one.")
        self.states[name] = check_names(list(states), "states")

    def shape(self, name: str, parents: Sequence[str]) -> tuple[int, ...]:
        """The numbers of states of the parents and of the node, if its table can be held."""
        for other in (name, *check_names(list(parents), "parents")):
            if other not in self.states:
                raise InputError(f"there is no node {other!r:.60}. {suggest(other, self.states)!s:.300}")
        if name in self.nodes:
            raise InputError("has two tables of probabilities. Keep one.")
        shape = tuple(len(self.states[other]) for other in (*parents, name))
        # Each row is written with the name of a state of each parent.
        self._entries += math.prod(shape[:-1]) * (shape[-1] + len(parents))
        if self._entries > limits.NETWORK_ENTRIES:
            raise InputError(
                f"its table takes the network past the limit of {limits.NETWORK_ENTRIES:,} entries. "
                "Give it fewer parents, or merge states."
            )
        return shape

    def causes(self) -> dict[str, Cause]:
        """The causes, in the order of their declaration. Rows that are off by rounding are rescaled."""
        causes, rescaled, worst = {}, 0, 0.0
        for name, states in self.states.items():
            with inside(name):
                if name not in self.nodes:
                    raise InputError(
                        "has no table of probabilities. Add one, or check that the file is whole."
                    )
                parents, table = self.nodes[name]
                keys = list(itertools.product(*(self.states[parent] for parent in parents)))
                gaps = _checked_gaps(table, parents, keys)
                # Probabilities that need no rescaling keep the digits that their author typed.
                off = (gaps > ROW_TOLERANCE / 2) | (table.max(axis=1) > 1)
                rows = np.where(off[:, None], table / table.sum(axis=1, keepdims=True), table)
                rescaled, worst = rescaled + int(off.sum()), max(worst, gaps.max())
                when = dict(zip(keys, rows, strict=True))
                causes[name] = (
                    Cause(states, parents=parents, when=when) if parents else Cause(states, rows[0])
                )
        _check_acyclic(causes)
        if rescaled:
            rows_were = (
                "1 row of probabilities was" if rescaled == 1 else f"{rescaled:,} rows of probabilities were"
            )
            notify(Kind.INPUT, f"{rows_were} off by rounding, at most {worst:.1e}, and rescaled to sum to 1.")
        return causes


def _checked_gaps(table: np.ndarray, parents: Sequence[str], keys: Sequence[Sequence[str]]) -> np.ndarray:
    """How far each row's sum is from 1."""
    outside = ~((table >= 0) & (table <= 1 + ROUNDING))
    for row, at in np.argwhere(outside)[:1]:
        raise InputError(
            f"{row_name(parents, keys[row])} has {table[row, at]:.9g}, which is no probability from 0 to 1."
        )
    gaps = np.abs(table.sum(axis=1) - 1)
    if len(wrong := np.flatnonzero(gaps > ROUNDING * (1 + 1e-9))):
        others = f" So do {len(wrong) - 1:,} more of its rows." if len(wrong) > 1 else ""
        raise InputError(
            f"{row_name(parents, keys[wrong[0]])} sums to {table[wrong[0]].sum():.9g}, and misses 1 by "
            f"more than the {ROUNDING:g} that is taken for rounding.{others} "
            "Correct it, or save it with more digits."
        )
    return gaps


def row_name(parents: Sequence[str], states: Iterable[str]) -> str:
    """As in "its row for economy = weak"."""
    case = ", ".join(f"{parent:.60} = {state:.60}" for parent, state in zip(parents, states, strict=True))
    return f"its row for {case:.400}" if case else "its row"


def probabilities(words: Sequence[str], count: int) -> np.ndarray:
    """So many numbers, in double precision."""
    for word in itertools.filterfalse(_NUMBER.fullmatch, words):
        raise InputError(f"{word[:60]!r} is not a number. Write a probability such as 0.25.")
    if len(words) != count:
        raise InputError(
            f"has {len(words):,} probabilities where its states need {count:,}. Give one for each."
        )
    return np.array(list(map(float, words)))


def state_position(name: str, state: str, positions: Mapping[str, int]) -> int:
    """The place of a state among those of a node."""
    if state not in positions:
        raise InputError(f"{name!r:.60} has no state {state!r:.60}. {suggest(state, positions)!s:.300}")
    return positions[state]


def at_line(line: int, name: str, error: InputError) -> InputError:
    """The error of a node, with its place in the file."""
    return InputError(f"line {line}, node {name!r:.60}: {error}")
