"""The BFE paper's two experiments without a grid, in SciPy alone."""

import numpy as np
from scipy import integrate, optimize, stats

COUNT_MEAN = 50
# The paper's Table 7, with C0 changing slowest and High before Low.
MEANS = np.array([1.0, 2, 3, 4, 100, 110, 120, 130])
VARIANCES = np.array([2.0, 3, 4, 5, 110, 120, 130, 140])
_COUNTS = np.arange(1, 200)


def quantile(cdf, level):
    return optimize.brentq(lambda x: cdf(x) - level, 1, 12_000, xtol=1e-9)


def mixture_moments():
    """The mean and sd of Experiment 1's total."""
    weights, means = np.array([0.2, 0.3, 0.4, 0.1]), np.array([7.5, 25, 50, 200])
    return COUNT_MEAN * weights @ means, np.sqrt(COUNT_MEAN * weights @ (means**2 + [11.25, 2, 3, 400]))


def mixture_cdf(x):
    """Experiment 1's cdf, by Gil-Pelaez's integral. Past t = 0.05 the transform is below 1e-15."""

    def integrand(t):
        severity = 0.2 * (1 - 1.5j * t) ** -5 + 0.1 * (1 - 2j * t) ** -100
        severity += 0.3 * np.exp(25j * t - t**2) + 0.4 * np.exp(50j * t - 1.5 * t**2)
        return np.exp(COUNT_MEAN * (severity - 1) - 1j * t * x).imag / t

    return 0.5 - integrate.quad(integrand, 0, 0.05, limit=500, epsabs=1e-12)[0] / np.pi


def by_state(function, x):
    """Experiment 2's "cdf" or "pdf" at x in each state of (C0, C1, C2): a sum of n normals is normal."""
    means, sds = np.outer(MEANS, _COUNTS), np.sqrt(np.outer(VARIANCES, _COUNTS))
    return getattr(stats.norm, function)(x, means, sds) @ stats.poisson.pmf(_COUNTS, COUNT_MEAN)


def cause_moments(weights):
    """The mean and sd of Experiment 2's total, from the probabilities of the states of (C0, C1, C2)."""
    mean = weights @ (COUNT_MEAN * MEANS)
    square = weights @ (COUNT_MEAN * (MEANS**2 + VARIANCES) + (COUNT_MEAN * MEANS) ** 2)
    return mean, (square - mean**2) ** 0.5
