"""Frequencies, severities and their combinations."""

from jaxrisk.distributions.base import FAMILIES, Distribution, Frequency, Severity
from jaxrisk.distributions.bounded import Beta, Pert, Uniform
from jaxrisk.distributions.discrete import Discrete, Empirical
from jaxrisk.distributions.exponential import Exponential, Gamma, Weibull
from jaxrisk.distributions.frequencies import Binomial, NegativeBinomial, Poisson
from jaxrisk.distributions.g_and_h import GAndH
from jaxrisk.distributions.gamma_mixture import GammaMixture
from jaxrisk.distributions.gaussian import InverseGaussian, LogNormal, Normal
from jaxrisk.distributions.histogram import Histogram
from jaxrisk.distributions.power import Burr, GeneralizedPareto, LogLogistic, Pareto
from jaxrisk.distributions.tabulated import Fixed, Table, ZeroModified
from jaxrisk.distributions.wrappers import Layer, Mixture, Shifted, Spliced, Truncated

__all__ = [
    "FAMILIES",
    "Beta",
    "Binomial",
    "Burr",
    "Discrete",
    "Distribution",
    "Empirical",
    "Exponential",
    "Fixed",
    "Frequency",
    "GAndH",
    "Gamma",
    "GammaMixture",
    "GeneralizedPareto",
    "Histogram",
    "InverseGaussian",
    "Layer",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Pert",
    "Poisson",
    "Severity",
    "Shifted",
    "Spliced",
    "Table",
    "Truncated",
    "Uniform",
    "Weibull",
    "ZeroModified",
]
