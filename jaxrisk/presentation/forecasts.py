"""A forecast as tables and as JSON."""

from typing import Any

from jaxrisk.analysis.forecasting.results import (
    FIGURES,
    WITH_INTERVALS,
    Forecast,
    PeriodForecast,
    ScenarioForecast,
)
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import error_bound, significant
from jaxrisk.presentation.records import as_tables
from jaxrisk.presentation.sensitivity import DERIVATIVE_DIGITS
from jaxrisk.presentation.uncertainty import fixed_notes, span

DERIVATIVES_NOTE = "A covariate rises by one unit in every period."
_HEADINGS = ("Expected count", "Expected loss", "P(no loss)", "VaR", "ES")


def forecast_record(result: Forecast) -> dict[str, Any]:
    """What `jaxrisk forecast --json` prints. Periods are a list, since their order matters."""
    record = as_tables(result) | {"threshold": result.threshold}
    for scenario in record["scenarios"].values():
        scenario["periods"] = [{"period": name, **figures} for name, figures in scenario["periods"].items()]
    return record


def forecast_view(result: Forecast) -> View:
    """Each scenario's periods and horizon, their intervals, and the derivatives of the horizon's figures."""
    view: View = []
    for name, scenario in result.scenarios.items():
        view.append(Heading(f"Scenario {visible(name)}, with VaR and ES at {result.level}"))
        view += scenario_tables(result, scenario)
    notes = remarks(result)
    if any(scenario.horizon.derivatives for scenario in result.scenarios.values()):
        notes.append(f"{DERIVATIVES_NOTE} --json has each period's derivatives.")
    return [*view, Notes(notes)]


def scenario_tables(result: Forecast, scenario: ScenarioForecast) -> list[Table]:
    """One scenario's figures, and any intervals and derivatives."""
    tables = figure_tables(result, "Period", [*scenario.periods.items(), ("Horizon", scenario.horizon)])
    if slopes := _slopes(scenario.horizon):
        tables.append(Table(("Horizon's derivative in", *_HEADINGS), slopes))
    return tables


def figure_tables(result: Forecast, heading: str, entries: list[tuple[str, PeriodForecast]]) -> list[Table]:
    """The figures of these periods or horizons by name, and their intervals if the forecast has any."""
    tables = [Table((heading, *_HEADINGS, "Relative error"), [_row(*entry) for entry in entries])]
    if result.uncertainty is not None:
        rows = [
            (name, *(span(getattr(figures, f"{figure}_confidence")) for figure in WITH_INTERVALS))
            for name, figures in entries
        ]
        title = f"{100 * result.uncertainty.confidence:.10g}% confidence"
        tables.append(Table((title, "Expected loss", "VaR", "ES"), rows))
    return tables


def remarks(result: Forecast) -> list[str]:
    """Which losses the figures cover, and what their errors mean."""
    notes = [result._basis.scope] if result._basis.scope else []
    notes.append("Horizon: the sum of the periods' losses, which are independent given the scenario.")
    if result.likelihood == "offset":
        notes.append(
            "This is an offset fit: a period's total is one draw, with the count times a loss's mean."
        )
    if result.uncertainty is None:
        return [*notes, "The error is numerical: the fitted parameters are taken as known."]
    notes.append("The relative error is numerical. The intervals are from the error of the fit's estimates.")
    return [*notes, *result.uncertainty.notes, *fixed_notes(result.uncertainty)]


def _row(name: str, figures: PeriodForecast) -> list[str]:
    digits = dict.fromkeys(FIGURES, 6) | {"probability_of_no_loss": 3}
    shown = (significant(getattr(figures, figure), digits[figure]) for figure in FIGURES)
    return [name, *shown, error_bound(figures.relative_error)]


def _slopes(figures: PeriodForecast) -> list[list[str]]:
    rows: dict[tuple[str, str], list[str]] = {}
    for derivatives in (figures.derivatives or {}).values():
        for kind in ("covariates", "parameters"):
            for name, slope in getattr(derivatives, kind).items():
                rows.setdefault((kind, name), [name]).append(significant(slope, DERIVATIVE_DIGITS))
    return list(rows.values())
