"""Confidence intervals for a forecast's figures, by the delta method on the log scale.

With g the gradient of a figure's log in the fit's parameters and C their covariance, the interval is

    figure * exp(+-sqrt(h' C h)),    h_i = k_i g_i.

In a large sample every k_i is the normal quantile z. But a part that estimates its own dispersion from n
rows, with p coefficients, has a covariance that is too small by (n - p) / n, and is itself uncertain. Its
parameters get k = t sqrt(n / (n - p)), with Student's t on n - p degrees of freedom, as in a linear model.

Under a power tail with index 1 / x, the expected loss and the ES have the factor 1 / (1 - x), whose log is
far from straight. Their intervals keep that factor exact, so their upper ends rise to infinity as x nears 1.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import scipy

from jaxrisk.analysis.forecasting.period_means import ScenarioPath
from jaxrisk.analysis.forecasting.results import WITH_INTERVALS, Forecast, PeriodForecast
from jaxrisk.analysis.results import ConfidenceInterval, Uncertainty
from jaxrisk.analysis.uncertainty.delta import ranked_shares
from jaxrisk.analysis.uncertainty.intervals import check_confidence, is_wide
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression

_ANGLES = np.linspace(0, np.pi, 513)


def requested_confidence(fit: Regression, confidence: float | None, derivatives: bool) -> float | None:
    """The confidence of the intervals to give, or None. Unless asked for, they come with the derivatives."""
    checked = check_confidence(confidence)
    if all(part.covariance is not None for part in fit.parts.values()):
        return checked if derivatives or confidence is not None else None
    if confidence is not None:
        raise InputError(
            "needs the covariance of the fit's estimates, and it has none. Use a fit from regress.",
            "confidence",
        )
    return None


def with_confidence(
    result: Forecast, fit: Regression, paths: Mapping[str, ScenarioPath], confidence: float
) -> Forecast:
    """A forecast that has derivatives, with the intervals that follow from them."""
    names, covariance = fit.parameter_names, fit.covariance
    varies = np.diag(covariance) != 0
    estimated, fixed = (tuple(np.array(names)[chosen].tolist()) for chosen in (varies, ~varies))
    covariance = covariance[np.ix_(varies, varies)]
    quantiles = np.concatenate([_quantiles(part, confidence) for part in fit.parts.values()])[varies]
    missing: dict[tuple[str, str], list[str]] = {}

    poles: dict[str, dict[str | None, np.ndarray]] = {}
    for name, path in paths.items():
        rows = _pole_slopes(fit, path)[:, varies] * quantiles
        nearest = rows[np.einsum("pi,ij,pj->p", rows, covariance, rows).argmax()]
        poles[name] = dict(zip([*result.scenarios[name].periods, None], [*rows, nearest], strict=True))

    def completed(figures: PeriodForecast, name: str, period: str | None) -> PeriodForecast:
        assert figures.derivatives is not None
        found, where = {}, f"{'the horizon' if period is None else f'period {period}'} of {name!r}"
        for figure in WITH_INTERVALS:
            slopes = {key: figures.derivatives[figure].parameters[key] for key in estimated}
            pole = poles[name][period] * (figure != "value_at_risk")
            interval = _interval(getattr(figures, figure), slopes, covariance, quantiles, pole)
            if isinstance(interval, str):
                missing.setdefault((figure, interval), []).append(where)
            else:
                found[f"{figure}_confidence"] = interval
        return figures._replaced(**found)

    result = result._with_periods(completed)
    notes = (*_missing_notes(missing), *_doubts(result, fit))
    return result._replaced(uncertainty=Uncertainty("delta", confidence, estimated, fixed, notes))


def _quantiles(part: RegressionPart, confidence: float) -> np.ndarray:
    """The k of each of a part's parameters."""
    level, varies = (1 + confidence) / 2, np.diag(part.covariance) != 0
    size = len(part.coefficients)
    quantile = scipy.special.ndtri(level)
    if part.observations is not None and varies[size:].any():
        freedom = max(part.observations - int(varies[:size].sum()), 1)
        quantile = scipy.special.stdtrit(freedom, level) * math.sqrt(part.observations / freedom)
    return np.full(len(varies), quantile)


def _pole_slopes(fit: Regression, path: ScenarioPath) -> np.ndarray:
    """By period, the gradient of -log(1 - x) in the fit's parameters. It is 0 without a power tail."""
    part, linked = fit.parts["severity"], path.laws.severity["mean"]
    size, heaviness = len(part.coefficients), 1 / part._tail_index(linked)
    slopes = np.zeros((len(linked), len(part.parameter_names)))
    if part.family == "pareto":
        slopes[:] = path.in_coefficients["severity"][1]
    elif part.family == "generalized_pareto":
        heaviness, slopes[:, size] = np.full(len(linked), part.shape), 1
    elif part.family in ("loglogistic", "burr"):
        slopes[:, size:] = -heaviness[:, None] / part.parameters[size:]
    slopes /= np.where(heaviness < 1, 1 - heaviness, np.inf)[:, None]  # Beyond 1 the figures are infinite.
    others = len(fit.parameter_names) - slopes.shape[1]  # The severity's parameters come last.
    return np.pad(slopes, ((0, 0), (others, 0)))


def _interval(
    value: float, slopes: dict[str, float], covariance: np.ndarray, quantiles: np.ndarray, pole: np.ndarray
) -> ConfidenceInterval | str:
    """The interval of one figure, or the reason why there is none."""
    if math.isinf(value):
        return "it is infinite"
    if value == 0:
        return "it is 0, and a small change in the estimates does not move it, though a larger one may"
    gradient = np.array(list(slopes.values())) / value
    if not (np.isfinite(gradient).all() and np.isfinite(covariance).all()):
        return "it has no finite derivative in some estimate, or that estimate has no finite variance"
    terms = gradient * (covariance @ gradient)
    if terms.sum() <= 0:
        return "a small change in the estimates does not move it, though a larger one may"
    with np.errstate(over="ignore"):
        lower, upper = (value * np.exp(_log_ends(quantiles * gradient, pole, covariance))).tolist()
    shares = ranked_shares(dict(zip(slopes, terms.tolist(), strict=True)), float(terms.sum()))
    return ConfidenceInterval(lower, upper, value * math.sqrt(terms.sum()), shares)


def _log_ends(slopes: np.ndarray, pole: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
    """The least and the greatest change in a figure's log, over the estimates' ellipsoid of radius 1."""
    reach, nearness = (math.sqrt(max(one @ covariance @ one, 0)) for one in (slopes, pole))
    if not nearness:
        return -reach, reach
    along = slopes @ covariance @ pole / nearness
    across = math.sqrt(max(reach**2 - along**2, 0)) * np.sin(_ANGLES)
    steps = np.cos(_ANGLES)
    with np.errstate(divide="ignore"):
        curved = (along - nearness) * steps - np.log(np.maximum(1 - nearness * steps, 0))
    return (curved - across).min(), (curved + across).max()


def _missing_notes(missing: dict[tuple[str, str], list[str]]) -> Iterator[str]:
    for (figure, reason), (first, *others) in missing.items():
        more = f" and {len(others):,} more" if others else ""
        yield f"The {figure.replace('_', ' ')} has no interval in {first}{more}: {reason}."


def _doubts(result: Forecast, fit: Regression) -> Iterator[str]:
    for at in np.flatnonzero(np.isinf(fit.parameters))[:1].tolist():
        yield (
            "The intervals leave out the risk of a group that had no loss in the fitted table: "
            f"{fit.parameter_names[at]} is infinite, and has no standard error."
        )
    intervals = [
        getattr(figures, f"{figure}_confidence")
        for scenario in result.scenarios.values()
        for figures in (*scenario.periods.values(), scenario.horizon)
        for figure in WITH_INTERVALS
    ]
    bounded = [interval for interval in filter(None, intervals) if math.isfinite(interval.upper)]
    if len(bounded) < len(list(filter(None, intervals))):
        yield "An interval that ends at infinity says that the data do not rule out an infinite mean loss."
    if any(map(is_wide, bounded)):
        yield "An interval whose ends are more than ten times apart, as some are here, tends to end too low."
