"""A regression's record as the summary that a validator reads."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from jaxrisk.estimation.regression.diagnostics import SIDES, misfits
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import significant

Record = Mapping[str, Any]

_LIKELIHOODS = {
    "exact": "each total is a sum of its losses",
    "offset": "the count scales only the total's mean",
    "compound": "the counts are summed out",
}


def regression_view(record: Record) -> View:
    """Each part's estimates, figures and tests, then the residuals and the backtest."""
    view: View = []
    sides = [name for name in ("frequency", "severity") if name in record]
    for name in sides:
        view += part_view(record, name)
    if len(sides) == 2:
        view.append(Notes([f"Whole fit: {_criteria(record)}"]))
    if "residuals" in record:
        view += residuals_view(record)
    if "backtest" in record:
        view += backtest_view(record["backtest"])
    errors = "robust errors" if record["robust"] else "the Hessian's errors"
    closing = f"Status: {record['status']}. P-values and intervals use {errors}."
    return [*view, Notes([*record["notes"], *remarks(record), closing])]


def part_view(record: Record, name: str) -> View:
    """The estimates and tests of the `frequency` or the `severity`."""
    part = record[name]
    family = part["family"].replace("_", " ").replace("pareto", "Pareto")
    about = f"{family}, {part['link']} link, {part['observations']:,} rows"
    if name == "severity" and record["single_losses"]:
        censored = f", {part['censored']:,} of them censored" if part["censored"] else ""
        about = f"{family}, {part['link']} link for {_linked(part, record)}; "
        about += f"{part['observations']:,} single losses{censored}"
    elif name == "severity":
        about += f"; {record['likelihood']} likelihood: {_LIKELIHOODS[record['likelihood']]}"
    elif record["exposure"]:
        about += f", exposure {record['exposure']}"
    keys = ("coefficients", "standard_errors", "robust_standard_errors", "intervals")
    rows = [_row(term, *(part[key][term] for key in keys), p) for term, p in part["p_values"].items()]
    for extra in EXTRAS[part["family"]]:
        if part.get(extra) is not None:
            endings = ("", "_standard_error", "_robust_standard_error", "_interval")
            rows.append(_row(extra, *(part[extra + ending] for ending in endings), math.nan))
    lines = [] if record["likelihood"] == "compound" else [_criteria(part).replace("log", "Log", 1)]
    if part["deviance"] is not None:
        freedom = part["residual_degrees_of_freedom"]
        lines.append(f"Deviance {significant(part['deviance'])} on {freedom:,} degrees of freedom")
    if part["levels"]:
        firsts = (visible(f"{key} = {row[0]}") for key, row in part["levels"].items())
        lines.append("First levels: " + ", ".join(firsts))
    view: View = [
        Heading(f"{name.capitalize()}: {part['formula']}", about[0].upper() + about[1:]),
        Table(("Term", "Estimate", "Std. error", "Robust", "95% from", "to", "P-value"), rows),
        *([Notes(lines)] if lines else []),
    ]
    tests = [
        (term, _fixed(test["statistic"]), str(test["degrees_of_freedom"]), _p_value(test["p_value"]))
        for term, test in part.get("likelihood_ratio_tests", {}).items()
    ]
    headings = ("Likelihood-ratio test of", "Statistic", "Degrees of freedom", "P-value")
    return view + ([Table(headings, tests)] if tests else [])


def _linked(part: Record, record: Record) -> str:
    if part["linked"] == "mean" and record["threshold"] is not None:
        return "the mean from the ground up"
    return part["linked"] if "/" in part["linked"] else f"the {part['linked']}"


def _row(term: str, *figures: Any) -> tuple[str, ...]:
    value, error, robust, interval, p_value = figures
    estimate = "none finite" if math.isinf(value) else significant(value)
    if math.isnan(error):
        return term, estimate, *[""] * 5
    spread = [significant(error, 4), significant(robust, 4), *map(significant, interval)]
    return term, estimate, *spread, _p_value(p_value)


def _criteria(record: Record) -> str:
    value, aic, bic = (_fixed(record[key]) for key in ("log_likelihood", "aic", "bic"))
    return f"log-likelihood {value}, AIC {aic}, BIC {bic}"


def _fixed(value: float, decimals: int = 3) -> str:
    return f"{value:z,.{decimals}f}" if math.isfinite(value) else significant(value)


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def residuals_view(record: Record) -> View:
    """The residuals' figures, and the actual and expected sums."""
    rows = [
        (
            name,
            *(_fixed(found[key], 2) for key in ("mean", "sd", "largest")),
            found["largest_row"] or "",
            _fixed([*found["autocorrelation"], math.nan][0], 2),
            _p_value(found["ljung_box_p_value"]),
        )
        for name, found in record["residuals"].items()
    ]
    sums = [(name, *map(significant, pair.values())) for name, pair in record["fitted"].items()]
    return [
        Table(("Quantile residuals", "Mean", "Sd", "Largest", "In row", "Lag 1", "Ljung-Box p"), rows),
        Table(("Over all rows", "Actual", "Expected"), sums),
    ]


def backtest_view(rows: list[Record]) -> View:
    """The rows that were forecast from the rest."""
    formats: dict[str, tuple[str, Any]] = {
        "count": ("Count", "{:,.0f}".format),
        "expected_count": ("Expected count", lambda value: significant(value, 4)),
        "count_level": ("Level", "{:.3f}".format),
        "total": ("Total", significant),
        "expected_total": ("Expected total", significant),
        "total_level": ("Level", "{:.3f}".format),
    }
    shown = {key: value for key, value in formats.items() if key in rows[0]}
    sums = {key: math.nan if key.endswith("level") else sum(row[key] for row in rows) for key in shown}
    cells = [
        (row["row"], *("" if math.isnan(row[key]) else write(row[key]) for key, (_, write) in shown.items()))
        for row in (*rows, {"row": "Sum", **sums})
    ]
    legend = "Level: where the actual fell in its forecast; for a total, given any count that was recorded."
    return [Table(("Backtest", *(heading for heading, _ in shown.values())), cells), Notes([legend])]


def remarks(record: Record) -> Iterator[str]:
    """What the residuals say against the fit."""
    for name, found in record.get("residuals", {}).items():
        side = record[SIDES[name]]
        yield from misfits(name, side["family"], found["rows"], found["sd"], found["ljung_box_p_value"])
