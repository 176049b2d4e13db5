"""The deviance, as in R: twice the log-likelihood lost to a perfect fit, times a loss's dispersion."""

import numpy as np

from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.likelihood import active_weights
from jaxrisk.estimation.regression.links import link_function
from jaxrisk.estimation.regression.part import RegressionPart


def deviance(data: RegressionData, name: str, part: RegressionPart) -> np.float64 | None:
    """None where a perfect fit has no closed form: for exact lognormal sums, and for totals alone."""
    if data.likelihood == "compound" or (part.family, data.likelihood) == ("lognormal", "exact"):
        return None
    rows, lost = data.sides[name].rows, np.isneginf(part.coefficients)
    used = (active_weights(data, name) > 0) & ~rows[:, lost].any(axis=1)
    mean = np.asarray(link_function(part.link).inverse((rows @ np.where(lost, 0, part.coefficients))[used]))
    count = data.count[used]
    if name == "frequency":
        return np.sum(_of_counts(count, mean * data.exposure[used], part))
    average, exact = data.total[used] / count, data.likelihood == "exact"
    ratio = average / mean
    if part.family == "lognormal":
        return np.sum((np.log(ratio) + part.dispersion / 2) ** 2)
    if part.family == "gamma":
        return np.sum(2 * (count if exact else 1) * (ratio - 1 - np.log(ratio)))
    return np.sum((count if exact else 1 / count) * (ratio - 1) ** 2 / average)


def _of_counts(count: np.ndarray, mean: np.ndarray, part: RegressionPart) -> np.ndarray:
    d, zero = part.dispersion, part.zero_probability
    rest = (count + 1 / d) * (np.log1p(d * count) - np.log1p(d * mean)) if d else count - mean
    gap = count * np.log(np.where(count > 0, count, 1) / np.where(count > 0, mean, 1)) - rest
    return 2 * (np.where(count == 0, -np.log(zero + (1 - zero) * np.exp(-gap)), gap) if zero else gap)
