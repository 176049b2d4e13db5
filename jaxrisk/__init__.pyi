"""The public names. `__init__.py` reads this list, and imports each name when it is first used."""

from . import estimation as estimation
from .aggregation import Density, Grid
from .aggregation.aggregate import aggregate, convolve, mix
from .aggregation.checks import (
    binary_factorization,
    compound_density_factorization,
    discretize,
    log_based_aggregation,
)
from .analysis.calibration.calibrate import calibrate
from .analysis.calibration.results import Calibration
from .analysis.calibration.statements import Statement
from .analysis.capital import capital
from .analysis.deconvolve import Posterior, deconvolve
from .analysis.forecasting.forecast import forecast
from .analysis.forecasting.results import Forecast
from .analysis.influences.influence import influence
from .analysis.influences.results import Influence
from .analysis.results import Capital
from .analysis.reverse_stress.stress import Stress, stress
from .analysis.sensitivity import Sensitivity, sensitivity
from .analysis.warm import warm
from .distributions import (
    Beta,
    Binomial,
    Burr,
    Discrete,
    Empirical,
    Exponential,
    Fixed,
    Frequency,
    Gamma,
    GammaMixture,
    GAndH,
    GeneralizedPareto,
    Histogram,
    InverseGaussian,
    Layer,
    LogLogistic,
    LogNormal,
    Mixture,
    NegativeBinomial,
    Normal,
    Pareto,
    Pert,
    Poisson,
    Severity,
    Shifted,
    Spliced,
    Table,
    Truncated,
    Uniform,
    Weibull,
    ZeroModified,
)
from .errors import AccuracyWarning, InputError, NumericalError
from .estimation.averaging.average import average
from .estimation.averaging.result import Average, CellAverages
from .estimation.regression.embed import embed
from .estimation.regression.regress import regress
from .estimation.regression.result import Regression
from .estimation.severity.fit import fit
from .estimation.severity.results import LossFit
from .io import example, load_fit, load_model, save_fit, save_model
from .io.imports.correlations import import_correlations
from .io.imports.events import import_events
from .io.imports.network import import_network
from .io.imports.register import import_register
from .io.statements import load_statements
from .model import (
    Cause,
    Cell,
    Conditional,
    Copula,
    Covariance,
    Cover,
    Derived,
    Link,
    Portfolio,
    parameters,
    with_parameters,
)
from .model.imported import Imported
from .numerics.chunks import map_batch
from .plots.drivers import plot_contributions, plot_posterior, plot_tornado
from .plots.forecasts import plot_forecast
from .plots.network import plot_network
from .plots.regression import plot_autocorrelation, plot_fitted, plot_qq
from .plots.severity import plot_mean_excess, plot_severity_qq, plot_tail
from .plots.total import plot_density, plot_exceedance
from .reporting.report import report
from .tables import by_period, read_table

__version__: str

__all__ = [
    # Frequencies
    "Frequency", "Binomial", "Fixed", "NegativeBinomial", "Poisson", "Table", "ZeroModified",
    # Severities
    "Severity", "Burr", "Discrete", "Empirical", "Exponential", "Gamma", "GeneralizedPareto",
    "InverseGaussian", "LogLogistic", "LogNormal", "Normal", "Pareto", "Weibull",
    "Beta", "GAndH", "GammaMixture", "Histogram", "Pert", "Uniform",
    "Layer", "Mixture", "Shifted", "Spliced", "Truncated",
    # Models
    "Cause", "Cell", "Conditional", "Copula", "Covariance", "Cover", "Derived", "Link", "Portfolio",
    "example", "load_model", "parameters", "save_model", "with_parameters",
    # The total loss
    "Density", "Grid", "aggregate", "convolve", "mix",
    # The convolution algorithms, on arrays of masses
    "binary_factorization", "compound_density_factorization", "discretize", "log_based_aggregation",
    # Analyses
    "Capital", "Posterior", "Sensitivity", "Stress", "capital", "deconvolve", "sensitivity", "stress",
    # Tables
    "by_period", "read_table",
    # Imports
    "Imported", "import_correlations", "import_events", "import_network", "import_register",
    # Fits to single losses
    "LossFit", "fit", "plot_mean_excess", "plot_severity_qq", "plot_tail",
    # Regression
    "Regression", "regress", "plot_autocorrelation", "plot_fitted", "plot_qq",
    # External losses
    "Average", "CellAverages", "average",
    # The losses that drive a figure
    "Influence", "influence",
    # Calibration
    "Calibration", "Statement", "calibrate", "load_statements",
    # Forecasts
    "Forecast", "embed", "forecast", "load_fit", "plot_forecast", "save_fit",
    # Reports, and the plots in them
    "report", "plot_contributions", "plot_density", "plot_exceedance", "plot_network", "plot_posterior",
    "plot_tornado",
    # Batches over devices
    "map_batch", "warm",
    # Failures
    "AccuracyWarning", "InputError", "NumericalError",
]  # fmt: skip
