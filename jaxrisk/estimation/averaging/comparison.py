"""The internal fit, the pooled fit, the averaged parameters and the mixture, each with its capital."""

import math
from typing import Any

import numpy as np

from jaxrisk.aggregation.aggregate import aggregate_once
from jaxrisk.distributions import Frequency
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.averaging import mixture, sampling_error
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.averaging.result import Alternative
from jaxrisk.estimation.averaging.summary import by_name
from jaxrisk.estimation.averaging.tails import FittedTails, severity_quantile
from jaxrisk.model import Cell, Covariance, Model, Portfolio
from jaxrisk.notices import Kind, collected, notify
from jaxrisk.numerics.programs import program

# The mixture's capital comes with a warning above the first error, and not at all above the second.
_FAIR_ERROR, _WORST_ERROR = 1e-2, 1e-1
# Well within the error of standing a few fits for all.
_MIXTURE_RTOL = 1e-5
# Averaged parameters whose figure is this far from the mixture's, as a ratio, do not stand for the models.
_FAR = 1.25


@program(work="light")
def _quantile(severity: Any, level: float) -> Any:
    return severity._quantile(level)


def compare(
    posteriors: list[Posterior],
    shares: np.ndarray,
    estimate: dict[str, float],
    frequency: Frequency | None,
    counts: Covariance | None,
    level: float,
    floor: float,
    threshold: float,
) -> tuple[dict[str, Alternative], Portfolio | None]:
    """The four alternatives, and the mixture's model. `floor` and `threshold` are in the user's unit.

    `counts` is the frequency's covariance, if it was fitted.
    """
    leading = posteriors[int(np.argmax(shares))]
    family, unit, ends = leading.scorer.fitter.family, leading.scorer.fitter.losses.unit, leading.ends

    def single(name: str, values: Any, penalised: bool | None) -> Alternative:
        law = mixture.severity_of(family, values, floor, threshold)
        capital = () if frequency is None else _capital(Cell(frequency, law), level, 1e-6, name)
        return Alternative(by_name(leading, values), float(_quantile(law, level)), penalised, *capital)

    found = {}
    for row, name in enumerate(("internal", "pooled")):
        if ends.converged[row]:
            found[name] = single(name, ends.values[row], bool(ends.penalised[row]))
        else:
            notify(Kind.ACCURACY, f"the {name} fit did not converge, and is not shown.")
    found["averaged"] = single("averaged", list(estimate.values()), None)
    if frequency is not None:

        def figure(values: np.ndarray) -> float:
            with collected():
                return _capital(
                    Cell(frequency, mixture.severity_of(family, list(values), floor, threshold)),
                    level,
                    1e-6,
                    "",
                )[0]

        found["averaged"] = found["averaged"]._replaced(
            monte_carlo_error=sampling_error.of_averaged(leading, figure)
        )
    pairs = [
        (
            p,
            FittedTails(
                p.scorer.fitter.family,
                p.running.fitted(share),
                floor / unit,
                threshold / unit,
                p.running.merges,
            ),
        )
        for p, share in zip(posteriors, shares, strict=True)
        if share > 1e-7 * (1 - level)  # A family adds at most its share to the tail.
    ]
    groups = [group for _, group in pairs]
    quantile, portfolio = unit * severity_quantile(groups, 1 - level), None
    found["mixture"] = Alternative({}, quantile)
    if frequency is not None:
        choices = mixture.selections(groups, frequency, level)
        padded = [mixture.portfolio_of(c, frequency, unit, floor, threshold, pad=True) for c in choices]
        sampled = sampling_error.of_mixture(pairs, frequency, level)
        found["mixture"] = Alternative({}, quantile, None, *_checked_capital(padded, level), sampled)
        portfolio = mixture.portfolio_of(choices[0], frequency, unit, floor, threshold, pad=False)
        portfolio = mixture.with_covariances(portfolio, choices[0], counts)
    _warn_if_far(found["averaged"], found["mixture"])
    return found, portfolio


def _capital(model: Model, level: float, rtol: float, name: str) -> tuple[float, float]:
    """The value at risk and its error. One that cannot be found does not cost the user the others."""
    try:
        total = aggregate_once(model, levels=[level], rtol=rtol)
        return float(total.value_at_risk(level)), float(total.relative_error(level))
    except NumericalError as error:
        notify(Kind.ACCURACY, f"the {name} model has no capital figure: {error}")
        return math.nan, math.nan


def _checked_capital(portfolios: list[Portfolio], level: float) -> tuple[float, float]:
    """The first portfolio's capital. Its error is its grid's plus three times its largest gap to the rest."""
    (value, error), *checks = (_capital(model, level, _MIXTURE_RTOL, "mixture") for model in portfolios)
    if checks and value:
        error += 3 * float(np.max([abs(other / value - 1) for other, _ in checks]))
    if error > _FAIR_ERROR:
        outcome = "it is not shown" if error > _WORST_ERROR else "allow for that"
        message = f"the mixture's capital has a relative error of up to {error:.1e}, so {outcome}."
        notify(Kind.ACCURACY, message)
    return value if error <= _WORST_ERROR else math.nan, error


def _warn_if_far(averaged: Alternative, mixed: Alternative) -> None:
    what, ours, theirs = "quantile", averaged.quantile, mixed.quantile
    if averaged.value_at_risk and mixed.value_at_risk:
        what, ours, theirs = "capital", averaged.value_at_risk, mixed.value_at_risk
    if ours > _FAR * theirs > 0 or theirs > _FAR * ours > 0:
        notify(
            Kind.FIT,
            f"the averaged parameters give {ours / theirs:.3g} times the {what} of the mixture over models. "
            "The models differ too much for one set of parameters to stand for them. Rely on the mixture.",
        )
