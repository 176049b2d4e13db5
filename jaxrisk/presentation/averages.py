"""An average over external losses as a view and as a record."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.model import Cell
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.loss_fits import window_text
from jaxrisk.presentation.numbers import as_entered, error_bound, significant
from jaxrisk.presentation.records import as_tables

ALTERNATIVES = {
    "internal": "Internal only",
    "pooled": "All pooled",
    "averaged": "Averaged parameters",
    "mixture": "Mixture over models",
}
_MOST_LOSSES, _MOST_MEMBERS = 30, 14


# By cell, or under None alone: an average, with the line and the amount of each of its external losses.
Located = dict[str | None, tuple[Average, list[int], np.ndarray | None]]


def located(result: Average | CellAverages, in_file: bool) -> Located:
    """External losses go by their line if they are `in_file`, and otherwise by their row from 0."""
    cells: Any = result.cells if isinstance(result, CellAverages) else {None: result}
    if not in_file:
        return {name: (one, list(range(len(one.inclusion))), None) for name, one in cells.items()}
    return {
        name: (one, list(one._run.external.frame.index), one._run.external.values)
        for name, one in cells.items()
    }


def average_record(result: Average | CellAverages) -> dict[str, Any]:
    """What `jaxrisk average --json` prints."""
    if isinstance(result, CellAverages):
        return {"cells": {name: average_record(one) for name, one in result.cells.items()}}
    fields = {name: value for name, value in given_fields(result).items() if name not in ("model", "mixture")}
    if frequency := _frequency(result):
        fields["frequency"] = frequency
    if result._run and result._run.window:
        fields["window"] = dataclasses.asdict(result._run.window)
    arrays = {name: value.tolist() for name, value in fields.items() if isinstance(value, np.ndarray)}
    return as_tables(fields | arrays)


def scope(result: Average) -> str:
    """What the figures are of."""
    above = f"losses from {as_entered(result.threshold)} on" if result.threshold else "all losses"
    window = f"\n{window_text(result._run.window)}" if result._run and result._run.window else ""
    return (
        f"Average over subsets of {result.external_losses:,} external losses, "
        f"with {result.internal_losses:,} internal ones.\n"
        f"Weights: {result.weights}. Prior: {result.prior}. The model is of {above}.{window}"
    )


def average_view(cells: Located) -> View:
    """The figures of each cell in turn."""
    view: View = []
    for name, (result, lines, amounts) in cells.items():
        about, settings, *window = scope(result).splitlines()
        view.append(Heading(about if name is None else f"Cell {name}. {about}", settings))
        view += [Notes(window)] * bool(window)
        view += itertools.chain(*average_parts(result, lines, amounts).values())
    return view


def average_parts(result: Average, lines: list[int], amounts: np.ndarray | None) -> dict[str, View]:
    """The parts of the view, by name."""
    comparison: View = [_comparison(result)]
    if len(result.families) > 1:
        rows = [(name, _share(part.probability)) for name, part in result.families.items()]
        comparison.append(Table(("Family", "Probability"), rows))
    word = "row" if amounts is None else "line"
    external = [_inclusion(result, lines, amounts), _subsets(result, lines, word)]
    return {
        "comparison": comparison,
        "parameters": [_parameters(result)],
        "external": external if result.external_losses else [],
        "notes": [Notes(list(_notes(result, amounts is not None)))],
    }


def _frequency(result: Average) -> dict[str, Any] | None:
    law = result.model.frequency if isinstance(result.model, Cell) else result._run and result._run.frequency
    if law is None:
        return None
    parameters = {name: float(value) for name, value in given_fields(law).items()}
    return {"family": getattr(law, "family", ""), "parameters": parameters}


def _share(probability: float) -> str:
    return f"{probability:.4f}" if probability >= 5e-4 or not probability else f"{probability:.1e}"


def _figure(value: float, error: float) -> str:
    """To the digits that its error leaves, and one more."""
    return significant(value, 6 if not error > 1e-6 else max(2, math.ceil(-math.log10(error)) + 1))


def _comparison(result: Average) -> Any:
    capital = ("Value at risk", "Relative error") if result.model is not None else ()
    sampled = ("Monte Carlo error",) if capital and result.method == "sample" else ()
    rows = []
    for name, entry in (result.comparison or {}).items():
        label = ALTERNATIVES[name] + (" (penalised)" if entry.penalised else "")
        row = [
            label,
            *(significant(entry.parameters[p]) if entry.parameters else "" for p in result.estimate),
        ]
        row.append(significant(entry.quantile, 6 if entry.parameters else 4))
        if entry.value_at_risk is not None and entry.relative_error is not None:
            chance = entry.monte_carlo_error
            figure = _figure(entry.value_at_risk, entry.relative_error + (chance or 0))
            row += [figure, error_bound(entry.relative_error)]
            row += ["" if chance is None else error_bound(chance)] * len(sampled)
        rows.append(row)
    return Table(
        (f"{result.family}, at {result.level}", *result.estimate, "Quantile of a loss", *capital, *sampled),
        rows,
    )


def _parameters(result: Average) -> Any:
    sampled = result.method == "sample"
    rows = []
    for family, part in result.families.items():
        for name, value in part.estimate.items():
            within, between = part.variance_within[name], part.variance_between[name]
            spreads = (significant(x, 4) for x in (math.sqrt(within + between), within, between))
            row = [f"{family} {name}" if len(result.families) > 1 else name, significant(value), *spreads]
            if sampled:
                row.append(error_bound(part.convergence.estimate_errors[name]) if part.convergence else "0")
            rows.append(row)
    headings = ("Parameter", "Estimate", "Standard error", "Variance within", "Variance between")
    return Table(headings + ("Monte Carlo error",) * sampled, rows)


def _inclusion(result: Average, lines: list[int], amounts: np.ndarray | None) -> Any:
    columns: dict[str, Any] = {"External row from 0" if amounts is None else "External line": (str, lines)}
    columns |= {} if amounts is None else {"Amount": (as_entered, amounts)}
    columns["Inclusion"] = _share, result.inclusion
    if result.inclusion_errors is not None:
        columns["Monte Carlo error"] = _share, result.inclusion_errors
    sizes = np.asarray(result.inclusion if amounts is None else amounts)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LOSSES])
    return Table(list(columns), [[write(x[row]) for write, x in columns.values()] for row in shown])


def _subsets(result: Average, lines: list[int], word: str) -> Any:
    rows = []
    for subset in result.subsets:
        members = " ".join(str(lines[row]) for row in subset.rows[:_MOST_MEMBERS]) or "none"
        members += f" and {len(subset.rows) - _MOST_MEMBERS:,} more" * (len(subset.rows) > _MOST_MEMBERS)
        rows.append(
            (members + f" ({subset.family})" * (len(result.families) > 1), _share(subset.probability))
        )
    visited = " visited" if result.method == "sample" else ""
    return Table((f"Most probable subsets{visited}, by {word}", "Probability"), rows)


def _notes(result: Average, has_amounts: bool) -> Iterator[str]:
    digits = 2 if result.method == "sample" else 4
    yield f"Effective number of models: {significant(float(result.effective_models), digits)}."
    yield f"Expected number of external losses taken in: {significant(result.inclusion.sum(), digits)}."
    if len(result.inclusion) > _MOST_LOSSES:
        which = "largest external losses" if has_amounts else "external losses of the greatest inclusion"
        yield f"Only the {_MOST_LOSSES} {which} are shown; --json has all."
    if result.penalised_weight:
        yield f"Weight of the subsets that the penalty decides: {_share(result.penalised_weight)}."
    for name, part in result.families.items():
        if check := part.convergence:
            yield (
                f"Sampled for the {name}: {check.draws:,} draws, {check.effective_draws:,.0f} effective; "
                f"R-hat {check.r_hat:.3f}. A Monte Carlo error is one standard error over seeds."
            )
    if frequency := _frequency(result):
        family, parameters = frequency.values()
        values = ", ".join(f"{name} {as_entered(value)}" for name, value in parameters.items())
        yield f"Losses a year: {family} with {values}."
    else:
        yield "For capital, give --frequency or --date."
    if result.weights == "relevance" and result.external_losses:
        yield "Inclusion is a weight, not a verdict: a loss that suits both sources gets about a half."
