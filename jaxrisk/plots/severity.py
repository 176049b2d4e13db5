"""A severity fit's diagnostic plots. Each takes matplotlib axes, or makes them, and returns them.

They are of the losses above the cell's lowest threshold. The data's law is the product-limit estimate, which
allows for thresholds that differ and for censoring.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.severity.goodness_of_fit import log_survivals, product_limit
from jaxrisk.estimation.severity.losses import padded
from jaxrisk.estimation.severity.results import CellFit, LossFit, SeverityFit
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import (
    ACCENT,
    INK,
    TINT,
    amount_ticks,
    axes_or_new,
    dot_style,
    own_settings,
    save_figure,
)
from jaxrisk.tables.periods import MONTHS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RIVALS = (("#2a9d8f", "--"), ("#7b6d8d", ":"))
# The mean of fewer excesses than this is noise, and would set the scale of the plot.
_LEAST_EXCESSES = 4


def plot_severity_qq(fit: LossFit, cell: str | None = None, ax: Axes | None = None) -> Axes:
    """The losses against the chosen severity's quantiles, on log scales."""
    found, ax = _prepare(fit, cell, ax, "Q-Q plot")
    points, _, middle = _empirical(found)
    severity = found.severity.distribution
    above = np.exp(log_survivals(severity, np.array([found.threshold])))
    quantiles = np.asarray(severity.quantile(padded(1 - above * middle)))[: len(points)]
    ax.plot(points[[0, -1]], points[[0, -1]], color=ACCENT)
    ax.plot(quantiles, points, **dot_style(len(points)))
    ax.set(xscale="log", yscale="log", xlabel=f"Quantile of the {_name(found.severity)}", ylabel="Loss")
    amount_ticks(ax.xaxis, ax.yaxis)
    return ax


def plot_tail(fit: LossFit, cell: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of losses above each amount, on log scales, with the first three fits of the ranking."""
    found, ax = _prepare(fit, cell, ax, "Tail")
    points, _, middle = _empirical(found)
    ax.plot(points, middle, label="Losses", **dot_style(len(points)))
    x = np.geomspace(points[0], 2 * found._data.amounts.max(), 400)
    for candidate, (colour, line) in zip(found.ranking, ((ACCENT, "-"), *_RIVALS), strict=False):
        ax.plot(x, _survival(found, candidate, x), color=colour, linestyle=line, label=_name(candidate))
    ax.set(xscale="log", yscale="log", ylim=(middle[-1] / 10, 1.5), xlabel="Loss", ylabel="Share above")
    amount_ticks(ax.xaxis, ax.yaxis)
    ax.legend(frameon=False, loc="lower left")
    return ax


def plot_mean_excess(fit: LossFit, cell: str | None = None, ax: Axes | None = None) -> Axes:
    """The mean excess over each amount. It is straight where a generalized Pareto holds.

    The fit's is capped at the largest loss, as the data's is, so it is finite even without a mean.
    """
    found, ax = _prepare(fit, cell, ax, "Mean excess")
    points, survival, _ = _empirical(found)
    amounts = np.sort(found._data.amounts)
    areas = np.cumsum((survival * np.diff(points, append=amounts[-1]))[::-1])[::-1]
    last = max(amounts[max(len(amounts) - _LEAST_EXCESSES - 1, 0)], points[0])
    shown = (points <= last) & (survival > 0)
    ax.plot(points[shown], areas[shown] / survival[shown], label="Losses", **dot_style(int(shown.sum())))
    x = np.geomspace(points[0], amounts[-1], 4000)
    fitted = _survival(found, found.severity, x)
    beyond = np.cumsum((np.diff(x) * (fitted[1:] + fitted[:-1]) / 2)[::-1])[::-1]
    shown = (x[:-1] <= last) & (fitted[:-1] > 0)
    ax.plot(x[:-1][shown], beyond[shown] / fitted[:-1][shown], color=ACCENT, label=_name(found.severity))
    ax.set(xlabel="Amount", ylabel="Mean excess, up to the largest loss")
    amount_ticks(ax.xaxis, ax.yaxis)
    ax.legend(frameon=False)
    return ax


def draw_counts(fit: LossFit, cell: str | None = None, ax: Axes | None = None) -> Axes:
    """The losses recorded in each period of a fit with dates, beside the mean of a whole period."""
    found, ax = _prepare(fit, cell, ax, "Counts")
    assert found.frequency is not None and fit.window is not None
    counts, months = found.frequency.counts, MONTHS[fit.window.period]
    ax.bar(range(len(counts)), counts, color=TINT, edgecolor=INK, linewidth=0.5)
    ax.axhline(found.frequency.parameters["mean"], color=ACCENT)
    first = np.datetime64(fit.window.start, "M").astype(int) // months
    ticks = range(0, len(counts), -(-len(counts) // 5))
    starts = (np.datetime64(int(first + at) * months, "M") for at in ticks)
    ax.set_xticks(ticks, [str(start)[: 4 if months == 12 else 7] for start in starts])
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel=fit.window.period.capitalize(), ylabel="Losses recorded")
    return ax


@own_settings()
def save_plots(fit: LossFit, file: str) -> None:
    """Write the three plots of every cell as one picture. It needs no display."""
    from matplotlib.figure import Figure

    height = 3.9 * len(fit.cells)
    figure = Figure(figsize=(13, height), layout="constrained")
    for cell, row in zip(fit.cells, figure.subplots(len(fit.cells), 3, squeeze=False), strict=True):
        for plot, ax in zip((plot_severity_qq, plot_tail, plot_mean_excess), row, strict=True):
            plot(fit, cell, ax).spines[["top", "right"]].set_visible(False)
    save_figure(figure, file, dpi=min(120, 30_000 / height))  # Viewers refuse a taller image.


def _empirical(cell: CellFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct losses, and the survival after each and halfway down its step."""
    points, survival = product_limit(cell._data.amounts, cell._data.thresholds, cell._data.censored)
    middle = (survival + np.append(1, survival[:-1])) / 2
    return points[middle > 0], survival[middle > 0], middle[middle > 0]


def _survival(cell: CellFit, candidate: SeverityFit, x: np.ndarray) -> np.ndarray:
    logs = log_survivals(candidate.distribution, np.append(x, cell.threshold))
    return np.exp(logs[:-1] - logs[-1])


def _name(candidate: SeverityFit) -> str:
    return (f"spliced {candidate.body}" if candidate.body else candidate.family).replace("_", " ")


def _prepare(fit: LossFit, cell: str | None, ax: Axes | None, title: str) -> tuple[CellFit, Axes]:
    if cell is None and len(fit.cells) == 1:
        (cell,) = fit.cells
    if cell is None or cell not in fit.cells:
        raise InputError(f"must name a cell of the fit. {suggest(cell or '', fit.cells)}", "cell")
    ax, ((name,), properties) = axes_or_new(ax), literal([cell], longest=36)
    ax.set_title(title if list(fit.cells) == ["all"] else f"{name}: {title}", **properties)
    return fit.cells[cell], ax
