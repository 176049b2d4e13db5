"""A forecast's picture: the fitted history, and each scenario's path with its confidence band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.analysis.forecasting.results import WITH_INTERVALS, Forecast, ScenarioForecast
from jaxrisk.errors import InputError, suggest
from jaxrisk.plots.labels import literal
from jaxrisk.plots.style import (
    ACCENT,
    GREY,
    INK,
    amount_ticks,
    axes_or_new,
    dot_style,
    own_settings,
    percent,
    save_figure,
)
from jaxrisk.tables.calendars import spans
from jaxrisk.tables.numerals import Flaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_HISTORY = "The fit holds no dated history, so the scenarios are drawn alone."
# Each scenario has a colour, and once those run out another kind of line.
_COLOURS = (INK, ACCENT, "#2a8c5a", "#a8326e", "#7a5cc2", "#1a9bb5")
_LINES = ("-", "--", ":", "-.")
_MOST_NAMED = 12  # A longer legend would cover the plot.
# If the largest amount is this many times the usual forecast, a linear axis would flatten the paths.
_LOG_RATIO = 10


def plot_forecast(
    result: Forecast, of: str = "expected_loss", ax: Axes | None = None, *, history: bool = True
) -> Axes:
    """Each scenario's figure by period, with its confidence band, after the losses that were fitted.

    The band is the error of the estimates. A period's actual loss varies far more widely.

    Args:
        result: A result of `forecast`.
        of: `expected_loss`, `value_at_risk` or `expected_shortfall`.
        ax: The axes to draw on; by default those of a new figure.
        history: Whether to draw the fitted periods too, if the fit has them.
    """
    if not isinstance(result, Forecast):
        raise InputError(f"must be a result of `forecast`, but is {result!r:.60}.", "result")
    if of not in WITH_INTERVALS:
        raise InputError(f"there is no path of {of!r:.60}. {suggest(of, WITH_INTERVALS)}", "of")
    ax, past = axes_or_new(ax, (9, 4.2)), result._basis.past if history else None
    before = past.periods if past else ()
    ahead = list(dict.fromkeys(name for scenario in result.scenarios.values() for name in scenario.periods))
    earlier, later = _positions(before, ahead)
    legend: list[tuple[Any, str]] = []
    values = np.array([getattr(one, of) for s in result.scenarios.values() for one in s.periods.values()])
    if past:
        look: dict[str, Any] = dot_style(len(before)) | {"color": GREY}
        legend.append((ax.plot(earlier, past.totals, **look)[0], "Actual"))
        if np.isfinite(past.expected).any():
            legend.append((ax.plot(earlier, past.expected, color="black", linewidth=0.8)[0], "Fitted mean"))
        ax.axvline(earlier.max() + 0.5, color=GREY, linewidth=0.6, linestyle=":")
    places = dict(zip(ahead, later.tolist(), strict=True))
    for at, (name, scenario) in enumerate(result.scenarios.items()):
        if any(np.isfinite(getattr(one, of)) for one in scenario.periods.values()):
            legend.append((_draw_path(ax, scenario, of, places, at), name))
    _scale_amounts(ax, values, np.array(past.totals if past else ()))
    _label_periods(ax, dict(zip([*earlier.tolist(), *later.tolist()], [*before, *ahead], strict=True)))
    if legend:
        _add_legend(ax, legend)
    else:
        ax.set_yticks([])
    period = result._basis.period or "period"
    remark = f"\n{NO_HISTORY}" if history and not past else ""
    remark += "\nInfinite figures are not drawn." * bool(np.isinf(values).any())
    ax.set(xlabel=period.capitalize() + remark, ylabel=f"Loss in a {period}", title=_title(result, of))
    return ax


@own_settings()
def save_plots(result: Forecast, file: str) -> None:
    """Write the history with the scenarios, and under it the scenarios alone. It needs no display."""
    from matplotlib.figure import Figure

    rows = [["history"] * 2] * bool(result._basis.past) + [["expected_loss", "value_at_risk"]]
    figure = Figure(figsize=(12, 4.2 * len(rows)), layout="constrained")
    for name, ax in figure.subplot_mosaic(rows).items():  # type: ignore[arg-type]
        plot_forecast(result, "expected_loss" if name == "history" else name, ax, history=name == "history")
        if name == "history":
            ax.set_title("The fitted periods, and then the forecast of the expected loss")
        ax.spines[["top", "right"]].set_visible(False)
    remarks = [result._basis.scope, None if result._basis.past else NO_HISTORY]
    if any(remarks):
        (text,), properties = literal([" ".join(filter(None, remarks))], longest=400)
        figure.supxlabel(text, fontsize="medium", wrap=True, **properties)
    save_figure(figure, file, dpi=120)


def _title(result: Forecast, of: str) -> str:
    name = {"value_at_risk": "VaR", "expected_shortfall": "ES"}.get(of)
    title = f"{name} at {percent(result.level)}" if name else "Expected loss"
    about = result.uncertainty
    return title if about is None else f"{title}, with {percent(about.confidence)} confidence bands"


def _positions(before: tuple[str, ...], ahead: list[str]) -> list[np.ndarray]:
    """Where each period stands, one unit apart: by the calendar if all are dates, and else in order."""
    places = np.arange(len(before) + len(ahead))
    found = spans([*before, *ahead], None, lambda message: None)
    if not isinstance(found, Flaw) and (unit := found[0][1]):
        dated = np.array([(12 * start.year + start.month - 1) // unit for start, _ in found])
        places = dated if len(set(dated[len(before) :])) == len(ahead) else places
    return np.split(places, [len(before)])


def _draw_path(ax: Axes, scenario: ScenarioForecast, of: str, places: dict[str, int], at: int) -> Any:
    names = sorted(scenario.periods, key=places.__getitem__)
    x, periods = [places[name] for name in names], [scenario.periods[name] for name in names]
    values = np.array([getattr(figures, of) for figures in periods])
    intervals = [getattr(figures, f"{of}_confidence") for figures in periods]
    lower, upper = np.array([(one.lower, one.upper) if one else (np.nan,) * 2 for one in intervals]).T
    colour, line = _COLOURS[at % len(_COLOURS)], _LINES[at // len(_COLOURS) % len(_LINES)]
    # A band with no upper end is drawn as far as the figure, and an arrow says that it goes on.
    endless = np.isinf(upper)
    upper = np.where(endless, values, upper)
    if endless.any():
        ax.plot(np.array(x)[endless], values[endless], linestyle="", marker=6, color=colour)
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour, alpha=0.25, linewidth=8)
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    return ax.plot(x, values, color=colour, linestyle=line, marker="o", markersize=2.5)[0]


def _scale_amounts(ax: Axes, values: np.ndarray, totals: np.ndarray) -> None:
    shown = values[np.isfinite(values) & (values > 0)]
    if len(shown) and ax.dataLim.y1 > _LOG_RATIO * np.median(shown):
        if (totals == 0).any() or (values == 0).any():
            least = min(shown.min(), totals[totals > 0].min(initial=np.inf))
            decade = 10 ** np.floor(np.log10(least))  # Linear below, to show the zeros.
            ax.set_yscale("symlog", linthresh=decade, linscale=0.4)
            ax.set_ylim(-0.3 * decade, top := 1.5 * ax.dataLim.y1)
            ax.set_yticks([0, *decade * 10 ** np.arange(np.log10(top / decade))])
        else:
            ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    amount_ticks(ax.yaxis)


def _label_periods(ax: Axes, names: dict[int, str]) -> None:
    places = sorted(names)
    most = max(int(ax.bbox.width / ax.figure.dpi / 0.9), 3)  # A label such as 2025 Q1 needs about 0.9 inch.
    stride = -(-len(places) // most)
    # Counted from the last, so that the forecast has one; and in whole years, if they are quarters.
    ticks = places[:: -(stride if stride < 3 else stride + -stride % 4)][::-1]
    labels, properties = literal(map(names.__getitem__, ticks), longest=12)
    ax.set_xticks(ticks, labels, **properties)
    margin = 0.5 + 0.02 * (places[-1] - places[0])
    ax.set_xlim(places[0] - margin, places[-1] + margin)


def _add_legend(ax: Axes, entries: list[tuple[Any, str]]) -> None:
    handles, names = zip(*entries[:_MOST_NAMED], strict=True)
    labels, properties = literal(names, longest=32)
    title = f"The first {_MOST_NAMED} of {len(entries):,}" if len(entries) > _MOST_NAMED else None
    # The labels are set afterward, since matplotlib hides one that begins with an underscore.
    legend = ax.legend(handles, ["."] * len(handles), title=title, framealpha=0.7, edgecolor="none")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **properties)
