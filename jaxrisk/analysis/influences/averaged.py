"""The pull of each internal and external loss on the averaged parameters that `average` gives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.analysis.influences.counts import Counts
from jaxrisk.analysis.influences.results import Pulls, Traced
from jaxrisk.analysis.influences.reweighting import Reweighting, estimate_of
from jaxrisk.estimation.averaging import posterior
from jaxrisk.estimation.averaging.average import average
from jaxrisk.estimation.averaging.data import Losses, Source, combine
from jaxrisk.estimation.averaging.frequency import frequency_of
from jaxrisk.estimation.averaging.mixture import severity_of
from jaxrisk.estimation.averaging.model_space import space_of
from jaxrisk.estimation.averaging.subset_fits import Fitter
from jaxrisk.estimation.averaging.weights import Scorer, fitted_factors, given_factors, unit_factors
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.estimation.severity.families import family_named
from jaxrisk.estimation.severity.window import calendar_of
from jaxrisk.model import Cell, Portfolio, as_portfolio
from jaxrisk.notices import collected
from jaxrisk.numerics.pytree import held_fixed
from jaxrisk.tables import find_column

_OF_FREQUENCY: dict[str, Any] = {
    "frequency": None,
    "date": None,
    "count_family": "poisson",
    "start": None,
    "end": None,
}


def through_average(internal: Any, external: Any, options: dict[str, Any]) -> Traced:
    """`options` are all the keywords of `average`."""
    # This checks the options and gives the doubts. Without a frequency it compiles no capital for a mixture.
    result = average(internal, external, **options | _OF_FREQUENCY)
    threshold, other = options["threshold"], options["external_threshold"]
    with collected():
        ours = Source(internal, "internal", options["amount"], threshold, "threshold")
        theirs = Source(external, "external", options["amount"], threshold if other is None else other, "")
    frequency, _ = frequency_of(ours, *(options[name] for name in _OF_FREQUENCY))
    with collected():
        found, factors = _posterior(ours, theirs, list(result.families), result.family, options)
        in_amount, reweighting = _derivatives(found, factors), Reweighting(found, factors)
        left_out = reweighting.changes(options["progress"])
    family, size = found.scorer.fitter.family, len(ours.thresholds)
    floor = float(min([*ours.thresholds, *theirs.thresholds]))

    def model_of(counts: Any, values: np.ndarray) -> Portfolio:
        return as_portfolio(Cell(counts, severity_of(family, list(values), floor, result.threshold)))

    model = model_of(frequency, estimate_of(found))
    severity: Any = model.cells["all"].severity
    paths = [parameter_path(("cells", "all", "severity"), severity, name) for name in family.parameters]
    counts = _counts(ours, len(theirs.thresholds), options)
    for name, changes in ({} if counts is None else counts.changes()).items():
        paths.append(f"cells.all.frequency.{name}")
        in_amount, left_out = np.column_stack([in_amount, 0 * changes]), np.column_stack([left_out, changes])

    def pulls(source: Source, part: slice) -> Pulls:
        def refit(loss: int) -> Portfolio | None:
            with collected():
                values = reweighting.refit(part.start + loss)
            law = frequency if counts is None else counts.without(part.start + loss).distribution
            return model_of(law, values) if np.isfinite(values).all() else None

        return Pulls(source.name, np.flatnonzero(source.kept), paths, in_amount[part], left_out[part], refit)

    both = [pulls(ours, slice(0, size)), pulls(theirs, slice(size, None))]
    return Traced(model, "sample" if found.chains else "enumerate", {"all": result.family}, both)


def _posterior(
    ours: Source, theirs: Source, names: list[str], leading: str, options: dict[str, Any]
) -> tuple[posterior.Posterior, Callable[[Losses], Any]]:
    """That of the leading family, as `average` found it, and the factors of losses outside a subset."""
    families = list(map(family_named, names))
    losses = combine(ours, theirs, families)
    space = space_of(
        theirs, *(options[name] for name in ("prior", "risk_type", "probability", "min_size", "max_size"))
    )
    plans = {f: posterior.plan(f, losses, space, options["method"], options["draws"]) for f in families}

    def factors(moving: Losses) -> Any:
        if options["weights"] == "likelihood":
            return unit_factors(moving)
        if options["background"] is not None:
            return given_factors(options["background"], moving)
        plain = Losses._make([*map(np.asarray, held_fixed(moving[:4])), moving.unit])
        return fitted_factors([Fitter(f, plain, hot=plan.hot) for f, plan in plans.items()], moving)

    family = family_named(leading)
    scorer = Scorer(Fitter(family, losses, hot=plans[family].hot), space, np.asarray(factors(losses)))
    found = posterior.explore(scorer, plans[family].draws, options["seed"], 1, lambda _: None)
    return found, factors


def _derivatives(found: posterior.Posterior, factors: Callable[[Losses], Any]) -> np.ndarray:
    """Of the averaged parameters in each amount, through every subset's fit and weight."""
    fitter = found.scorer.fitter

    def estimate(internal: Any, external: Any) -> Any:
        moving = fitter.losses._replace(internal=internal, external=external)
        scorer = Scorer(Fitter(fitter.family, moving, hot=False), found.scorer.space, factors(moving))
        return estimate_of(posterior.with_derivatives(found, scorer))

    values, pull_back = jax.vjp(estimate, *fitter.losses[:2])
    return np.array([np.concatenate(pull_back(axis)) for axis in np.eye(len(values))]).T / fitter.losses.unit


def _counts(ours: Source, external: int, options: dict[str, Any]) -> Counts | None:
    """None if the frequency was given, in which case no loss moves it."""
    if options["date"] is None or ours.frame is None:
        return None
    column = find_column(ours.frame, options["date"], "date")
    dates = calendar_of(ours.frame, column, "year", options["start"], options["end"])
    bins = np.where(ours.values >= ours.thresholds.max(), dates.bins, -1)[ours.kept]
    return Counts(options["count_family"], np.append(bins, np.full(external, -1)), dates.exposures)
