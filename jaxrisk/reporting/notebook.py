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
from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.estimation.regression.examination import Examination
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.presentation import averages
from jaxrisk.presentation.blocks import View
from jaxrisk.presentation.calibration import calibration_view
from jaxrisk.presentation.capital import capital_view
from jaxrisk.presentation.forecasts import forecast_view
from jaxrisk.presentation.influences import influence_view
from jaxrisk.presentation.loss_fits import fit_view
from jaxrisk.presentation.posterior import posterior_figures
from jaxrisk.presentation.regression import regression_view
from jaxrisk.presentation.regression_record import regression_record
from jaxrisk.presentation.sensitivity import sensitivity_view
from jaxrisk.presentation.stress import stress_view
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
    return render_fragment(_view(result))


def _view(result: Any) -> View:
    """Every row is shown, since a notebook scrolls."""
    match result:
        case Density():
            levels = tuple(LevelFigures(*row) for row in result.to_frame().itertuples())
            return capital_view(Capital(float(result.mean), float(result.sd), levels, "period"), {}, {})
        case Capital():
            return capital_view(result, {}, {})
        case Sensitivity():
            return sensitivity_view(result, {}, {}, top=0)
        case Posterior():
            return posterior_figures(result)
        case Stress():
            return stress_view(result, top=0)
        case LossFit():
            return fit_view(result)
        case Regression():
            return regression_view(regression_record(result, Examination()))
        case Average() | CellAverages():
            return averages.average_view(averages.located(result, in_file=False))
        case Calibration():
            return calibration_view(result)
        case Influence():
            return influence_view(result, top=100)
        case Forecast():
            return forecast_view(result)
    raise TypeError(f"{type(result).__name__} has no view")
