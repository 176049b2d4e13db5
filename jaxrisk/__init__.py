"""Capital figures from loss models, with their error and derivatives.

Importing jaxrisk turns on JAX's 64-bit mode, its only side effect: in 32 bits a 0.999 quantile is
wrong in its second digit. The names listed here are the public interface; the subpackages are private.
"""

import jax

jax.config.update("jax_enable_x64", True)

from jaxrisk.aggregation import Density, Grid, aggregate, convolve, mix
from jaxrisk.aggregation.methods import (
    binary_factorization,
    compound_density_factorization,
    discretize,
    log_based_aggregation,
)
from jaxrisk.analysis import Capital, Posterior, Sensitivity, Stress, capital, deconvolve, sensitivity, stress
from jaxrisk.analysis.calibration import Calibration, Statement, calibrate
from jaxrisk.analysis.forecasting import Forecast, forecast
from jaxrisk.analysis.influences import Influence, influence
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
from jaxrisk.estimation.averaging import Average, average
from jaxrisk.estimation.regression import Regression, embed, regress
from jaxrisk.estimation.severity import LossFit, fit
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
from jaxrisk.reporting import report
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
