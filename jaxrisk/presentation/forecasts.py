"""A forecast as tables and as JSON."""

from typing import Any

from jaxrisk.analysis.forecasting.results import FIGURES, Forecast, PeriodForecast
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import error_bound, significant
from jaxrisk.presentation.records import as_tables
from jaxrisk.presentation.sensitivity import DERIVATIVE_DIGITS

_HEADINGS = ("Expected count", "Expected loss", "P(no loss)", "VaR", "ES")


def forecast_record(result: Forecast) -> dict[str, Any]:
    """What `jaxrisk forecast --json` prints. Periods are a list, since their order matters."""
    record = as_tables(result)
    for scenario in record["scenarios"].values():
        scenario["periods"] = [{"period": name, **figures} for name, figures in scenario["periods"].items()]
    return record


def forecast_view(result: Forecast) -> View:
    """Each scenario's periods and horizon, and the derivatives of the horizon's figures."""
    view: View = []
    notes = [
        "Horizon: the sum of the periods' losses, which are independent given the scenario.",
        "The error is numerical: the fitted parameters are taken as known.",
    ]
    if result.likelihood == "offset":
        notes.append(
            "This is an offset fit: a period's total is one draw, with the count times a loss's mean."
        )
    for name, scenario in result.scenarios.items():
        rows = [_row(*entry) for entry in (*scenario.periods.items(), ("Horizon", scenario.horizon))]
        view.append(Heading(f"Scenario {visible(name)}, with VaR and ES at {result.level}"))
        view.append(Table(("Period", *_HEADINGS, "Relative error"), rows))
        if slopes := _slopes(scenario.horizon):
            view.append(Table(("Horizon's derivative in", *_HEADINGS), slopes))
    if any(scenario.horizon.derivatives for scenario in result.scenarios.values()):
        notes.append("A covariate rises by one unit in every period. --json has each period's derivatives.")
    return [*view, Notes(notes)]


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
