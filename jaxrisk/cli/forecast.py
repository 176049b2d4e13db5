"""`jaxrisk forecast`."""

from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.options import DEFAULT_RTOL, AsJson, Rtol, single_level
from jaxrisk.cli.progress import counting
from jaxrisk.cli.sensitivity import Level
from jaxrisk.cli.table_options import reads_tables
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_fit
from jaxrisk.presentation.forecasts import forecast_record, forecast_view
from jaxrisk.presentation.records import strict_json
from jaxrisk.tables import read_table

Fit = Annotated[str, typer.Argument(metavar="FIT", help="A file from `jaxrisk regress --output`.")]
Scenarios = Annotated[
    str, typer.Argument(metavar="SCENARIOS", help="A table with the covariates of each scenario and period.")
]
Scenario = Annotated[
    str | None, typer.Option("--scenario", metavar="COL", help="The scenarios' names, if not in `scenario`.")
]
Date = Annotated[
    str | None,
    typer.Option(
        "--date", metavar="COL", help="The periods, if not in period, date, quarter, month or year."
    ),
]
WithDerivatives = Annotated[
    bool, typer.Option("--derivatives/--no-derivatives", help="Without derivatives it is quicker.")
]


@reads_tables
def forecast(
    fit: Fit,
    scenarios: Scenarios,
    levels: Level = None,
    scenario: Scenario = None,
    date: Date = None,
    derivatives: WithDerivatives = True,
    rtol: Rtol = DEFAULT_RTOL,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """A regression's losses under scenarios, by period and over the horizon.

    \b
    Example:
      jaxrisk forecast fit.toml scenarios.csv
      jaxrisk forecast fit.toml scenarios.xlsx --level 0.99 --json
    """
    level = single_level(levels, "forecast")
    regression = load_fit(fit)
    table = read_table(scenarios, **reading)
    result = jaxrisk.forecast(
        regression,
        table,
        level,
        scenario=scenario,
        date=date,
        rtol=rtol,
        derivatives=derivatives,
        progress=counting("Forecasting"),
    )
    if as_json:
        print(strict_json(forecast_record(result)))
    else:
        show(forecast_view(result))
