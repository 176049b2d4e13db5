"""What drives a capital figure: cells, parameters and causes. Each plot takes axes, or makes them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.analysis.deconvolve import Posterior, is_continuous
from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.errors import InputError, suggest
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import ACCENT, BAND, GREY, INK, amount_ticks, axes_or_new, percent, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_contributions(
    result: Capital, level: float | None = None, ax: Axes | None = None, *, top: int = 15
) -> Axes:
    """The `top` cells' contributions to the value at risk, each beside its figure alone; 0 for all.

    By default the level is the result's first. The other cells are summed in one bar.
    """
    _check(result, Capital, "capital", top)
    figures = next((entry for entry in result.levels if level in (None, entry.level)), None)
    if figures is None:
        levels = ", ".join(str(entry.level) for entry in result.levels)
        raise InputError(f"the result has no level {level!r}. Choose from: {levels}.", "level")
    cells = figures.cells or {}
    if not cells or any(np.isnan(cell.value_at_risk_contribution) for cell in cells.values()):
        raise InputError("has no contributions. They need the method fft, with allocation.", "result")
    names = sorted(cells, key=lambda name: -cells[name].value_at_risk_contribution)
    parts = [cells[name].value_at_risk_contribution for name in names]
    alone = [cells[name].value_at_risk for name in names]
    if top and len(names) > top + 1:
        names[top:], parts[top:], alone[top:] = [f"{len(names) - top} others"], [sum(parts[top:])], [np.nan]
    ax, rows = _rows(ax, names)
    ax.barh(rows, parts, height=0.62, color=INK, label="Contribution")
    ax.plot(alone, rows, "D", color=ACCENT, markersize=4.5, label="The cell alone")
    if figures.value_at_risk > 0:
        shares = ax.secondary_yaxis("right")
        shares.set_ticks(rows, [f"{part / figures.value_at_risk:z.1%}" for part in parts])
        shares.tick_params(length=0)
        shares.spines["right"].set_visible(False)
    ax.set(xlabel=f"Value at risk at {percent(figures.level)}", title="Contributions by cell")
    amount_ticks(ax.xaxis)
    _legend(ax)
    return ax


def plot_tornado(result: Sensitivity, ax: Axes | None = None, *, top: int = 15) -> Axes:
    """The `effects` of a small rise and a small fall in each of the `top` parameters; 0 for all."""
    _check(result, Sensitivity, "sensitivity", top)
    known = (path for path, effect in result.effects.items() if not np.isnan(effect))
    paths = [path for path in known if path not in result.complements][: top or None]
    effects = np.array([result.effects[path] for path in paths])
    ax, rows = _rows(ax, paths)
    ax.barh(rows, effects, height=0.62, color=INK, label="A small rise")
    ax.barh(rows, -effects, height=0.62, color="#f0bd8c", label="A small fall")
    ax.axvline(0, color="black", linewidth=0.6)
    reach = 1.05 * np.abs(effects).max(initial=0) or 1.0
    measure = result.measure.replace("_", " ")
    ax.set(xlim=(-reach, reach), xlabel=f"Change in the {measure} of {short(result.value, 3)}")
    ax.set_title("Sensitivity to the parameters")
    ax.locator_params(axis="x", nbins=6)
    amount_ticks(ax.xaxis)
    _legend(ax)
    return ax


def plot_posterior(
    result: Posterior, cause: str | Sequence[str] | None = None, ax: Axes | None = None, *, top: int = 15
) -> Axes:
    """Causes before and after the evidence: the `top` that moved most, 0 for all, or those named.

    Discrete causes show each state's probability, and continuous ones their mean and sd. One plot has one
    kind: by default the discrete ones, if there are any.
    """
    _check(result, Posterior, "deconvolve", top)
    if not result.causes:
        raise InputError("is of a model without causes, so there are none to draw.", "result")
    names = [cause] if isinstance(cause, str) else list(cause or ())
    for name in names:
        if name not in result.causes:
            raise InputError(f"there is no cause {name!r}. {suggest(name, result.causes)}", "cause")
    if not names:
        discrete, continuous = moved_most(result)
        names = (discrete or continuous)[: top or None]
    kinds = {is_continuous(result, name) for name in names}
    if len(kinds) > 1:
        raise InputError(
            "names discrete and continuous causes, whose scales differ. Draw each kind.", "cause"
        )
    ax = (_moments if kinds.pop() else _probabilities)(result, names, ax)
    ax.set_title("Causes before and after the evidence")
    _legend(ax)
    return ax


def moved_most(result: Posterior) -> tuple[list[str], list[str]]:
    """The discrete causes and the continuous ones, each from the one that the evidence moved most."""

    def distance(name: str) -> float:
        before, after = result.priors[name], result.causes[name]
        if is_continuous(result, name):
            return abs(after["mean"] - before["mean"]) / (before["sd"] or 1)
        return sum(abs(after[state] - before[state]) for state in after)

    names = sorted(result.causes, key=distance, reverse=True)
    continuous = [name for name in names if is_continuous(result, name)]
    return [name for name in names if name not in continuous], continuous


def _probabilities(result: Posterior, names: list[str], ax: Axes | None) -> Axes:
    pairs = []
    for name in names:
        states = list(result.causes[name])
        if len(states) == 2 and len(names) > 6:  # One of two says it all.
            states = [max(states, key=lambda s: result.causes[name][s] - result.priors[name][s])]
        pairs += [(name, state) for state in states]
    before, after = ([side[name][state] for name, state in pairs] for side in (result.priors, result.causes))
    ax, rows = _rows(ax, [f"{name} = {state}" for name, state in pairs])
    ax.hlines(rows, before, after, color=GREY, linewidth=1.2)
    ax.plot(before, rows, "o", color=INK, markerfacecolor="white", label="Before", clip_on=False, zorder=3)
    ax.plot(after, rows, "o", color=ACCENT, label="After", clip_on=False, zorder=3)
    for row in rows[1:]:
        if pairs[row][0] != pairs[row - 1][0]:
            ax.axhline(row - 0.5, color=BAND, linewidth=0.5)
    ax.set(xlim=(0, 1), xlabel="Probability")
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    return ax


def _moments(result: Posterior, names: list[str], ax: Axes | None) -> Axes:
    """In standard units, so that causes of unlike sizes can share an axis."""
    ax, rows = _rows(ax, names)
    centre, unit = np.array([[result.priors[n]["mean"], result.priors[n]["sd"] or 1] for n in names]).T
    for label, side, colour, face, shift in (
        ("Before", result.priors, INK, "white", -0.15),
        ("After", result.causes, ACCENT, ACCENT, 0.15),
    ):
        mean, sd = np.array([[side[name]["mean"], side[name]["sd"]] for name in names]).T
        look: dict[str, Any] = {"fmt": "o", "color": colour, "markerfacecolor": face, "label": label}
        ax.errorbar((mean - centre) / unit, rows + shift, xerr=sd / unit, linewidth=1.2, **look)
    ax.set_xlabel("Mean \N{PLUS-MINUS SIGN} sd, in prior standard deviations from the prior mean")
    return ax


def _check(result: Any, kind: type, function: str, top: Any) -> None:
    if not isinstance(result, kind):
        raise InputError(f"must be a result of `{function}`, but is {result!r:.60}.", "result")
    if not isinstance(top, int | np.integer) or top < 0:
        raise InputError(f"must be a number of rows, or 0 for all, but is {top!r:.60}.", "top")


def _rows(ax: Axes | None, names: Sequence[str]) -> tuple[Axes, np.ndarray]:
    """Axes with a row for each name, from the top down."""
    ax, rows = axes_or_new(ax, (8, 1.8 + 0.25 * len(names))), np.arange(len(names))
    labels, properties = literal(names)
    ax.set_yticks(rows, labels, **properties)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color=BAND, linewidth=0.5)
    ax.set_axisbelow(True)
    return ax, rows


def _legend(ax: Axes) -> None:
    """Above the axes, where it hides no row. The title moves up to make room."""
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0)
    ax.set_title(ax.get_title(), pad=22)
