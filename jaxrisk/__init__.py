"""Capital figures from loss models, with their error and derivatives.

Importing jaxrisk turns on JAX's 64-bit mode, its only side effect: in 32 bits a 0.999 quantile is
wrong in its second digit. The names listed here are the public interface; the subpackages are private.
"""

import jax

jax.config.update("jax_enable_x64", True)

from jaxrisk.aggregation import Density, Grid
from jaxrisk.aggregation.aggregate import aggregate, convolve, mix
from jaxrisk.aggregation.checks import (
    binary_factorization,
    compound_density_factorization,
    discretize,
    log_based_aggregation,
)
from jaxrisk.analysis.calibration.calibrate import calibrate
from jaxrisk.analysis.calibration.results import Calibration
from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.analysis.capital import capital
from jaxrisk.analysis.deconvolve import Posterior, deconvolve
from jaxrisk.analysis.forecasting.forecast import forecast
from jaxrisk.analysis.forecasting.results import Forecast
from jaxrisk.analysis.influences.influence import influence
from jaxrisk.analysis.influences.results import Influence
from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.reverse_stress.stress import Stress, stress
from jaxrisk.analysis.sensitivity import Sensitivity, sensitivity
from jaxrisk.distributions import (
    Binomial,
    Burr,
    Discrete,
    Empirical,
    Exponential,
    Fixed,
    Frequency,
    Gamma,
    GeneralizedPareto,
    InverseGaussian,
    Layer,
    LogLogistic,
    LogNormal,
    Mixture,
    NegativeBinomial,
    Normal,
    Pareto,
    Poisson,
    Severity,
    Shifted,
    Spliced,
    Table,
    Truncated,
    Weibull,
    ZeroModified,
)
from jaxrisk.errors import AccuracyWarning, InputError, NumericalError
from jaxrisk.estimation.averaging.average import average
from jaxrisk.estimation.averaging.result import Average
from jaxrisk.estimation.regression.embed import embed
from jaxrisk.estimation.regression.regress import regress
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.fit import fit
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.io import example, load_fit, load_model, save_fit, save_model
from jaxrisk.io.statements import load_statements
from jaxrisk.model import (
    Cause,
    Cell,
    Conditional,
    Covariance,
    Derived,
    Link,
    Portfolio,
    parameters,
    with_parameters,
)
from jaxrisk.numerics.chunks import map_batch
from jaxrisk.plots.drivers import plot_contributions, plot_posterior, plot_tornado
from jaxrisk.plots.network import plot_network
from jaxrisk.plots.regression import plot_autocorrelation, plot_fitted, plot_qq
from jaxrisk.plots.severity import plot_mean_excess, plot_severity_qq, plot_tail
from jaxrisk.plots.total import plot_density, plot_exceedance
from jaxrisk.reporting.report import report
from jaxrisk.tables import by_period, read_table

__version__ = "0.2.0"

__all__ = [
    # Frequencies
    "Frequency", "Binomial", "Fixed", "NegativeBinomial", "Poisson", "Table", "ZeroModified",
    # Severities
    "Severity", "Burr", "Discrete", "Empirical", "Exponential", "Gamma", "GeneralizedPareto",
    "InverseGaussian", "LogLogistic", "LogNormal", "Normal", "Pareto", "Weibull",
    "Layer", "Mixture", "Shifted", "Spliced", "Truncated",
    # Models
    "Cause", "Cell", "Conditional", "Covariance", "Derived", "Link", "Portfolio",
    "example", "load_model", "parameters", "save_model", "with_parameters",
    # The total loss
    "Density", "Grid", "aggregate", "convolve", "mix",
    # The convolution algorithms, on arrays of masses
    "binary_factorization", "compound_density_factorization", "discretize", "log_based_aggregation",
    # Analyses
    "Capital", "Posterior", "Sensitivity", "Stress", "capital", "deconvolve", "sensitivity", "stress",
    # Tables
    "by_period", "read_table",
    # Fits to single losses
    "LossFit", "fit", "plot_mean_excess", "plot_severity_qq", "plot_tail",
    # Regression
    "Regression", "regress", "plot_autocorrelation", "plot_fitted", "plot_qq",
    # External losses
    "Average", "average",
    # The losses that drive a figure
    "Influence", "influence",
    # Calibration
    "Calibration", "Statement", "calibrate", "load_statements",
    # Forecasts
    "Forecast", "embed", "forecast", "load_fit", "save_fit",
    # Reports, and the plots in them
    "report", "plot_contributions", "plot_density", "plot_exceedance", "plot_network", "plot_posterior",
    "plot_tornado",
    # Batches over devices
    "map_batch",
    # Failures
    "AccuracyWarning", "InputError", "NumericalError",
]  # fmt: skip
