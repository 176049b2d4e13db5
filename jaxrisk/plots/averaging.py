"""The pictures in the report of an average over external losses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.estimation.averaging.result import Average
from jaxrisk.plots.style import BAND, INK, amount_ticks, dot_style, percent, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_inclusion(result: Average, amounts: np.ndarray | None, ax: Axes) -> Axes:
    """Each external loss's inclusion against its amount, or its position if the amounts are not known."""
    inclusion = np.asarray(result.inclusion)
    x = np.arange(len(inclusion)) if amounts is None else amounts
    ax.vlines(x, 0, inclusion, color=BAND, linewidth=0.8, rasterized=len(x) > 1000)
    ax.plot(x, inclusion, **dot_style(len(x)))
    ax.set(ylim=(-0.02, 1.02), ylabel="Inclusion")
    if amounts is None:
        ax.set_xlabel("External row, from 0")
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set(xscale="log", xlabel="External loss")
        amount_ticks(ax.xaxis)
    return ax


def draw_comparison(result: Average, labels: dict[str, str], ax: Axes) -> Axes:
    """The value at risk of each alternative, or without a frequency the quantile of one loss."""
    key, name = (
        ("quantile", "Quantile of a loss") if result.model is None else ("value_at_risk", "Value at risk")
    )
    found = {labels[kind]: getattr(entry, key) for kind, entry in (result.comparison or {}).items()}
    values = np.array(list(found.values()), float)
    bars = ax.barh(list(found), np.where(np.isfinite(values), values, 0), height=0.6, color=INK)
    ax.bar_label(
        bars, [short(value, 3) if np.isfinite(value) else "not found" for value in values], padding=3
    )
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.tick_params(axis="y", length=0)
    ax.set_xlabel(f"{name} at {percent(result.level)}")
    amount_ticks(ax.xaxis)
    return ax
