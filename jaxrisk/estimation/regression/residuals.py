"""Goodness of fit: fitted values, the deviance, and Dunn and Smyth's randomized quantile residuals.

A residual is Phi^-1(U), with U uniform between P(X < x) and P(X <= x). In a sound fit it is standard normal.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.estimation import sums
from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.families import (
    count_distribution,
    loss_distribution,
    mean_above,
    total_distribution,
)
from jaxrisk.estimation.regression.likelihood import active_weights
from jaxrisk.estimation.regression.links import applied, mean_at
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.severity.likelihood import log_exceedance
from jaxrisk.numerics.kernels import entrywise
from jaxrisk.numerics.stages import taken

Parts = Mapping[str, RegressionPart]

# Two years of quarters, which shows a seasonal pattern twice.
LAGS = 8


class Autocorrelation(NamedTuple):
    """At lags 1, 2, ..., with the `band` that holds 95% of them by chance, and the Ljung-Box test of all."""

    values: np.ndarray
    band: float
    statistic: float
    p_value: float


def _linked_means(data: RegressionData, parts: Parts) -> dict[str, Any]:
    """By side, the mean in each row, before any zero inflation."""
    means = {
        name: mean_at(part.link, data.sides[name].rows, part.coefficients) for name, part in parts.items()
    }
    return {name: mean * (data.exposure if name == "frequency" else 1) for name, mean in means.items()}


def fitted_values(data: RegressionData, parts: Parts) -> dict[str, np.ndarray]:
    """What was observed beside what the fit expects; NaN in a row that was left out."""
    means = _linked_means(data, parts)
    used = {name: np.where(side.weights > 0, 1, np.nan) for name, side in data.sides.items()}
    columns: dict[str, np.ndarray] = {}
    if "frequency" in parts:
        columns |= {} if data.count is None else {"count": data.count * used["frequency"]}
        columns["expected_count"] = (
            means["frequency"] * (1 - (parts["frequency"].zero_probability or 0)) * used["frequency"]
        )
    if "severity" in parts:
        part, totals, mean = parts["severity"], data.total, means["severity"]
        if data.has_single_losses:
            totals = totals if data.owner is None else np.bincount(data.owner, totals, len(totals))
            mean = np.asarray(mean_above(part.family, part._extras, mean, data.threshold, data.location))
        columns["total"] = totals * used["severity"]
        columns["mean_loss"] = mean * used["severity"]
        count = columns.get("expected_count", data.count)
        columns["expected_total"] = count * np.where(count == 0, used["severity"], columns["mean_loss"])
    return {name: column[: data.table_rows] for name, column in columns.items()}


def _count_tails(extras: tuple[Any, Any], rows: tuple[Array, Array]) -> tuple[Array, ...]:
    def of_row(law: Any, count: Array) -> tuple[Array, Array]:
        return law._tails(jnp.stack([count - 1, count]))

    lower, upper = jax.vmap(of_row)(count_distribution(rows[0], *extras), rows[1])
    return *lower.T, *upper.T


def _total_tails(family: str, likelihood: str, terms: Any, extras: Any, rows: Any) -> tuple[Array, ...]:
    (dispersion, *of_count), (means, count, total) = extras, rows
    loss = loss_distribution(family, means["severity"], dispersion)
    if likelihood == "compound":
        cdf = sums.compound_cdf(total, count_distribution(means["frequency"], *of_count), loss, terms)
        return cdf, cdf, 1 - cdf, 1 - cdf
    if (family, likelihood) == ("lognormal", "exact"):
        logs = sums.lognormal_sum_log_tails(total, count, loss.mu, loss.sigma)
    else:
        law: Any = total_distribution(family, likelihood, count, loss.mean, dispersion)
        logs = law._inner_log_tails(total)
    lower, upper = map(jnp.exp, logs)
    return lower, lower, upper, upper


def _log_exceedances(family: str, extras: dict[str, Any], rows: tuple[Array, ...]) -> Array:
    linked, amount, threshold, location = rows
    law = loss_distribution(family, linked, **extras, location=location)
    return log_exceedance(law, amount) - log_exceedance(law, threshold)


def log_exceedances(data: RegressionData, part: RegressionPart) -> np.ndarray:
    """For each single loss, the log of the chance that a recorded one is larger. NaN in any other row."""
    kept, found = active_weights(data, "severity") > 0, np.full(len(data.total), np.nan)
    linked = mean_at(part.link, data.severity.rows, part.coefficients)
    rows = taken((linked, data.total, data.threshold, data.location), kept)
    found[kept] = np.minimum(entrywise(_log_exceedances, (part.family,), part._extras, rows), 0)
    return found


def _single_loss_tails(data: RegressionData, part: RegressionPart) -> np.ndarray:
    logs = log_exceedances(data, part)
    below, from_on = -np.expm1(logs), np.exp(logs)
    # Rounding puts a loss on its threshold, which makes it the smallest of all, and no outlier.
    jump = np.where(logs == 0, 1 / np.isfinite(logs).sum(), 0)
    jump = jump if data.censored is None else np.where(data.censored, from_on, jump)
    return np.array([below, below + jump, from_on, from_on - jump])


def tails(data: RegressionData, parts: Parts) -> dict[str, np.ndarray]:
    """P(X < x), P(X <= x), P(X >= x) and P(X > x) at each observed `count` and `total`, or NaN.

    A total's are given its count, where that was recorded.
    """
    means, found, counts = _linked_means(data, parts), {}, parts.get("frequency")
    extras = () if counts is None else (counts.dispersion, counts.zero_probability)

    def of_counts(count: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, entrywise(_count_tails, (), extras, (means["frequency"], count)), np.nan)

    if counts is not None and data.count is not None:
        found["count"] = of_counts(data.count, data.frequency.weights)
    if (sizes := parts.get("severity")) is not None and data.has_single_losses:
        found["total"] = _single_loss_tails(data, sizes)
    elif sizes is not None:
        kept = active_weights(data, "severity") > 0
        found["total"] = np.full((4, len(kept)), np.nan)
        if data.count is None:  # A total of 0 is a count of 0, which needs no sum over the counts.
            found["total"] = of_counts(np.zeros(len(kept)), data.severity.weights)
        else:
            means, extras = {"severity": means["severity"]}, ()
        static, rows = (
            (sizes.family, data.likelihood, data.terms),
            taken((means, data.count, data.total), kept),
        )
        found["total"][:, kept] = entrywise(_total_tails, static, (sizes.dispersion, *extras), rows)
    return found


def quantile_residuals(data: RegressionData, parts: Parts, seed: int) -> dict[str, np.ndarray]:
    """The normal score of each observation's cdf, drawn uniformly across the cdf's jump where it has one."""
    return normal_scores(data, parts, np.random.default_rng(seed).uniform(size=len(data.exposure)))


def normal_scores(data: RegressionData, parts: Parts, share: Any) -> dict[str, np.ndarray]:
    """At this share of each jump. The scores of a period's n single losses give their sum over sqrt(n)."""
    from scipy.special import ndtri

    residuals = {}
    for name, (below, up_to, from_on, above) in tails(data, parts).items():
        lower, upper = below + share * (up_to - below), from_on + share * (above - from_on)
        # From the smaller tail, which has the digits. One that underflows must stay in sight, as an outlier.
        score = ndtri(np.maximum(np.minimum(lower, upper), 1e-16 if data.count is None else 1e-300))
        residuals[name] = np.where(lower < upper, score, -score)
    if data.owner is not None and "total" in residuals:
        known = np.isfinite(residuals["total"])
        sums_of, n = (np.bincount(data.owner, np.where(known, x, 0)) for x in (residuals["total"], 1))
        residuals["total"] = sums_of / np.sqrt(np.where(n > 0, n, np.nan))
    return {name: column[: data.table_rows] for name, column in residuals.items()}


def autocorrelation(residuals: np.ndarray, lags: int) -> Autocorrelation:
    """Of a series in which NaN is a gap. A lag with few pairs counts for as little in the test."""
    from scipy.special import chdtrc

    known = np.isfinite(residuals)
    size, lags = int(known.sum()), min(lags, int(known.sum()) - 1)
    if lags < 1:
        return Autocorrelation(np.zeros(0), np.nan, np.nan, np.nan)
    centred = np.where(known, residuals - residuals[known].mean(), 0)
    values = np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)]) / (centred @ centred)
    pairs = np.array([np.sum(known[k:] & known[:-k]) for k in range(1, lags + 1)])
    statistic = float(size * (size + 2) * np.sum(values**2 / np.maximum(pairs, 1)))
    p_value = float(chdtrc(np.count_nonzero(pairs), statistic)) if pairs.any() else np.nan
    return Autocorrelation(values, 1.96 / size**0.5, statistic, p_value)


def deviance(data: RegressionData, name: str, part: RegressionPart) -> np.float64 | None:
    """As in R: twice the log-likelihood lost to a perfect fit, times a loss's dispersion.

    It is None where a perfect fit has no closed form: for exact lognormal sums, for totals alone, and
    for single losses with a threshold, a limit or a family of their own.
    """
    if data.has_single_losses and name == "severity":
        return None
    if data.likelihood == "compound" or (part.family, data.likelihood) == ("lognormal", "exact"):
        return None
    rows, lost = data.sides[name].rows, np.isneginf(part.coefficients)
    used = (active_weights(data, name) > 0) & ~rows[:, lost].any(axis=1)
    mean = applied(part.link, "inverse", (rows @ np.where(lost, 0, part.coefficients))[used])
    count = data.count[used]
    if name == "frequency":
        return np.sum(_count_deviance(count, mean * data.exposure[used], part))
    average, exact = data.total[used] / count, data.likelihood == "exact"
    ratio = average / mean
    if part.family == "lognormal":
        return np.sum((np.log(ratio) + part.dispersion / 2) ** 2)
    if part.family == "gamma":
        return np.sum(2 * (count if exact else 1) * (ratio - 1 - np.log(ratio)))
    return np.sum((count if exact else 1 / count) * (ratio - 1) ** 2 / average)


def _count_deviance(count: np.ndarray, mean: np.ndarray, part: RegressionPart) -> np.ndarray:
    d, zero = part.dispersion, part.zero_probability
    rest = (count + 1 / d) * (np.log1p(d * count) - np.log1p(d * mean)) if d else count - mean
    gap = count * np.log(np.where(count > 0, count, 1) / np.where(count > 0, mean, 1)) - rest
    return 2 * (np.where(count == 0, -np.log(zero + (1 - zero) * np.exp(-gap)), gap) if zero else gap)
