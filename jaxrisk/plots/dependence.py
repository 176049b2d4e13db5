"""Pictures of a copula: its matrix, and capital against its strength."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.analysis.dependence_range import DependenceRange
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import ACCENT, BAND, GREY, INK, amount_ticks, axes_or_new, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 24


def draw_matrix(cells: Sequence[str], matrix: np.ndarray, ax: Axes | None = None) -> Axes:
    """The correlations as colours. The cells are numbered, and a few are named too."""
    ax, count = axes_or_new(ax), len(cells)
    image = ax.imshow(matrix, cmap="PuOr_r", vmin=-1, vmax=1, extent=(0.5, count + 0.5, count + 0.5, 0.5))
    ax.figure.colorbar(image, ax=ax, shrink=0.8, ticks=[-1, -0.5, 0, 0.5, 1])
    if count <= _MOST_NAMED:
        labels, style = literal([f"{at}. {cell[:24]}" for at, cell in enumerate(cells, 1)])
        ax.set_yticks(range(1, count + 1), labels, **style)
        ax.set_xticks(range(1, count + 1, 1 + count // 13))
    ax.set(title="Correlations", xlabel="Cell, in the copula's order")
    return ax


def draw_range(
    found: DependenceRange, level: float, own: tuple[float, float], ax: Axes | None = None
) -> Axes:
    """The value at risk against one correlation for all pairs. `own` is the model's point on it."""
    ax, values = axes_or_new(ax), [figures.value_at_risk for figures in found.by_correlation.values()]
    ax.plot(list(found.by_correlation), values, "o-", color=INK, markersize=3.5, label="One correlation")
    ax.axhline(found.independent.value_at_risk, color=GREY, linewidth=0.9, linestyle="--", label="No copula")
    ax.plot(*own, "D", color=ACCENT, label="This model")
    ax.set(xlabel="Mean correlation", ylabel=f"Value at risk at {percent(level)}")
    ax.set_title("Capital from no dependence to full")
    ax.grid(color=BAND, linewidth=0.5)
    ax.legend(loc="best")
    amount_ticks(ax.yaxis)
    return ax
