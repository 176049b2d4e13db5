"""A regression's diagnostic plots. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import (
    ACCENT,
    BAND,
    INK,
    MOST_POINTS,
    amount_ticks,
    axes_or_new,
    dot_style,
    own_settings,
    save_figure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fitted(fit: Regression, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The actual `count` or `total` and the expected: in order for periods, else against each other."""
    of, ax = _prepare(fit, of, ax)
    table = fit.fitted()[[of, f"expected_{of}"]].dropna()
    actual, expected = table.to_numpy().T
    if (fit.period or fit.last_period) and len(table) <= MOST_POINTS:
        ax.plot(actual, "o", color=INK, markersize=3.5, label="Actual")
        ax.plot(expected, color=ACCENT, label="Expected")
        ticks = range(0, len(table), -(-len(table) // 4))
        labels, properties = literal((str(table.index[at]) for at in ticks), longest=16)
        ax.set_xticks(ticks, labels, **properties)
        ax.set(xlabel=(fit.period or "row").capitalize(), ylabel=of.capitalize())
        amount_ticks(ax.yaxis)
        ax.legend(frameon=False)
    else:
        ax.plot(expected, actual, **dot_style(len(table)))
        ends = np.geomspace(expected[expected > 0].min(), expected.max(), 200)
        ax.plot(ends, ends, color=ACCENT)
        if ends[-1] > 100 * ends[0]:
            ax.set_xscale("log")
            decade = 10 ** np.floor(np.log10(actual[actual > 0].min()))  # Linear below, to show the zeros.
            ax.set_yscale("symlog", linthresh=decade, linscale=0.4)
            ax.set_ylim(bottom=-0.5 * decade)
        ax.set(xlabel=f"Expected {of}", ylabel=f"Actual {of}")
        amount_ticks(ax.xaxis, ax.yaxis)
    ax.set_title(f"{of.capitalize()}s, actual and expected")
    return ax


def plot_qq(fit: Regression, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The quantile residuals of the `count` or `total` against the normal, with a pointwise 95% band."""
    from scipy.special import betaincinv, ndtri

    of, ax = _prepare(fit, of, ax)
    residuals = np.sort(fit.residuals()[of].dropna().to_numpy())
    rank = np.arange(1, len(residuals) + 1)
    normal = ndtri((rank - 0.5) / len(rank))
    some = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], MOST_POINTS)))
    band = [ndtri(betaincinv(rank[some], rank[::-1][some], level)) for level in (0.025, 0.975)]
    ax.fill_between(normal[some], band[0], band[1], color=BAND, linewidth=0)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color=ACCENT)
    ax.plot(normal, residuals, **dot_style(len(rank)))
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual", title=f"{of.capitalize()}s, Q-Q plot")
    return ax


def plot_autocorrelation(fit: Regression, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The autocorrelation of the `count`'s or `total`'s quantile residuals, with its 95% band."""
    of, ax = _prepare(fit, of, ax)
    found = fit.autocorrelation()[of]
    lags = np.arange(1, len(found.values) + 1)
    ax.axhspan(-found.band, found.band, color=BAND, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.bar(lags, found.values, width=0.35, color=INK)
    ax.use_sticky_edges = False
    ax.set(xlabel="Lag, in rows", ylabel="Autocorrelation", xticks=lags)
    ax.set_title(f"{of.capitalize()}s, residual autocorrelation")
    return ax


@own_settings()
def save_plots(fit: Regression, file: str) -> None:
    """Write the three plots of the counts and of the totals as one picture. It needs no display."""
    from matplotlib.figure import Figure

    observed = observed_columns(fit)
    figure = Figure(figsize=(13, 3.9 * len(observed)), layout="constrained")
    for of, row in zip(observed, figure.subplots(len(observed), 3, squeeze=False), strict=True):
        for plot, ax in zip((plot_fitted, plot_qq, plot_autocorrelation), row, strict=True):
            plot(fit, of, ax).spines[["top", "right"]].set_visible(False)
    save_figure(figure, file, dpi=120)


def observed_columns(fit: Regression) -> list[str]:
    """Which of `count` and `total` were recorded and fitted."""
    counted = fit.frequency is not None and fit.likelihood != "compound"
    return ["count"] * counted + ["total"] * (fit.severity is not None)


def _prepare(fit: Regression, of: str | None, ax: Axes | None) -> tuple[str, Axes]:
    """By default the totals, if they were fitted."""
    observed = observed_columns(fit)
    if of is not None and of not in observed:
        raise InputError(f"this fit has no {of!r}. {suggest(of, observed)}", "of")
    return of or observed[-1], axes_or_new(ax)
