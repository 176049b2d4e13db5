"""A posterior as tables and as JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich.text import Text

from jaxrisk.analysis.deconvolve import Posterior, is_continuous
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.presentation.numbers import as_entered, error_bound, significant
from jaxrisk.presentation.sensitivity import Report, scenario_clause, text_table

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


def posterior_report(
    result: Posterior, evidence: Mapping[str, Any], given: Mapping[str, Any], do: Mapping[str, Any]
) -> Report:
    """The causes before and after the evidence, and each cell's loss and count after it."""
    ((kind, value),) = evidence.items()
    shown = _WORDING[kind].format(*map(as_entered, value if kind == "between" else [value]))
    title = Text(f"After a total loss {shown}{scenario_clause(given, do)}", style="bold")
    return [title, *posterior_figures(result)]


def posterior_figures(result: Posterior) -> Report:
    """The report without its title, which needs the evidence."""
    weight = "density" if result.density else "probability"
    report: Report = [
        Text(
            f"This evidence has {weight} {significant(getattr(result, weight), 4)}. "
            f"Numerical error: {error_bound(result.error)}."
        ),
    ]
    if result.causes:
        report.append(text_table(("Cause", "State", "Before", "After"), _cause_rows(result)))
    rows = [
        (
            name,
            *(significant(x) for x in (cell.mean, cell.sd)),
            *(significant(x, 4) for x in (cell.count_mean, cell.count_sd)),
            _likeliest(cell),
        )
        for name, cell in result.cells.items()
    ]
    return [*report, text_table(("Cell", "Mean loss", "Sd", "Mean count", "Sd", "Likeliest count"), rows)]


def _cause_rows(result: Posterior) -> Iterator[tuple[str, ...]]:
    for name, after in result.causes.items():
        continuous = is_continuous(result, name)
        for position, key in enumerate(after):
            figures = (result.priors[name][key], after[key])
            cells = (significant(x) if continuous else f"{x:.6f}" for x in figures)
            yield ("" if position else name, f"({key})" if continuous else key, *cells)


def _likeliest(cell: Any) -> str:
    if cell.count_probabilities is None:
        return ""
    position = int(cell.count_probabilities.argmax())
    return f"{cell.first_count + position:,} ({cell.count_probabilities[position]:.1%})"
