"""Diagnostics of a cell's fit. Each function yields a warning for each test that the fit fails."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.distributions import Severity
from jaxrisk.errors import as_typed
from jaxrisk.estimation.severity.goodness_of_fit import distances, least_likely_extremes
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.results import CellFit, FrequencyFit

_FEW = 25  # With fewer losses, a tail index has a standard error above a fifth of itself.
# The 1% point of sqrt(n) times the Kolmogorov-Smirnov statistic. Fitted parameters only lower it.
_KOLMOGOROV = 1.63
# Up to ten counts of extreme losses are tried, so a right family is warned of at most once in a hundred.
_REMOTE = 1e-3
# The data do not tell apart families whose AIC differ by less than this.
_CLOSE = 4.0
# Within this much log-likelihood of a limit, a 95% likelihood region reaches all the way to it.
INDISTINCT = 1.92
# A trend that leaves the latest rate within this share of the mean is not worth a shorter window.
_SMALL_TREND = 0.1
# Rounding puts a few losses on the threshold. More than both of these bend the fit.
_FEWEST_TIES, _SHARE_OF_TIES = 5, 0.05


def severity_warnings(cell: CellFit) -> Iterator[str]:
    """Warnings about the data, about the chosen severity, and about the choice."""
    best, tail = cell.severity, cell.severity._estimates[-1]
    name = f"spliced {best.body}" if best.body else best.family
    if tail_is_thin := best.body and round(best.parameters["tail_probability"] * cell.losses) < _FEW:
        yield (
            f"the tail rests on under {_FEW} losses, so its shape is poorly known. "
            f"Try a lower {as_typed('splice')}."
        )
    if cell.losses < _FEW and not tail_is_thin:
        yield f"only {cell.losses} losses were fitted, so the far tail is little more than a guess."
    yield from threshold_warnings(cell._data.amounts, cell.threshold, "losses", as_typed("threshold"))
    yield from tie_warnings(cell._data)
    remedy = (
        f"Look at the plots, and try another family, a higher {as_typed('threshold')} "
        f"or a {as_typed('splice')}."
    )
    yield from misfit_warnings(best.distribution, cell._data, name, remedy, best.kolmogorov_smirnov)
    for found in best._estimates:
        if found.limit and found.log_likelihood - found.limit.log_likelihood < INDISTINCT:
            yield (
                f"the {found.family.name} fits hardly better than its limit, {found.limit.wording}. Its "
                "parameters are poorly determined, more so than their standard errors say."
            )
    index = tail.distribution._tail_index()
    if index is not None and index <= 1:
        yield f"the fitted {name} has an infinite mean, and so an infinite expected shortfall."
    if tail.family.name == "generalized_pareto" and tail.values[0] < 0:
        end = _rounded(tail.floor - tail.values[1] / tail.values[0], 6)
        yield f"the generalized Pareto has a negative shape, so the model allows no loss above {end}."
    body = best._estimates[0]
    if body.family.name == "normal" and body.values[0] < 3 * body.values[1] and body.floor == 0:
        yield "the fitted normal has over 0.1% of its losses below 0, and the model counts those as gains."
    if best.frequency_factor > 2:
        yield (
            f"{1 - 1 / best.frequency_factor:.1%} of the model's losses lie below a threshold, where none "
            f"was seen. Their number and size come from the form of the {name} alone."
        )
    close = [fit.value_at_risk for fit in cell.ranking if fit.aic < best.aic + _CLOSE]
    figures = [figure for figure in close if figure is not None and figure > 0]
    if figures and max(figures) > 1.5 * min(figures):
        least, most = _rounded(min(figures)), _rounded(max(figures))
        yield (
            f"families that fit about equally well give values at risk from {least} to {most}. "
            "The data do not settle the figure."
        )


def tie_warnings(losses: Losses) -> Iterator[str]:
    """The warning if many losses equal their threshold, which no continuous severity allows."""
    ties = int(np.sum(losses.amounts == losses.thresholds))
    if ties >= max(_FEWEST_TIES, _SHARE_OF_TIES * len(losses)):
        above = losses.amounts[losses.amounts > losses.floor].min(initial=2 * losses.floor)
        example = f", such as {(losses.floor + above) / 2:.10g}," if np.ptp(losses.thresholds) == 0 else ""
        yield (
            f"{ties:,} of the {len(losses):,} losses equal the threshold exactly, as if smaller ones were "
            f"raised to it. A {as_typed('threshold')} just above it{example} would leave them out."
        )


def misfit_warnings(
    severity: Severity,
    losses: Losses,
    name: str,
    remedy: str,
    distance: float | None = None,
    shown: np.ndarray | None = None,
) -> Iterator[str]:
    """The warnings if the losses contradict a law, as a whole or in its tail. `distance` is KS, if known.

    If the losses were transformed to have one law, `shown` are their amounts in the records.
    """
    distance = distances(severity, losses)[0] if distance is None else distance
    poor = distance * np.sqrt(len(losses)) > _KOLMOGOROV
    if poor:
        yield f"the {name} fits poorly: the Kolmogorov-Smirnov test rejects it at 1%. {remedy}"
    chance, amounts = least_likely_extremes(severity, losses)
    if chance < _REMOTE:
        amounts = amounts if shown is None else shown[losses.amounts >= amounts.min()]
        which = "a loss" if len(amounts) == 1 else f"{len(amounts)} losses"
        odds = f"{chance:.0e}" if chance > 1e-9 else "under 1e-09"
        warning = (
            f"the tail of the {name} is too light, so capital is likely too low: the records have {which} "
            f"of {_rounded(amounts.min(), 6)} or more, to which it gives a chance of {odds}."
        )
        yield warning if poor else f"{warning} {remedy}"


def backtest_warnings(totals: np.ndarray, figure: float | None, level: float, period: str) -> Iterator[str]:
    """The warning if the recorded totals of periods exceed the value at risk too often, by a test at 5%."""
    from scipy.special import bdtrc

    breaches = 0 if figure is None else int(np.sum(totals > figure))
    if figure is not None and breaches and bdtrc(breaches - 1, len(totals), 1 - level) < 0.05:
        yield (
            f"the recorded total is above the value at risk at {level}, {_rounded(figure)}, in {breaches:,} "
            f"of the {len(totals):,} {period}s, and reaches {_rounded(totals.max())}. The figure is likely "
            f"too low. Try a heavier family, or {as_typed('count_family', 'negative_binomial')}."
        )


def frequency_warnings(fit: FrequencyFit, asked: str, exposures: np.ndarray, period: str) -> Iterator[str]:
    """Warnings about the law of the counts."""
    from scipy.special import chdtrc

    counts, mean = np.array(fit.counts), fit.parameters["mean"]
    if _has_trend(counts, exposures):
        third = round(len(counts) / 3)
        early, late = (counts[part].sum() / exposures[part].sum() for part in (np.s_[:third], np.s_[-third:]))
        if abs(late - mean) > _SMALL_TREND * mean:
            yield (
                f"the counts have a trend, from {_rounded(early)} a {period} in the first third of the "
                f"window to {_rounded(late)} in the last, but the model has their mean, {_rounded(mean)}. "
                f"Give a later {as_typed('start')}, or fit the trend with regress."
            )
    if fit.family != "poisson":
        return
    if asked != "poisson":
        yield "the counts vary no more than a Poisson's, so the negative binomial is Poisson (dispersion 0)."
        return
    expected, freedom = mean * exposures, len(exposures) - 1
    pearson = np.sum((counts - expected) ** 2 / expected)
    if freedom and chdtrc(freedom, pearson) < 0.01:
        yield (
            f"the counts have {pearson / freedom:.1f} times the variance of a Poisson. "
            f"Try {as_typed('count_family', 'negative_binomial')}, or a shorter window if they have a trend."
        )


def threshold_warnings(amounts: np.ndarray, threshold: float, what: str, flag: str) -> Iterator[str]:
    """The warning if the smallest losses are packed together, well above any threshold that was given.

    In logs, the lowest tenth of a lognormal sample spans about as much as the next four; a Pareto's, a fifth.
    """
    if len(amounts) < 2 * _FEW:
        return
    lowest, tenth, middle = np.log(np.quantile(amounts, [0, 0.1, 0.5]))
    clear = threshold == 0 or lowest - np.log(threshold) > tenth - lowest
    if clear and tenth - lowest < 0.4 * (middle - tenth):
        yield (
            f"the {what} begin abruptly at {_rounded(amounts.min(), 6)}. If smaller ones were not "
            f"recorded, give that {flag}: without it the fit is biased."
        )


def _has_trend(counts: np.ndarray, exposures: np.ndarray) -> bool:
    """Whether a straight line through the rates slopes, by a t test at 1%.

    The scatter about the line is taken as at least a Poisson's, so a few counts in a row prove nothing.
    """
    from scipy.special import stdtr

    if (freedom := len(counts) - 2) < 1:
        return False
    mean, times = counts.sum() / exposures.sum(), np.cumsum(exposures) - exposures / 2
    times -= np.average(times, weights=exposures)
    spread = exposures @ times**2
    slope = counts @ times / spread
    scatter = max(exposures @ (counts / exposures - mean - slope * times) ** 2 / freedom, mean)
    return bool(2 * stdtr(freedom, -abs(slope) * np.sqrt(spread / scatter)) < 0.01)


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"
