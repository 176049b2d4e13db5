"""The reader of XDSL, the XML format of GeNIe and SMILE.

    <smile><nodes>
      <cpt id="controls"><state id="strong"/><state id="weak"/>
        <parents>economy</parents><probabilities>0.9 0.1 0.6 0.4</probabilities></cpt>
    </nodes></smile>

A node's own state changes fastest, and then that of its last parent. A `deterministic` node lists its
`resultingstates` in the same order. A document type is refused, so no entity is ever expanded or fetched.
"""

import dataclasses
import math
from collections import defaultdict
from typing import Any
from xml.parsers import expat

import numpy as np

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.io.imports.nodes import Network, NetworkNode, at_line, probabilities, state_position

_LISTS = {"cpt": "probabilities", "deterministic": "resultingstates"}
_NODES_SHOWN = 10


@dataclasses.dataclass
class _Element:
    """A node as it stands in the file. `texts` has the pieces of text in each of its children, by tag."""

    kind: str
    name: str
    line: int
    states: list[str] = dataclasses.field(default_factory=list)
    texts: defaultdict[str, list[str]] = dataclasses.field(default_factory=lambda: defaultdict(list))

    def words(self, tag: str) -> list[str]:
        return "".join(self.texts[tag]).split()


def read_xdsl(content: bytes) -> Network:
    """The nodes of an XDSL file."""
    elements, network = _elements(content), Network()
    if others := [element for element in elements if element.kind not in _LISTS]:
        named = [f"{one.name!r:.60} ({one.kind:.60}, line {one.line})" for one in others[:_NODES_SHOWN]]
        more = f" and {len(others) - len(named):,} more" if len(others) > len(named) else ""
        raise InputError(
            f"has nodes of a kind that cannot be imported: {', '.join(named)}{more}. Only chance nodes with "
            "a table (cpt) and deterministic nodes can. Change their kind, or delete them."
        )
    for step in (_declare, _tabulate):
        for element in elements:
            try:
                step(element, network)
            except InputError as error:
                raise at_line(element.line, element.name, error) from None
    return network


def _declare(element: _Element, network: Network) -> None:
    network.declare(element.name, element.states)


def _tabulate(element: _Element, network: Network) -> None:
    parents, words = element.words("parents"), element.words(_LISTS[element.kind])
    *sizes, width = network.shape(element.name, parents)
    rows = math.prod(sizes)
    if element.kind == "cpt":
        table = probabilities(words, rows * width).reshape(rows, width)
    elif len(words) != rows:
        raise InputError(
            f"has {len(words):,} resulting states where its parents need {rows:,}. Give one for each."
        )
    else:
        table, positions = np.zeros((rows, width)), {state: at for at, state in enumerate(element.states)}
        table[np.arange(rows), [state_position(element.name, word, positions) for word in words]] = 1
    network.nodes[element.name] = NetworkNode(tuple(parents), table)


def _elements(content: bytes) -> list[_Element]:
    """The children of <nodes>. All else, such as the drawing, is passed over and never held."""
    parser, elements, path = expat.ParserCreate(), list[_Element](), list[str]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag)
        if path[0] != "smile":
            raise InputError(
                f"is XML, but begins with <{tag:.60}> and not <smile>. Save it as XDSL, or as BIF."
            )
        if len(path) > limits.NESTING:
            raise InputError(f"is nested past the limit of {limits.NESTING} levels. Check that it is XDSL.")
        if len(path) == 3 and path[1] == "nodes":
            kind = f"dynamic {tag}" if "dynamic" in attributes else tag
            elements.append(_Element(kind, attributes.get("id", ""), parser.CurrentLineNumber))
        elif len(path) == 3 and path[1] == "dynamic":
            elements.append(_Element(f"dynamic {tag}", attributes.get("id", ""), parser.CurrentLineNumber))
        elif len(path) == 4 and path[1] == "nodes" and tag == "state":
            elements[-1].states.append(attributes.get("id", ""))
        elif len(path) == 4 and path[1] == "nodes":
            elements[-1].texts[tag].append(" ")
        if len(elements) > limits.CAUSES:
            raise InputError(
                f"has more nodes than the limit of {limits.CAUSES:,}. Merge those that are alike."
            )

    def text(piece: str) -> None:
        if len(path) == 4 and path[1] == "nodes":
            elements[-1].texts[path[3]].append(piece)

    def refuse_document_type(root: str, *_: Any) -> None:
        if root.lower() == "bif":
            raise InputError("is XMLBIF, which is not read. Save the network as BIF or as XDSL.")
        raise InputError(
            f"line {parser.CurrentLineNumber}: has a document type, which XDSL does not, and which could "
            "define entities. Delete the <!DOCTYPE ...>, and write out any that it defines."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, refuse_document_type
    try:
        parser.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:  # The last two are of its encoding.
        raise InputError(f"is not valid XML: {error!s:.200}. Save it again, in UTF-8.") from None
    return elements
