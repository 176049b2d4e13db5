"""A calibration as a view and as a record."""

from collections.abc import Iterator
from typing import Any

from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, significant


def calibration_record(result: Calibration) -> dict[str, Any]:
    """What `jaxrisk calibrate --json` prints."""
    fields = {name: value for name, value in vars(result).items() if value is not None and name != "_notices"}
    if result.statements is not None:
        fields["statements"] = [
            vars(outcome.statement) | {name: x for name, x in vars(outcome).items() if name != "statement"}
            for outcome in result.statements
        ]
    return {"period": fields.pop("model").period, **fields}


def verdict(result: Calibration) -> str:
    """What was fitted, and whether that succeeded."""
    if result.statements is None:
        return f"Calibrated by maximum likelihood to {result.totals:,} totals"
    missed, count = sum(not outcome.met for outcome in result.statements), len(result.statements)
    outcome = f"{missed} NOT MET" if missed else "met" if count == 1 else "all met"
    return f"Calibrated to {count} statement{'s' * (count > 1)}: {outcome}"


def calibration_view(result: Calibration) -> View:
    """How well the model fits, before and after, and the parameters."""
    if result.statements is None:
        before, after = result.original_log_likelihood, result.log_likelihood
        assert before is not None and after is not None
        start = f"{before:,.3f}" if before == before else "too low to compute"
        fit = Table(("", "Model", "Calibrated"), [("Log-likelihood", start, f"{after:,.3f}")])
    else:
        rows = [
            (
                str(outcome.statement),
                as_entered(outcome.statement._stated),
                significant(outcome.original_figure),
                significant(outcome.figure),
                "met" if outcome.met else f"{significant(100 * outcome.miss, 3, signed=True)}%",
            )
            for outcome in result.statements
        ]
        fit = Table(("Statement", "Stated", "Model", "Calibrated", "Miss"), rows)
    errors = result.standard_errors or {}
    entries = [
        [path, as_entered(result.original_parameters[path])]
        + ["no effect" if path in result.without_effect else significant(value)]
        + [significant(errors[path], 3) if path in errors else ""] * bool(errors)
        for path, value in result.parameters.items()
    ]
    headings = ["Parameter", "Model", "Calibrated"] + ["Standard error"] * bool(errors)
    notes = list(_notes(result))
    return [
        Heading(verdict(result)),
        fit,
        Table(headings, entries),
        *[Notes(notes)] * bool(notes),
    ]


def _notes(result: Calibration) -> Iterator[str]:
    if free := result.undetermined:
        yield f"The statements leave {free} direction{'s' * (free > 1)} free, so other values fit as well."
        yield "These are the nearest to the model's, in logs and log-odds."
    if result.statements is not None and result.model.period != "year":
        yield f"The model's period is a {result.model.period}. A year is a sum of independent ones."
