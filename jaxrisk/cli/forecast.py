"""`jaxrisk forecast`."""

import os
from functools import partial
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import DEFAULT_RTOL, AsJson, Rtol, Text, described, single_level
from jaxrisk.cli.output import tell
from jaxrisk.cli.progress import counting
from jaxrisk.cli.report import write_report
from jaxrisk.cli.sensitivity import Level
from jaxrisk.cli.table_options import reads_tables
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_fit
from jaxrisk.plots.forecasts import save_plots
from jaxrisk.presentation.forecasts import forecast_record, forecast_view
from jaxrisk.presentation.records import strict_json
from jaxrisk.reporting.forecast_page import forecast_document
from jaxrisk.tables import read_table

Fit = Annotated[str, typer.Argument(metavar="FIT", help="A file from `jaxrisk regress --output`.")]
Scenarios = Annotated[
    str, typer.Argument(metavar="SCENARIOS", help="A table with the covariates of each scenario and period.")
]
Scenario = Annotated[
    str | None,
    typer.Option(
        "--scenario", metavar="COL", help="The column that names the scenarios.  [default: scenario]"
    ),
]
Date = Annotated[
    str | None,
    typer.Option(
        "--date", metavar="COL", help="The column that names the periods, if it has an unusual name."
    ),
]
Periods = Annotated[int | None, described("--periods", "N", "Forecast the first N periods of each scenario.")]
WithDerivatives = Annotated[
    bool,
    typer.Option(
        "--derivatives/--no-derivatives",
        help="Show the derivatives and intervals, or skip them to save time.",
    ),
]
Confidence = Annotated[
    float | None,
    described("--confidence", "P", "The confidence level of the intervals.  [default: 0.95]"),
]
Plots = Annotated[Text, described("--plots", "FILE", "Draw the history and the paths: .png, .svg or .pdf.")]
Report = Annotated[Text, described("--report", "FILE", "Write the tables and pictures as one HTML file.")]


@reads_tables
def forecast(
    fit: Fit,
    scenarios: Scenarios,
    levels: Level = None,
    scenario: Scenario = None,
    date: Date = None,
    periods: Periods = None,
    derivatives: WithDerivatives = True,
    confidence: Confidence = None,
    plots: Plots = None,
    report: Report = None,
    rtol: Rtol = DEFAULT_RTOL,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """A regression's losses under scenarios, by period and over the horizon.

    \b
    Example:
      jaxrisk forecast fit.toml scenarios.csv
      jaxrisk forecast fit.toml scenarios.xlsx --periods 9 --level 0.99 --json
      jaxrisk forecast fit.toml scenarios.csv --plots paths.png --report forecast.html
    """
    level = single_level(levels, "forecast")
    check_outputs([fit, scenarios], plots=plots, report=report)
    regression = load_fit(fit)
    table = read_table(scenarios, **reading)
    result = jaxrisk.forecast(
        regression,
        table,
        level,
        scenario=scenario,
        date=date,
        periods=periods,
        rtol=rtol,
        derivatives=derivatives,
        confidence=confidence,
        progress=counting("Forecasting"),
    )
    if plots is not None:
        save_plots(result, os.path.expanduser(plots))
        tell(f"Wrote the plots to {plots}")
    if report is not None:
        write_report(report, [fit, scenarios], None, partial(forecast_document, result))
    if as_json:
        print(strict_json(forecast_record(result)))
    else:
        show(forecast_view(result))
