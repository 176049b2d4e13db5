"""What speaks against a fitted regression: its residuals, and estimates that the data leave undecided."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.estimation.regression.data import RegressionData
from jaxrisk.estimation.regression.identification import group
from jaxrisk.estimation.regression.limiting_law import limiting_log_likelihood
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.residuals import LAGS, Parts, autocorrelation, quantile_residuals

# The side of a fit that each column of residuals judges.
SIDES = {"count": "frequency", "total": "severity"}
# What comes before a warning that `fit` would give too.
OF_LOSSES = "In the severity, "
# The fall in log-likelihood at the end of a 95% profile interval.
_NOTABLE_GAIN = 1.92
# A p-value below this earns a remark. It is strict, since a summary makes several such checks.
_NOTABLE = 0.01


def residual_warnings(data: RegressionData, parts: Parts) -> Iterator[str]:
    """The `misfits` of the parts that were fitted to these data. One taken from another fit has none."""
    own = {
        name: parts[name]
        for name, side in data.sides.items()
        if name in parts and side.rows.shape[1] == len(parts[name].coefficients)
    }
    for name, column in quantile_residuals(data, own, 0).items():
        if len(known := column[np.isfinite(column)]) > 1:
            part, p_value = own[SIDES[name]], autocorrelation(column, LAGS).p_value
            yield from misfits(name, part.family, len(known), known.std(ddof=1), p_value)


def misfits(name: str, family: str, observations: int, sd: float, ljung_box_p_value: float) -> Iterator[str]:
    """What the quantile residuals of the `count` or the `total` say against a fit."""
    # The sd of n standard normal draws has a standard error of 1 / sqrt(2 n). An excess of 5% is let pass.
    if sd > 1.05 + 2.58 / np.sqrt(2 * observations):
        remedy = family.replace("poisson", "negative_binomial") if "poisson" in family else "another family"
        yield f"The {name}s vary more than the fit allows, so it understates risk. Try {remedy}."
    if ljung_box_p_value < _NOTABLE:
        effect = "the standard errors, robust or not, may be too small"
        yield f"The {name}s' residuals follow those of nearby rows, so {effect}."


def groups_without_losses(counts: RegressionPart) -> Iterator[str]:
    """A warning for each coefficient of the frequency whose estimate is minus infinity."""
    for at in np.flatnonzero(np.isneginf(counts.coefficients)).tolist():
        yield (
            f"There is no loss {group(counts.design, at)}, so {counts.design.names[at]} has no finite "
            "estimate. The fitted rate there is 0, but the true rate may not be."
        )


def undecided_counts(data: RegressionData, parameters: np.ndarray, log_likelihood: float) -> Iterator[str]:
    """A warning if totals alone say little about the number of losses."""
    lost = np.isneginf(parameters)
    gain = log_likelihood - limiting_log_likelihood(data, lost, np.zeros_like(lost))
    if gain < _NOTABLE_GAIN:
        yield (
            "These totals do not decide the number of losses: infinitely many tiny ones fit almost as well, "
            f"with a log-likelihood only {gain:.2g} lower. Do not rely on the intercepts, the dispersions, "
            "the expected count or the probability of no loss. Record the counts if you can."
        )
    elif data.count is None and (data.total[data.frequency.weights > 0] > 0).all():
        yield "No total is 0, so their split into counts and sizes rests on their shape alone."


def boundary_estimates(data: RegressionData, counts: RegressionPart) -> Iterator[str]:
    """A note on each estimate of the frequency that is at the end of its range."""
    if counts.link == "identity":
        rates = data.frequency.rows[data.frequency.weights > 0] @ counts.coefficients
        if rows := int(np.sum(rates <= 1e-9 * rates.mean())):
            yield (
                f"The fitted rate is 0, the edge of its range, in {rows:,} of the rows. The standard errors "
                "take that as known, and the true rate there may not be 0. The log link has no such edge."
            )
    if counts.dispersion == 0:
        simpler = "zero-inflated Poisson" if counts.zero_probability else "Poisson"
        yield f"The dispersion is 0, the edge of its range: the counts are {simpler}, or vary even less."
    if counts.zero_probability == 0:
        yield "The zero probability is 0, the edge of its range: the counts have no extra zeros."
