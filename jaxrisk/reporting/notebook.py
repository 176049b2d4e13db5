"""A result in a notebook: the tables that its command prints."""

from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation import Density
from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.analysis.deconvolve import Posterior
from jaxrisk.analysis.forecasting.results import Forecast
from jaxrisk.analysis.influences.results import Influence
from jaxrisk.analysis.results import Capital, LevelFigures
from jaxrisk.analysis.reverse_stress.stress import Stress
from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.averaging.result import Average
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.presentation import averages, capital_report, sensitivity_report
from jaxrisk.presentation.calibration import calibration_report
from jaxrisk.presentation.forecasts import forecast_report
from jaxrisk.presentation.influences import influence_report
from jaxrisk.presentation.loss_fits import fit_report
from jaxrisk.presentation.posterior import posterior_figures
from jaxrisk.presentation.regression import regression_report
from jaxrisk.presentation.regression_record import regression_record
from jaxrisk.presentation.sensitivity import Report
from jaxrisk.presentation.stress import stress_report
from jaxrisk.reporting.document import from_terminal
from jaxrisk.reporting.rendering import render_fragment


def notebook_html(result: Any) -> str | None:
    """None for a batch of results, or a density without figures, whose `repr` must do."""
    try:
        result.to_frame()
    except (InputError, NumericalError):
        return None
    # What comes out of `jit` has arrays where a plain call has numbers.
    if isinstance(result, Capital | Posterior):
        result = jax.tree.map(lambda x: np.asarray(x) if np.ndim(x) else np.asarray(x).item(), result)
    return render_fragment(from_terminal(_printed(result)))


def _printed(result: Any) -> Report:
    """Every row is shown, since a notebook scrolls."""
    match result:
        case Density():
            levels = tuple(LevelFigures(*row) for row in result.to_frame().itertuples())
            return capital_report(Capital(float(result.mean), float(result.sd), levels, "period"), {}, {})
        case Capital():
            return capital_report(result, {}, {})
        case Sensitivity():
            return sensitivity_report(result, {}, {}, top=0)
        case Posterior():
            return posterior_figures(result)
        case Stress():
            return stress_report(result, top=0)
        case LossFit():
            return fit_report(result)
        case Regression():
            return regression_report(regression_record(result, diagnostics=False))
        case Average():
            return averages.average_report(result, list(range(len(result.inclusion))), None)
        case Calibration():
            return calibration_report(result)
        case Influence():
            return influence_report(result, top=100)
        case Forecast():
            return forecast_report(result)
    raise TypeError(f"{type(result).__name__} has no printed form")
