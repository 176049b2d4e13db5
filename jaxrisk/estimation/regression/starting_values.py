"""Starting values, so that no user has to give any."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.data import RegressionData, single_losses
from jaxrisk.estimation.regression.families import EXTRAS, LINKED, linked_parameters
from jaxrisk.estimation.regression.likelihood import active_weights, blocks
from jaxrisk.estimation.regression.links import applied
from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.estimation.severity.maximum_likelihood import NoEstimateError, estimate


def starting_values(data: RegressionData, held: np.ndarray, crowding: float = 1.0) -> np.ndarray:
    """Parameters near the optimum, with the `held` coefficients at 0.

    Counts that were not recorded are guessed, and multiplied by `crowding`.
    """
    count = _guessed_counts(data, crowding) if data.count is None else np.asarray(data.count)
    values: list[float] = []
    for name, side in data.sides.items():
        used, free = active_weights(data, name) > 0, ~held[blocks(data)[name, "mean"].span]
        n = count[used]
        if name == "frequency":
            volume = data.exposure[used]
            coefficients, mean = _regress(data, name, side.rows[used] * free, n / volume, volume)
            expected = mean * volume
            excess = np.sum((n - expected) ** 2 - expected) / np.sum(expected**2)
            extras = {"dispersion": max(excess, 0.1 / n.mean()), "zero_probability": np.mean(n == 0) / 3}
        else:
            average, volume = data.total[used] / n, np.ones_like(n) if data.likelihood == "offset" else n
            coefficients, mean = _regress(data, name, side.rows[used] * free, average, volume)
            extras = {"dispersion": _dispersion(side.family, average, mean, volume)}
        values += [*coefficients * free, *(extras[extra] for extra in EXTRAS[side.family])]
    return np.array(values)


def single_loss_starts(data: RegressionData, held: np.ndarray) -> Iterator[np.ndarray]:
    """Least squares on the logs, which ignores a threshold; and `fit`'s estimate, which has no terms."""
    side, used = data.severity, active_weights(data, "severity") > 0
    losses, free = single_losses(data), ~held[: side.rows.shape[1]]
    rows, ones, sizes = side.rows[used] * free, np.ones(len(losses)), losses.amounts
    if side.family == "pareto":
        sizes = np.log(sizes / np.maximum(losses.thresholds, data.location[used]))
    elif side.family == "generalized_pareto":
        sizes = sizes - data.location[used]
    sizes = sizes + 0.01 * np.median(sizes[sizes > 0])  # A loss on its threshold has no logarithm.
    trend = np.exp(rows @ np.linalg.lstsq(rows, np.log(sizes))[0])
    spread = max(float(np.std(np.log(sizes / trend))), 1e-6)
    trend *= 1 if LINKED.get(side.family) == "scale" else np.mean(sizes / trend)
    # In logs, the sd of a log-logistic is 1.8 over its shape, and a Weibull's is not far from that.
    extras = {
        "dispersion": _dispersion(side.family, sizes, trend, ones),
        "shape": 0.3 if side.family == "generalized_pareto" else 1.5 / spread,
        "tail_shape": 1.0,
    }
    coefficients = _regress(data, "severity", rows, trend, ones)[0] * free
    yield np.r_[coefficients, [extras[name] for name in EXTRAS[side.family]]]
    with contextlib.suppress(NoEstimateError, InputError):
        linked, *others = linked_parameters(side.family, estimate(FAMILIES[side.family], losses).parameters)
        if linked > 0:
            yield np.r_[_regress(data, "severity", rows, linked * ones, ones)[0] * free, others]


def _regress(
    data: RegressionData, name: str, rows: np.ndarray, rate: np.ndarray, volume: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on the link's scale, with rates drawn to their mean until each fitted one is valid."""
    link, overall = data.sides[name].link, np.average(rate, weights=volume)
    norms = np.linalg.norm(rows, axis=0)
    norms[norms == 0] = 1
    for share in (0.5, 0.1, 0.0):
        target = overall + share * (rate - overall)
        if name == "frequency" and share == 0.5:  # A row with many losses can speak for itself.
            target = (rate * volume + 0.5) / (volume + 0.5 / overall)
        root = np.sqrt(volume * (target if name == "frequency" else 1))
        predictor = applied(link, "forward", target)
        if np.isfinite(predictor).all():
            coefficients = np.linalg.lstsq(rows / norms * root[:, None], predictor * root)[0] / norms
            mean = applied(link, "inverse", rows @ coefficients)
            if np.all((mean > 0) & (mean < np.inf)):
                return coefficients, mean
    raise InputError(
        f"the link cannot give every row a mean near the data's, {overall:.6g}. "
        "Use the log link, or give the formula an intercept.",
        name,
    )


def _dispersion(family: str, average: np.ndarray, mean: np.ndarray, volume: np.ndarray) -> float:
    ratio = average / mean
    if family == "inverse_gaussian":
        return float(np.mean(volume * (ratio - 1) ** 2 / average))
    if family == "gamma":
        return float(np.mean(2 * volume * (ratio - 1 - np.log(ratio))))
    # A sum's log is about normal, with variance log(1 + (exp(sigma^2) - 1) / count).
    spread = np.average((np.log(ratio) - np.average(np.log(ratio), weights=volume)) ** 2, weights=volume)
    return float(spread if volume.max() == 1 else np.log1p(volume.mean() * np.expm1(min(spread, 10))))


def _guessed_counts(data: RegressionData, crowding: float) -> np.ndarray:
    """Poisson counts with the totals' share of zeros; with none, their spread under exponential losses."""
    used = data.frequency.weights > 0
    exposure = np.where(used, data.exposure, 1) / data.exposure[used].mean()
    zeros, rates = np.mean(data.total[used] == 0), (data.total / exposure)[used]
    mean = crowding * exposure * (-np.log(zeros) if zeros else 2 * rates.mean() ** 2 / rates.var())
    return np.where(data.total > 0, mean / -np.expm1(-mean), 0)
