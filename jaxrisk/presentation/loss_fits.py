"""The result of `fit`, as JSON and as tables. Scripts depend on the keys, so never rename one."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxrisk.estimation.severity.results import CellFit, FrequencyFit, LossFit, SeverityFit, Window
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, significant


def fit_record(result: LossFit) -> dict[str, Any]:
    """What `jaxrisk fit --json` prints."""
    return {
        "ground_up": result.ground_up,
        "window": result.window and dataclasses.asdict(result.window),
        "level": result.level,
        "cells": {name: _cell_record(cell) for name, cell in result.cells.items()},
        "warnings": result.warnings,
    }


def _cell_record(cell: CellFit) -> dict[str, Any]:
    return {
        **{key: getattr(cell, key) for key in ("threshold", "losses", "censored", "below_threshold")},
        "severity": _severity_record(cell.severity),
        "frequency": cell.frequency and {**_estimates(cell.frequency), "counts": cell.frequency.counts},
        "ranking": [_severity_record(fit) for fit in cell.ranking],
        "rejected": cell.rejected,
    }


def _severity_record(fit: SeverityFit) -> dict[str, Any]:
    keys = (
        "body",
        "aic",
        "bic",
        "kolmogorov_smirnov",
        "anderson_darling",
        "frequency_factor",
        "value_at_risk",
    )
    return _estimates(fit) | {key: getattr(fit, key) for key in keys}


def _estimates(fit: SeverityFit | FrequencyFit) -> dict[str, Any]:
    record = {key: getattr(fit, key) for key in ("family", "parameters", "standard_errors", "log_likelihood")}
    return record | {"covariance": fit.covariance.tolist()}


def fit_view(result: LossFit) -> View:
    """What the model is of, then each cell's estimates and ranking."""
    view: View = [Notes(list(scope(result)))]
    for name, cell in result.cells.items():
        title = "" if list(result.cells) == ["all"] else f"{visible(name)}: "
        view += [Heading(title + _counts(cell))]
        if len(cell.ranking) + len(cell.rejected) > 1:
            view += _ranking(cell, result.level)
        view += _parameters(cell, result.window)
    return view


def scope(result: LossFit) -> Iterator[str]:
    """Which losses the model is of, and when they were recorded."""
    cells = result.cells.values()
    if not any(cell._data.thresholds.any() for cell in cells):
        yield "No threshold was given: the fit takes it that losses of every size were recorded."
    elif result.ground_up:
        yield "The model is from the ground up: it includes the unrecorded losses below the threshold."
    else:
        lowest = "lowest " if any(cell._data.thresholds.max() > cell.threshold for cell in cells) else ""
        yield f"The model is of losses at or above the {lowest}threshold only: smaller ones are not in it."
    if any(cell.censored for cell in cells):
        yield "It is of whole losses: the limit censors the records, and does not cap the model."
    if (window := result.window) is None:
        yield "Without --date, the severity alone is fitted."
        return
    outside = f" Rows outside it, left out: {window.rows_outside:,}." if window.rows_outside else ""
    yield window_text(window) + outside


def window_text(window: Window) -> str:
    """The time over which losses were counted, and where it came from."""
    length = f"{as_entered(window.periods)} {window.period}{'s' * (window.periods != 1)}"
    source = "" if window.stated else " (from the dates; --start and --end change it)"
    return f"Window: {window.start} to {window.end}, {length}{source}."


def _counts(cell: CellFit) -> str:
    text, highest = f"{cell.losses:,} losses", cell._data.thresholds.max()
    if highest > cell.threshold:
        text += f" at or above thresholds from {cell.threshold:,.15g} to {highest:,.15g}"
    elif highest:
        text += f" at or above {highest:,.15g}"
    if cell.censored:
        text += f", {cell.censored:,} censored"
    if highest or cell.below_threshold:
        text += f"; rows below the threshold, left out: {cell.below_threshold:,}"
    return text


def _ranking(cell: CellFit, level: float) -> View:
    headings = ["Body" if cell.severity.body else "Family", "Log-likelihood", "AIC", "BIC", "KS", "AD"]
    rows = [
        [
            fit.body or fit.family,
            *(f"{score:,.2f}" for score in (fit.log_likelihood, fit.aic, fit.bic)),
            f"{fit.kolmogorov_smirnov:.4f}",
            f"{fit.anderson_darling:,.2f}",
            *([] if fit.value_at_risk is None else [significant(fit.value_at_risk, 3)]),
        ]
        for fit in cell.ranking
    ]
    if cell.severity.value_at_risk is not None:
        headings.append(f"VaR {level}")
    notes = ["Lower is better for AIC, BIC, KS (Kolmogorov-Smirnov) and AD (Anderson-Darling)."]
    notes += [f"{family} {reason}." for family, reason in cell.rejected.items()]
    return [Table(headings, rows), Notes(notes)]


def _parameters(cell: CellFit, window: Window | None) -> View:
    severity, frequency = cell.severity, cell.frequency
    name = f"{severity.body} body and generalized_pareto tail" if severity.body else severity.family
    lines = [
        f"Severity: {name}, log-likelihood {severity.log_likelihood:,.2f}, "
        f"KS {severity.kolmogorov_smirnov:.4f}, AD {severity.anderson_darling:,.2f}"
    ]
    rows = list(_rows("severity", severity))
    if frequency is not None and window is not None:
        lines.append(f"Frequency: {frequency.family}, log-likelihood {frequency.log_likelihood:,.2f}")
        rows += _rows("frequency", frequency)
        if severity.frequency_factor != 1:
            mean = significant(frequency.parameters["mean"] * severity.frequency_factor)
            lines.append(f"With those that went unrecorded, the model has {mean} losses a {window.period}.")
    return [Notes(lines), Table(("Parameter", "Estimate", "Standard error"), rows)]


def _rows(part: str, fit: SeverityFit | FrequencyFit) -> Iterator[tuple[str, str, str]]:
    for name, value in fit.parameters.items():
        if name in fit.standard_errors:
            yield f"{part}.{name}", significant(value), significant(fit.standard_errors[name], 3)
        else:
            yield f"{part}.{name}", as_entered(value), "fixed"
