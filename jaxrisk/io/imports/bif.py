"""The reader of BIF, Cozman's Interchange Format for Bayesian Networks.

    variable controls { type discrete [ 2 ] { strong, weak }; }
    probability ( controls | economy ) { (normal) 0.9, 0.1; default 0.6, 0.4; }

Commas and bars only separate, comments are those of C++, a name may stand in double quotes, and any text may
stand between blocks. A `table` lists all of a node's probabilities, with its own state changing slowest.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.io.imports.nodes import Network, NetworkNode, at_line, probabilities, row_name, state_position

# The quantifiers are possessive, so that reading is linear in the text.
_GAP = re.compile(r"(?:[\s,|]++|//[^\n]*+|/\*(?:[^*]++|\*(?!/))*+(?:\*/)?)*+")
_TOKEN = re.compile(r'"[^"\n]*+"|[{}()\[\];"]|(?:[^\s,|{}()\[\];"/]++|/(?![/*]))++')
_PROPERTY = re.compile(r'(?:[^;"]++|"[^"\n]*+"|")*+;')
_MARKS = frozenset('{}()[];"')


class _Entry(NamedTuple):
    """A statement of a probability block: "table", "default", or the states of the parents."""

    key: str | tuple[str, ...]
    numbers: list[str]
    line: int


class _Block(NamedTuple):
    names: list[str]
    entries: list[_Entry]
    line: int


class _Scanner:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.line = text, 0, 1

    def _move_to(self, at: int) -> None:
        self.line += self.text.count("\n", self.at, at)
        self.at = at

    def next(self) -> str:
        """The next word or mark; "" at the end."""
        gap = _GAP.match(self.text, self.at)
        token = _TOKEN.match(self.text, gap.end() if gap else self.at)
        self._move_to(token.end() if token else len(self.text))
        return token[0] if token else ""

    def unexpected(self, token: str, wanted: str) -> InputError:
        if not token:
            return InputError(
                f"line {self.line}: the file ends where {wanted} should stand. Check that it is whole."
            )
        return InputError(f"line {self.line}: {token[:60]!r} stands where {wanted} should. Correct it.")

    def expect(self, mark: str) -> None:
        if (token := self.next()) != mark:
            raise self.unexpected(token, repr(mark))

    def words(self, end: str) -> list[str]:
        """The names or numbers up to a mark."""
        found = []
        while (token := self.next()) != end:
            if not token or token in _MARKS:
                raise self.unexpected(token, repr(end))
            found.append(token.strip('"'))
        return found

    def statement(self) -> str:
        """The first token of a block's next statement that is no property."""
        while (token := self.next()) in ("property", ";"):
            if token == "property":
                self.skip_property()
        return token

    def skip_property(self) -> None:
        if (found := _PROPERTY.match(self.text, self.at)) is None:
            raise self.unexpected("", "the ';' of a property")
        self._move_to(found.end())


def read_bif(text: str) -> Network:
    """The nodes of a BIF file."""
    scanner, network, blocks = _Scanner(text), Network(), []
    while token := scanner.next():
        if token == "variable":
            _variable(scanner, network)
        elif token == "probability":
            blocks.append(_probability(scanner))
        elif token == "property":  # One of the network's own, which may hold any word.
            scanner.skip_property()
    for block in blocks:
        _tabulate(block, network)
    return network


def _variable(scanner: _Scanner, network: Network) -> None:
    line, name, states = scanner.line, " ".join(scanner.words("{")), None
    while (token := scanner.statement()) != "}":
        if token != "type" or states is not None:
            raise scanner.unexpected(token, "'type'" if states is None else "'}'")
        if (kind := scanner.next()) != "discrete":
            reason = f"is of the kind {kind[:60]!r}, and only discrete nodes can be imported. Give it states."
            raise at_line(line, name, InputError(reason))
        scanner.expect("[")
        count = " ".join(scanner.words("]"))
        scanner.expect("{")
        if count != str(len(states := scanner.words("}"))):
            reason = (
                f"is to have {count:.60} states, but lists {len(states):,}. Put a name with spaces in quotes."
            )
            raise at_line(line, name, InputError(reason))
    try:
        network.declare(name, states or [])
    except InputError as error:
        raise at_line(line, name, error) from None


def _probability(scanner: _Scanner) -> _Block:
    scanner.expect("(")
    block = _Block(scanner.words(")"), [], scanner.line)
    if not block.names:
        raise scanner.unexpected(")", "the name of a node")
    scanner.expect("{")
    while (token := scanner.statement()) != "}":
        if token not in ("table", "default", "("):
            raise scanner.unexpected(token, "'table', 'default', '(' or '}'")
        line, key = scanner.line, tuple(scanner.words(")")) if token == "(" else token
        block.entries.append(_Entry(key, scanner.words(";"), line))
    return block


def _tabulate(block: _Block, network: Network) -> None:
    (name, *parents), line = block.names, block.line
    try:
        *sizes, width = network.shape(name, parents)
        positions = [{state: at for at, state in enumerate(network.states[parent])} for parent in parents]
        table, default = np.full((math.prod(sizes), width), np.nan), None
        for key, numbers, line in block.entries:  # noqa: B007  The line is that of any error.
            rows: int | slice = slice(None)
            if key == "default" and default is None:
                default = probabilities(numbers, width)
                continue
            if isinstance(key, tuple):
                rows = _row_of(key, parents, positions)
            if key == "default" or not np.isnan(table[rows]).all():
                raise InputError("is given the same probabilities twice. Keep one statement.")
            found = probabilities(numbers, table[rows].size)
            table[rows] = found.reshape(width, -1).T if key == "table" else found
        line, missing = block.line, np.isnan(table[:, 0])
        if default is not None:
            table[missing] = default
        elif missing.any():
            strides = [math.prod(sizes[at + 1 :]) for at in range(len(sizes))]
            first = (
                network.states[p][missing.argmax() // s % n]
                for p, s, n in zip(parents, strides, sizes, strict=True)
            )
            raise InputError(f"{row_name(parents, first)} is missing. Add it, or a default.")
    except InputError as error:
        raise at_line(line, name, error) from None
    network.nodes[name] = NetworkNode(tuple(parents), table)


def _row_of(states: tuple[str, ...], parents: list[str], positions: list[dict[str, int]]) -> int:
    if len(states) != len(parents):
        raise InputError(
            f"a row names {len(states):,} states for {len(parents):,} parents. Name one of each."
        )
    row = 0
    for parent, state, own in zip(parents, states, positions, strict=True):
        row = row * len(own) + state_position(parent, state, own)
    return row
