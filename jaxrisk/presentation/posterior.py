"""A posterior as tables and as JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrisk.analysis.deconvolve import Posterior, is_continuous
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, error_bound, significant
from jaxrisk.presentation.sensitivity import scenario_clause

_WORDING = {"total": "of {}", "above": "above {}", "between": "between {} and {}"}


def posterior_record(result: Posterior) -> dict[str, Any]:
    """What `jaxrisk deconvolve --json` prints."""
    cells = {
        name: {
            **given_fields(cell),
            "count_probabilities": None
            if cell.count_probabilities is None
            else cell.count_probabilities.tolist(),
        }
        for name, cell in result.cells.items()
    }
    heading = {
        name: getattr(result, name) for name in ("probability", "density", "error", "causes", "priors")
    }
    return {**heading, "cells": cells}


def posterior_view(
    result: Posterior, evidence: Mapping[str, Any], given: Mapping[str, Any], do: Mapping[str, Any]
) -> View:
    """The causes before and after the evidence, and each cell's loss and count after it."""
    ((kind, value),) = evidence.items()
    shown = _WORDING[kind].format(*map(as_entered, value if kind == "between" else [value]))
    title = Heading(f"After a total loss {shown}{scenario_clause(given, do)}")
    return [title, *posterior_figures(result)]


def posterior_figures(result: Posterior) -> View:
    """The view without its title, which needs the evidence."""
    weight = "density" if result.density else "probability"
    chance = f"This evidence has {weight} {significant(getattr(result, weight), 4)}."
    view: View = [Notes([f"{chance} Numerical error: {error_bound(result.error)}."])]
    if result.causes:
        view.append(cause_table(result, list(result.causes)))
    rows = [
        (
            name,
            *(significant(x) for x in (cell.mean, cell.sd)),
            *("" if math.isnan(x) else significant(x, 4) for x in (cell.count_mean, cell.count_sd)),
            _likeliest(cell),
        )
        for name, cell in result.cells.items()
    ]
    lacks_counts = [math.isnan(cell.count_mean) for cell in result.cells.values()]
    headings = ("Cell", "Mean loss", "Sd", "Mean count", "Sd", "Likeliest count")[
        : 3 if all(lacks_counts) else 6
    ]
    view.append(Table(headings, [row[: len(headings)] for row in rows]))
    if any(lacks_counts):
        view.append(Notes(["The copula joins totals, so the counts of its cells are not given."]))
    return view


def cause_table(result: Posterior, names: Sequence[str]) -> Table:
    """The causes before and after the evidence: probabilities, or the moments of a continuous cause."""
    rows = []
    for name in names:
        for position, (state, after) in enumerate(result.causes[name].items()):
            before = result.priors[name][state]
            if is_continuous(result, name):
                figures = [f"({state})", significant(before), significant(after), ""]
            else:
                ratio = significant(after / before, 3) if before and after >= result.error else ""
                figures = [state, f"{before:.6f}", f"{after:.6f}", ratio]
            rows.append(["" if position else name, *figures])
    return Table(("Cause", "State", "Before", "After", "Ratio"), rows, names=2)


def _likeliest(cell: Any) -> str:
    if cell.count_probabilities is None:
        return ""
    position = int(cell.count_probabilities.argmax())
    return f"{cell.first_count + position:,} ({cell.count_probabilities[position]:.1%})"
