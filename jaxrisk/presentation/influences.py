"""The influence of each loss as a view and as a record."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jaxrisk.analysis.influences.results import Influence
from jaxrisk.presentation.blocks import Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, significant
from jaxrisk.presentation.sensitivity import DERIVATIVE_DIGITS, figure_heading


def influence_record(result: Influence) -> dict[str, Any]:
    """What `jaxrisk influence --json` prints."""
    fields = {name: x for name, x in vars(result).items() if name != "_notices"} | {
        "losses": list(map(dataclasses.asdict, result.losses))
    }
    del fields["model"]
    return {"period": result.model.period, **fields}


def influence_view(result: Influence, top: int) -> View:
    """The `top` losses that change the figure most if left out, or all of them if `top` is 0."""
    used = [loss for loss in result.losses if loss.used]
    used.sort(key=lambda loss: -math.inf if math.isnan(loss.change) else -abs(loss.change))
    shown = used[:top] if top else used
    names = [name for name in ("label", "date", "cell") if any(getattr(loss, name) for loss in shown)]
    rows = [
        (
            str(loss.line) if result.method == "fit" else f"{loss.source} {loss.line}",
            *(getattr(loss, name) or "" for name in names),
            as_entered(loss.amount),
            significant(loss.derivative, DERIVATIVE_DIGITS),
            "no fit" if math.isnan(loss.change) else significant(loss.change, DERIVATIVE_DIGITS, signed=True),
            f"{100 * loss.change / result.value:+.2f}%"
            if result.value and math.isfinite(loss.change)
            else "",
            "refit" if loss.refitted else "estimate",
        )
        for loss in shown
    ]
    headings = ("Line", *map(str.capitalize, names), "Amount", "Derivative", "If left out", "Share", "From")
    notes = _notes(result, len(used), [abs(loss.change) for loss in used[len(shown) :]])
    return [figure_heading(result, result.model.period), Table(headings, rows), Notes(list(notes))]


def _notes(result: Influence, used: int, hidden: list[float]) -> Iterator[str]:
    if hidden:
        largest = significant(hidden[0], 3)
        yield f"Not shown: {len(hidden):,} more, with changes up to {largest}. --top 0 shows all."
    if unused := len(result.losses) - used:
        yield f"Rows below their threshold or outside the window, which move nothing: {unused:,}."
    yield "Derivative: the change in the figure for each unit added to the loss."
    checked = [loss for loss in result.losses if loss.refitted and abs(loss.change) > 0]
    if result.estimate_error is not None and checked:
        # An estimate's relative error grows with the change, so the least tells most about the other losses.
        least = min(checked, key=lambda loss: abs(loss.change))
        errors = (
            significant(100 * abs(x), 2)
            for x in (result.estimate_error, least.estimated_change / least.change - 1)
        )
        yield "The estimates missed the refits by up to {}%, and by {}% for the smallest change.".format(
            *errors
        )
    families = ", ".join(dict.fromkeys(result.families.values()))
    yield f"The choice of severity is held fixed: {families}."
    if result.method != "fit":
        yield "The figure is that of the averaged parameters, not of the mixture over models."
    if result.method == "sample":
        yield "Subsets were sampled, and a refit reweighs the same ones: every figure has Monte Carlo error."
