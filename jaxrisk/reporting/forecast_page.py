"""The report of `forecast`: the horizons side by side, the paths, and each scenario's tables."""

from functools import partial

from jaxrisk.analysis.forecasting.results import Forecast
from jaxrisk.model.names import visible
from jaxrisk.plots.forecasts import NO_HISTORY, plot_forecast
from jaxrisk.plots.style import percent
from jaxrisk.presentation import forecasts
from jaxrisk.presentation.blocks import Notes, Table
from jaxrisk.reporting.document import Block, Document, Paragraph, Picture, Section, counted
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.provenance import record_sections

_FIGURES_METHOD = (
    "Each period's count and losses follow the fitted regression at the scenario's covariates. The expected "
    "count and loss and the probability of no loss are closed forms. VaR and ES come from inverting the "
    "transform of the total, and the relative error is that of this computation."
)
_INTERVALS_METHOD = (
    " The intervals are the delta method's: each figure's gradient applied to the covariance of the "
    "estimates, on a log scale, with Student's t for a part that estimates its dispersion. They take the "
    "formulas and the families as right, and the scenario as given."
)


def forecast_document(result: Forecast, origin: Origin) -> Document:
    """What the command prints, with the pictures, the fit's formulas and the method."""
    basis = result._basis
    horizons = [(name, scenario.horizon) for name, scenario in result.scenarios.items()]
    summary: list[Block] = [
        Paragraph(f"The sum over each scenario's horizon, with VaR and ES at {result.level}."),
        *forecasts.figure_tables(result, "Scenario", horizons),
        Notes(forecasts.remarks(result)),
    ]
    method = _FIGURES_METHOD + _INTERVALS_METHOD * (result.uncertainty is not None)
    sections = [Section("Summary", summary, method), _paths(result)]
    for name, scenario in result.scenarios.items():
        method = forecasts.DERIVATIVES_NOTE if scenario.horizon.derivatives else ""
        tables = forecasts.scenario_tables(result, scenario)
        sections.append(Section(f"Scenario {visible(name)}", tables, method))
    if basis.parts:
        table = Table(("Part", "Formula", "Family"), basis.parts, names=3)
        sections.append(Section("The regression", [table]))
    files = f"{' and '.join(name for name, _ in origin.files)}: " if origin.files else ""
    longest = max(len(scenario.periods) for scenario in result.scenarios.values())
    subtitle = (
        f"{files}{counted(len(horizons), 'scenario')}, over {counted(longest, basis.period or 'period')}."
    )
    return Document("Forecast report", subtitle, [*sections, *record_sections(origin, None)], origin.warnings)


def _paths(result: Forecast) -> Section:
    about = result.uncertainty
    bands = "" if about is None else f", with {percent(about.confidence)} confidence bands"
    blocks: list[Block] = [Paragraph(NO_HISTORY, "absent")]
    if result._basis.past:
        caption = f"The fitted periods' losses, and each scenario's expected loss{bands}."
        blocks = [Picture([partial(plot_forecast, result)], caption, 3.2)]
    pair = [partial(plot_forecast, result, of, history=False) for of in ("expected_loss", "value_at_risk")]
    blocks.append(Picture(pair, f"Each period's expected loss and VaR{bands}."))
    method = "A band is the error of the estimates at one period. An actual loss varies far more widely."
    return Section("Paths", blocks, method if bands else "")
