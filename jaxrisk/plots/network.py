"""The network of causes, and the cells that they act on."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.model import Cell, Conditional, Model, Portfolio, all_parents, as_portfolio, linked_causes
from jaxrisk.plots.graph_layout import Layout, lay_out
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import ACCENT, GREY, INK, TINT, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The arrows to more cells than this hide the causes.
MOST_CELLS = 12
_MOST_COLUMNS = 5
_FONT_SIZE = 8.5
_LETTER = 0.58  # The mean width of a letter, in units of the font's size.
_ARROWS = {
    ("cause",): ("On a cause", GREY, "-"),
    ("frequency",): ("On the frequency", INK, "-"),
    ("severity",): ("On the severity", ACCENT, "--"),
    ("frequency", "severity"): ("On both", "#2a9d8f", "-."),
}


def plot_network(model: Model, ax: Axes | None = None) -> Axes:
    """The causes and the cells, with an arrow for each dependence.

    With more than 12 cells the causes stand alone, each with the number of cells that it acts on.
    """
    from matplotlib.patches import FancyBboxPatch

    portfolio = as_portfolio(model)
    layout, arrows = _graph(portfolio)
    ax = axes_or_new(ax, (8, network_height(portfolio)))
    # Coordinates are in points, so that boxes and text agree at the size that the axes have now.
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    across = layout.layers <= _MOST_COLUMNS
    if across:
        steps = np.array([width / layout.layers, height / layout.breadth])
        box = np.minimum(steps * [0.7, 0.8], [150, 30])
    else:
        steps = np.array([height / layout.layers, width / layout.breadth])
        box = np.minimum(steps[::-1] * [0.9, 0.55], [150, 30])
    half = box[0 if across else 1] / 2

    def point(layer: int, offset: float, shift: float = 0.0) -> tuple[float, float]:
        along, aside = (layer + 0.5) * steps[0] + shift, offset * steps[1]
        return (along, height / 2 - aside) if across else (width / 2 + aside, height - along)

    side = box[1 if across else 0] / steps[1]
    for edge, route in _with_ports(layout, min(0.7 * side, 40 / steps[1])).items():
        _arrow(ax, route, point, half, steps[0] - 2 * half, arrows[edge])
    for (kind, name), place in layout.places.items():
        x, y = point(*place)
        look = (TINT, INK, min(7, box[1] / 3)) if kind == "cause" else ("white", GREY, 0.01)
        style = f"round,pad=0,rounding_size={look[2]}"
        corner = (x - box[0] / 2, y - box[1] / 2)
        ax.add_patch(
            FancyBboxPatch(corner, box[0], box[1], boxstyle=style, fc=look[0], ec=look[1], lw=0.8, zorder=3)
        )
        _write(ax, x, y, box, name, _about(portfolio, name) if kind == "cause" else "cell")
    kinds = [kind for kind in _ARROWS if kind in arrows.values()]
    for label, colour, line in map(_ARROWS.__getitem__, kinds):
        ax.plot([], [], color=colour, linestyle=line, linewidth=1, label=label)
    if kinds and kinds != [("cause",)]:
        ax.legend(frameon=False, ncols=4, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=0)
    ax.set(xlim=(0, width), ylim=(0, height), title="Network of causes")
    ax.set_axis_off()
    return ax


def network_height(portfolio: Portfolio) -> float:
    """The inches that the drawing needs, up to a page."""
    layout, _ = _graph(portfolio)
    rows = 0.55 * layout.breadth if layout.layers <= _MOST_COLUMNS else 0.72 * layout.layers
    return min(0.6 + rows, 8.4)


def acts_on(cell: Cell) -> dict[str, tuple[str, ...]]:
    """For each cause that a cell depends on directly: `frequency`, `severity` or both."""
    found: dict[str, tuple[str, ...]] = {}
    for name, part in (("frequency", cell.frequency), ("severity", cell.severity)):
        parents = part.parents if isinstance(part, Conditional) else ()
        for cause in dict.fromkeys((*parents, *linked_causes(part))):
            found[cause] = (*found.get(cause, ()), name)
    return found


def _graph(portfolio: Portfolio) -> tuple[Layout, dict[tuple[Any, Any], tuple[str, ...]]]:
    """A node is a kind and a name, since a cell and a cause may share a name."""
    into: dict[Any, dict[str, tuple[str, ...]]] = {
        ("cause", name): dict.fromkeys(all_parents(cause), ("cause",))
        for name, cause in portfolio.causes.items()
    }
    cells: dict[Any, Any] = {("cell", name): acts_on(cell) for name, cell in portfolio.cells.items()}
    if len(cells) > MOST_CELLS and into:
        cells = {}
    into |= cells
    parents = {node: [("cause", name) for name in causes] for node, causes in into.items()}
    arrows: dict[Any, Any] = {
        (("cause", name), node): into[node][name] for node in into for name in into[node]
    }
    return lay_out(parents, list(cells)), arrows


def _with_ports(layout: Layout, room: float) -> dict[Any, list[tuple[int, float]]]:
    """The routes, with the arrows into each box spread along its side, so that no head hides another."""
    routes = {}
    for child in layout.places:
        edges = sorted(
            (edge for edge in layout.routes if edge[1] == child), key=lambda e: layout.routes[e][-2]
        )
        for at, edge in enumerate(edges):
            *before, (layer, offset) = layout.routes[edge]
            routes[edge] = [*before, (layer, offset + room * ((at + 0.5) / len(edges) - 0.5))]
    return routes


def _about(portfolio: Portfolio, name: str) -> str:
    states = portfolio.causes[name].states
    kind = "continuous" if states is None else f"{len(states)} state{'s' * (len(states) != 1)}"
    if len(portfolio.cells) <= MOST_CELLS:
        return kind
    count = sum(name in acts_on(cell) for cell in portfolio.cells.values())
    return f"{kind}, {count} cell{'s' * (count != 1)}"


def _arrow(ax: Axes, route: list[Any], point: Any, half: float, gap: float, kind: tuple[str, ...]) -> None:
    """Straight through each layer and curved between them, so that it passes behind no box."""
    from matplotlib.patches import FancyArrowPatch, PathPatch
    from matplotlib.path import Path

    head = min(5, gap / 2)
    vertices, codes = [point(*route[0], half)], [Path.MOVETO]
    for start, end in itertools.pairwise(route):
        stop = -half - head if end is route[-1] else -half
        vertices += [point(*start, half + gap / 2), point(*end, -half - gap / 2), point(*end, stop)]
        codes += [Path.CURVE4] * 3
        if end is not route[-1]:
            vertices, codes = [*vertices, point(*end, half)], [*codes, Path.LINETO]
    _, colour, line = _ARROWS[kind]
    ax.add_patch(PathPatch(Path(vertices, codes), fill=False, color=colour, linestyle=line, linewidth=0.9))
    tip = vertices[-1], point(*route[-1], -half)
    look: dict[str, Any] = {"shrinkA": 0, "shrinkB": 0, "mutation_scale": 2.4 * head, "linewidth": 0}
    ax.add_patch(FancyArrowPatch(*tip, arrowstyle="-|>", color=colour, **look))


def _write(ax: Axes, x: float, y: float, box: np.ndarray, name: str, about: str) -> None:
    """The name, shrunk and then shortened to fit its box, and below it a remark if there is room."""
    room = (box[0] - 6) / _LETTER
    size = min(_FONT_SIZE, 0.8 * box[1], max(room / len(name), 6))
    (label,), properties = literal([name], longest=max(int(room / size + 0.01), 3))
    look: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 4}
    roomy = box[1] >= 22 and len(about) * 6 <= room
    ax.text(x, y + 4.5 * roomy, label, fontsize=size, **look, **properties)
    if roomy:
        ax.text(x, y - 6, about, fontsize=6.5, color="#555e68", **look)
