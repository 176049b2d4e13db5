"""What a user should know before trusting a cell's fit."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.estimation.severity.results import CellFit, FrequencyFit

_FEW = 25
# The 1% point of sqrt(n) times the Kolmogorov-Smirnov statistic. Fitted parameters only lower it.
_KOLMOGOROV = 1.63
# The data do not tell apart families whose AIC differ by less than this.
_CLOSE = 4.0
# Within this much log-likelihood of a limit, a 95% likelihood region reaches all the way to it.
_INDISTINCT = 1.92
# A trend that leaves the latest rate within this share of the mean is not worth a shorter window.
_SMALL_TREND = 0.1


def severity_doubts(cell: CellFit) -> Iterator[str]:
    """Doubts about the data, about the chosen severity, and about the choice."""
    best, tail = cell.severity, cell.severity._estimates[-1]
    name = f"spliced {best.body}" if best.body else best.family
    if tail_is_thin := best.body and round(best.parameters["tail_probability"] * cell.losses) < _FEW:
        yield f"the tail rests on under {_FEW} losses, so its shape is poorly known. Try a lower --splice."
    if cell.losses < _FEW and not tail_is_thin:
        yield f"only {cell.losses} losses were fitted, so the far tail is little more than a guess."
    yield from threshold_doubts(cell._data.amounts, cell.threshold, "losses", "--threshold")
    if best.kolmogorov_smirnov * np.sqrt(cell.losses) > _KOLMOGOROV:
        yield (
            f"the {name} fits poorly: the Kolmogorov-Smirnov test rejects it at 1%. Look at --plots, "
            "and try another family, a higher --threshold or a --splice."
        )
    for found in best._estimates:
        if found.limit and found.log_likelihood - found.limit.log_likelihood < _INDISTINCT:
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


def frequency_doubts(fit: FrequencyFit, asked: str, exposures: np.ndarray, period: str) -> Iterator[str]:
    """Doubts about the law of the counts."""
    from scipy.special import chdtrc

    counts, mean = np.array(fit.counts), fit.parameters["mean"]
    if _has_trend(counts, exposures):
        third = round(len(counts) / 3)
        early, late = (counts[part].sum() / exposures[part].sum() for part in (np.s_[:third], np.s_[-third:]))
        if abs(late - mean) > _SMALL_TREND * mean:
            yield (
                f"the counts have a trend, from {_rounded(early)} a {period} in the first third of the "
                f"window to {_rounded(late)} in the last, but the model has their mean, {_rounded(mean)}. "
                "Give a later --start, or fit the trend with regress."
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
            "Try --count-family negative_binomial, or a shorter window if they have a trend."
        )


def threshold_doubts(amounts: np.ndarray, threshold: float, what: str, flag: str) -> Iterator[str]:
    """The doubt if the smallest losses are packed together, well above any threshold that was given.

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
