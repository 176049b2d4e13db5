"""The mixture over models as a portfolio: a cause, drawn once a period, chooses among a few of the fits.

The fits are chosen and weighted by non-negative least squares so that they keep the whole mixture's tail
around the value at risk, and its parameters' moments. Such a solution has no more fits than conditions.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from jaxrisk.distributions import Frequency, Severity, Truncated
from jaxrisk.estimation.averaging.covariances import usable
from jaxrisk.estimation.averaging.tails import FittedTails, crossing, rough_total, usual_cap
from jaxrisk.estimation.averaging.weighted_sums import WeightedFits
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.estimation.severity.families import Family
from jaxrisk.model import Cause, Cell, Conditional, Covariance, Portfolio
from jaxrisk.model.covariance import joined
from jaxrisk.model.estimation import Estimation
from jaxrisk.numerics.pytree import given_fields, is_traced

# The tail probabilities that are kept, as multiples of 1 - level. The first is the one that matters most.
_MULTIPLES = (1.0, 0.1, 0.3, 0.6, 1.6, 3.0, 10.0, 100.0)


def severity_of(family: Family, values: Any, floor: float, threshold: float) -> Severity:
    """The law of a loss above the threshold, in the user's unit."""
    law: Any = family.with_values(values, floor)
    if not is_traced(values):
        law = type(law)(**{name: float(value) for name, value in given_fields(law).items()})
    return Truncated(law, lower=threshold) if threshold > (floor if family.anchor else 0) else law


def states_for(family: Family) -> int:
    """The most fits that stand for a family: one for each condition."""
    size = len(family.parameters)
    return 1 + len(_MULTIPLES) + size * (size + 3)


def selections(groups: Sequence[FittedTails], frequency: Frequency, level: float) -> list[list[FittedTails]]:
    """A few fits that stand for all; then, unless those are all, two other choices to check them by.

    Where neighbouring fits were merged, the last starts from coarser cells, and so shows that error too.
    """
    if all(len(group.fitted.weights) <= states_for(group.family) and not group.merged for group in groups):
        return [list(groups)]
    mean, variance = float(frequency.mean), float(frequency.variance)
    cap = usual_cap(groups, mean, level)
    coarse = [g._replace(fitted=g.fitted.merged(coarseness=2.0)) if g.merged else g for g in groups]
    fine_tails, coarse_tails = ([rough_total(g, cap, mean, variance) for g in gs] for gs in (groups, coarse))

    def exceedance(x: float) -> float:
        return sum(group.fitted.weights @ tail(x) for group, tail in zip(coarse, coarse_tails, strict=True))

    totals = [crossing(exceedance, min(m * (1 - level), 0.5), 1e-4) for m in _MULTIPLES]
    logs, order = np.log(_MULTIPLES), np.argsort(_MULTIPLES)
    log_totals = np.log(np.clip(totals, 1e-200, 1e200))[order]
    random, choices = np.random.default_rng(0), []
    # Each check keeps the tail at other totals, or it would share the first choice's error and hide it.
    passes = (0, groups, fine_tails), (0.2, groups, fine_tails), (-0.2, coarse, coarse_tails)
    for shift, sources, tails in passes:
        kept = np.exp(np.interp(logs + shift, logs[order], log_totals)).tolist()
        choices.append([_few(group, tail, kept, random) for group, tail in zip(sources, tails, strict=True)])
    return choices


def _few(
    models: FittedTails, tail: Callable[[float], np.ndarray], totals: list[float], random: np.random.Generator
) -> FittedTails:
    positions, weights, covariances = models.fitted
    if len(weights) <= states_for(models.family):
        return models
    shares = weights / weights.sum()
    axes = list(np.arcsinh(models.fitted.whitened().T / 3))
    moments = axes + [one * other for one, other in itertools.combinations_with_replacement(axes, 2)]
    tails = [tail(x) for x in totals]
    rows = np.array([np.ones(len(shares)), *tails, *moments, *(tails[0] * moment for moment in moments)])
    rows /= np.maximum(np.abs(rows) @ shares, 1e-12)[:, None]
    # The solver takes long columns first: let those be the fits that matter, in an order of chance.
    lengths = np.linalg.norm(rows, axis=0)
    scales = (shares * lengths) ** 0.25 * random.uniform(0.2, 1, len(shares)) / lengths
    chosen = scales * scipy.optimize.nnls(rows * scales, rows @ shares, maxiter=100 * len(shares))[0]
    kept = chosen > 0
    weights = chosen[kept] * weights.sum() / chosen.sum()
    return models._replace(fitted=WeightedFits(positions[kept], weights, covariances[kept]))


def portfolio_of(
    groups: Sequence[FittedTails],
    frequency: Frequency,
    unit: float,
    floor: float,
    threshold: float,
    *,
    pad: bool,
) -> Portfolio:
    """The model. With `pad`, fits are repeated up to a fixed number, so one compiled program serves all."""
    laws, weights = {}, []
    for family, fitted, *_ in groups:
        order = np.argsort(-fitted.weights)
        rows = np.resize(order, states_for(family)) if pad else order
        values = np.array(family.decode(fitted.positions.T, unit)).T  # type: ignore[arg-type]
        for number, row in enumerate(rows, 1):
            laws[f"{family.name}_{number}"] = severity_of(family, values[row], floor, threshold)
            weights.append(fitted.weights[row] / np.sum(rows == row))
    cause = Cause(list(laws), np.array(weights) / sum(weights))
    return Portfolio({"all": Cell(frequency, Conditional(["model"], laws))}, {"model": cause})


def with_covariances(
    portfolio: Portfolio, groups: Sequence[FittedTails], counts: Covariance | None
) -> Portfolio:
    """The unpadded model with each fit's own covariance. That between the fits is in their cause."""
    laws = iter(portfolio.cells["all"].severity.when.items())
    parts = [] if counts is None else [counts]
    for family, fitted, *_ in groups:
        for row in np.argsort(-fitted.weights):
            states, law = next(laws)
            keys = ("cells", "all", "severity", "when", *states)
            paths = [parameter_path(keys, law, name) for name in family.parameters]
            part = usable(paths, fitted.covariances[row].reshape(len(paths), -1), Estimation(between="model"))
            if part is None:
                return portfolio
            parts.append(part)
    return dataclasses.replace(portfolio, covariance=joined(parts))
