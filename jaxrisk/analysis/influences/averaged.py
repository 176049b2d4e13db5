"""The influence of each internal and external loss on the averaged parameters that `average` gives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.analysis.influences.counts import CountRefits
from jaxrisk.analysis.influences.results import FittedModel, LossEffects
from jaxrisk.analysis.influences.reweighting import Reweighting
from jaxrisk.estimation.averaging import posterior
from jaxrisk.estimation.averaging.average import average
from jaxrisk.estimation.averaging.data import PooledLosses, Source
from jaxrisk.estimation.averaging.frequency import frequency_of
from jaxrisk.estimation.averaging.mixture import severity_of
from jaxrisk.estimation.averaging.subset_fits import Fitter
from jaxrisk.estimation.averaging.weights import Scorer
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.model import Cell, Portfolio, as_portfolio
from jaxrisk.notices import collected

_OF_FREQUENCY = ("frequency", "date", "count_family", "start", "end")


def through_average(internal: Any, external: Any, options: dict[str, Any]) -> FittedModel:
    """`options` are all the keywords of `average`."""
    # Without a frequency, `average` computes no capital figures.
    result = average(internal, external, **{k: v for k, v in options.items() if k not in _OF_FREQUENCY})
    ours, theirs, background, found, *_ = result._run
    frequency, _, dates = frequency_of(ours, *(options[name] for name in _OF_FREQUENCY))
    with collected():
        in_amount = _derivatives(found, background.log_factors)
        reweighting = Reweighting(found, background.log_factors)
        left_out = reweighting.changes(options["progress"])
    family, size = found.scorer.fitter.family, len(ours.thresholds)
    floor = float(min([*ours.thresholds, *theirs.thresholds]))

    def model_of(counts: Any, values: np.ndarray) -> Portfolio:
        return as_portfolio(Cell(counts, severity_of(family, list(values), floor, result.threshold)))

    model = model_of(frequency, found.estimate)
    severity: Any = model.cells["all"].severity
    paths = [parameter_path(("cells", "all", "severity"), severity, name) for name in family.parameters]
    counts = None  # No loss moves a frequency that was given.
    if dates is not None:
        bins = np.append(dates.bins[ours.kept], np.full(len(theirs.thresholds), -1))
        counts = CountRefits(options["count_family"], bins, dates.exposures)
    for name, changes in ({} if counts is None else counts.changes()).items():
        paths.append(f"cells.all.frequency.{name}")
        in_amount, left_out = np.column_stack([in_amount, 0 * changes]), np.column_stack([left_out, changes])

    def effects(source: Source, part: slice) -> LossEffects:
        def refit(loss: int) -> Portfolio | None:
            with collected():
                values = reweighting.refit(part.start + loss)
            law = frequency if counts is None else counts.without(part.start + loss).distribution
            return model_of(law, values) if np.isfinite(values).all() else None

        return LossEffects(
            source.name, np.flatnonzero(source.kept), paths, in_amount[part], left_out[part], refit
        )

    both = [effects(ours, slice(0, size)), effects(theirs, slice(size, None))]
    return FittedModel(model, "sample" if found.chains else "enumerate", {"all": result.family}, both)


def _derivatives(found: posterior.Posterior, factors: Callable[[PooledLosses], Any]) -> np.ndarray:
    """Of the averaged parameters in each amount, through every subset's fit and weight."""
    fitter = found.scorer.fitter

    def estimate(internal: Any, external: Any) -> Any:
        moving = fitter.losses._replace(internal=internal, external=external)
        scorer = Scorer(Fitter(fitter.family, moving), found.scorer.space, factors(moving))
        return posterior.with_derivatives(found, scorer).estimate

    values, pull_back = jax.vjp(estimate, *fitter.losses[:2])
    return np.array([np.concatenate(pull_back(axis)) for axis in np.eye(len(values))]).T / fitter.losses.unit
