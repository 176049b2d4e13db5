"""The total loss as a density and as an exceedance curve. Each plot takes axes, or makes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.aggregation import Density
from jaxrisk.analysis.curves import Curves, curves
from jaxrisk.plots.style import ACCENT, BAND, GREY, INK, TINT, amount_ticks, axes_or_new, percent, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL: dict[str, Any] = {
    "size": "small",
    "textcoords": "offset points",
    "bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
}


def plot_density(density: Density, level: float = 0.999, ax: Axes | None = None) -> Axes:
    """The density of a result of `aggregate`, with its mean and its risk measures at `level`.

    It is averaged over narrow bins, so an atom is a spike. A very skewed total gets a log scale.
    """
    return draw_density(curves(density, level), ax)


def plot_exceedance(density: Density, level: float = 0.999, ax: Axes | None = None) -> Axes:
    """The probability that the total exceeds each amount, on log scales, with the value at risk."""
    return draw_exceedance(curves(density, level), ax)


def draw_density(found: Curves, ax: Axes | None = None) -> Axes:
    """`plot_density` of curves that are already computed."""
    ax, edges = axes_or_new(ax), found.edges
    if found.logarithmic:
        x, heights = np.sqrt(edges[1:] * edges[:-1]), found.masses / np.diff(np.log10(edges))
        ax.set(xscale="log", ylabel="Density, per factor of 10")
    else:
        x, heights = (edges[1:] + edges[:-1]) / 2, found.masses / np.diff(edges)
        ax.set(ylabel="Density")
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}".replace("e-0", "e-"))
    ax.fill_between(x, heights, color=TINT, linewidth=0)
    ax.plot(x, heights, color=INK, linewidth=1.4)
    # The labels stand on the far sides of their lines, so that close lines cannot put one on another.
    for name, value, colour, line, leftward in (
        ("Mean", found.mean, GREY, ":", False),
        (f"VaR {percent(found.level)}", found.value_at_risk, ACCENT, "-", True),
        (f"ES {percent(found.level)}", found.expected_shortfall, ACCENT, "--", False),
    ):
        if edges[0] <= value <= edges[-1]:
            ax.axvline(value, color=colour, linestyle=line, linewidth=1.2)
            place = value, (0.98 if name == "Mean" else 0.55)
            offset, side = ((-3, 0), "right") if leftward and value > edges[0] else ((3, 0), "left")
            look: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "rotation": 90, **_LABEL}
            ax.annotate(f"{name}: {short(value, 3)}", place, offset, ha=side, va="top", **look)
    atom = f" (0 with probability {found.no_loss:.4g})" if found.no_loss >= 5e-4 else ""
    ax.set(xlim=edges[[0, -1]], ylim=(0, None), xlabel=f"Total loss{atom}", title="Density of the total loss")
    amount_ticks(ax.xaxis)
    return ax


def draw_exceedance(found: Curves, ax: Axes | None = None) -> Axes:
    """`plot_exceedance` of curves that are already computed."""
    from matplotlib import ticker

    ax, tail = axes_or_new(ax), 1 - found.level
    floor = min(tail, np.nanmax(found.exceedance, initial=1e-9) / 10) / 40
    ax.plot(found.totals, np.maximum(found.exceedance, floor / 10), color=INK, linewidth=1.4)
    ax.set(xscale="log", yscale="log", xlim=found.totals[[0, -1]], ylim=(floor, 1.5))
    if (value := found.value_at_risk) > 0:
        corner = [min(found.totals[0], value), value, value], [tail, tail, floor]
        ax.plot(*corner, color=ACCENT, linewidth=0.9, linestyle="--")
        ax.plot(value, tail, "o", color=ACCENT)
        label = f"VaR {percent(found.level)}: {short(value, 3)}"
        ax.annotate(label, (value, tail), (-5, -5), ha="right", va="top", **_LABEL)
    ax.set(xlabel="Total loss", ylabel="Probability of a larger total", title="Exceedance curve")
    ax.grid(color=BAND, linewidth=0.5)
    ax.yaxis.set_major_formatter(lambda chance, _: f"1 in {1 / chance:,.0f}" if chance < 1 else "1")
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    amount_ticks(ax.xaxis)
    return ax


def draw_beside_gross(found: Curves, gross: Curves, basis: str | None, ax: Axes | None = None) -> Axes:
    """The exceedance curve on this basis, and the gross one."""
    ax = draw_exceedance(found, ax)
    (line,) = ax.plot(gross.totals, gross.exceedance, color=GREY, linewidth=1.4)
    ax.plot(gross.value_at_risk, 1 - gross.level, "o", color=GREY)
    ax.annotate(
        f"Gross: {short(gross.value_at_risk, 3)}", (gross.value_at_risk, 1 - gross.level), (6, 4), **_LABEL
    )
    ends = np.concatenate([found.totals, gross.totals])
    ax.set(xlim=(ends.min(), ends.max()), title=f"Gross and {basis} loss")
    ax.legend([line, ax.lines[0]], ["Gross", str(basis).capitalize()], loc="lower left")
    amount_ticks(ax.xaxis)
    return ax
