"""`average`: the paper's four steps, which are a family, a space of models, a prior and the estimate."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrisk.aggregation import check_levels
from jaxrisk.distributions import Frequency, Severity
from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.averaging import posterior, sampling, summary
from jaxrisk.estimation.averaging.comparison import compare
from jaxrisk.estimation.averaging.covariances import with_covariance, with_warned_models
from jaxrisk.estimation.averaging.data import LEDGER_OPTIONS, PooledLosses, Source, combine, ledgers
from jaxrisk.estimation.averaging.frequency import frequency_of
from jaxrisk.estimation.averaging.mixture import severity_of
from jaxrisk.estimation.averaging.model_space import ModelSpace, space_of, whole
from jaxrisk.estimation.averaging.posterior import METHODS, Posterior
from jaxrisk.estimation.averaging.result import Average, Run
from jaxrisk.estimation.averaging.subset_fits import Fitter
from jaxrisk.estimation.averaging.weights import WEIGHTS, Background, Scorer
from jaxrisk.estimation.severity.diagnostics import misfit_warnings
from jaxrisk.estimation.severity.families import Family, family_named
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.model import Cell
from jaxrisk.notices import Kind, issues_notices, notify
from jaxrisk.numerics.pytree import held_fixed, is_traced
from jaxrisk.tables import Inflation, Where

_FEWEST_DRAWS = 1024  # With fewer, the stretches of a chain are too short to show its error.
_TOO_MANY_SUBSETS = 2**32  # Hours of work.


@issues_notices
def average(
    internal: Any,
    external: Any,
    *,
    amount: str | None = None,
    family: str | Sequence[str] = "lognormal",
    weights: str = "relevance",
    prior: str | None = None,
    threshold: Any = None,
    external_threshold: Any = None,
    risk_type: Any = None,
    probability: Any = None,
    min_size: int = 0,
    max_size: int | None = None,
    background: Severity | None = None,
    frequency: Frequency | float | None = None,
    date: str | None = None,
    count_family: str = "poisson",
    start: Any = None,
    end: Any = None,
    level: float = 0.999,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    top: int = 10,
    progress: Callable[[float, int], None] | None = None,
    event: str | None = None,
    where: Where = None,
    inflation: Inflation = None,
    prices: int | None = None,
) -> Average:
    """Fit a severity to the internal losses with each subset of the external ones, and average the fits.

    `jax.grad` gives derivatives in the amounts and in `probability`. It cannot run under `jit` or `vmap`.

    Args:
        internal: A table, as a file or a data frame, or an array of amounts.
        external: Likewise.
        amount: The column of amounts in each table.
        family: A severity's name, or several to average over.
        weights: `relevance`, or the paper's `likelihood`, which depends on the currency unit.
        prior: `size`, `flat`, `hierarchical` or `inclusion`. By default `size`, unless `risk_type` or
            `probability` is given.
        threshold: Losses were recorded at or above it: a number, a column or an array.
        external_threshold: That of the external losses, if it differs; 0 for none.
        risk_type: For the hierarchical prior: a column of the external table, or a label for each loss.
        probability: For the inclusion prior: a column of the external table, a number or an array.
        min_size: The fewest external losses in a subset.
        max_size: The most.
        background: The severity that explains the external losses left out. By default it is fitted.
        frequency: Of internal losses above their threshold; a number is a Poisson mean.
        date: In place of `frequency`, the internal table's column to fit a yearly one to.
        count_family: With `date`: `poisson` or `negative_binomial`.
        start: With `date`: the first day, month or year of recording.
        end: The last.
        level: Of the quantiles and the capital.
        method: `enumerate`, `sample`, or `auto` to enumerate while that is quick.
        draws: The steps of all chains together, if subsets are sampled.
        seed: Of the chains.
        top: How many of the most probable subsets to list.
        progress: Called with the number of fits done and the number in all.
        event: As in `fit`. It holds for the external table too, if that has the column.
        where: Likewise.
        inflation: As in `fit`. Both tables then need the column `date`.
        prices: The year of the prices; by default that of the last internal loss.
    """
    families = _families(family, weights, background)
    if method not in METHODS:
        raise InputError(f"{method!r} is not a method. {suggest(method, METHODS)}", "method")
    if np.ndim(check_levels(level, "level")):
        raise InputError("must be one number, such as 0.999.", "level")
    draws = None if draws is None else whole(draws, _FEWEST_DRAWS, "draws")
    seed, top = whole(seed, 0, "seed"), whole(top, 1, "top")
    given = (amount, threshold, external_threshold, date, event, where, inflation, prices)
    internal, external, terms = ledgers(internal, external, dict(zip(LEDGER_OPTIONS, given, strict=True)))
    threshold, external_threshold = terms["threshold"], terms["external_threshold"]
    ours = Source(internal, "internal", amount, threshold, "threshold")
    if external_threshold is None:
        if np.ndim(threshold):
            raise InputError("is needed, since `threshold` is by row. Give 0 for none.", "external_threshold")
        theirs = Source(external, "external", amount, threshold, "threshold")
    else:
        theirs = Source(external, "external", amount, external_threshold, "external_threshold")
    losses = combine(ours, theirs, families)
    space = space_of(theirs, prior, risk_type, probability, min_size, max_size)
    if method == "enumerate" and space.count > _TOO_MANY_SUBSETS:
        raise InputError(
            "there are too many subsets to enumerate. Sample them, or limit their size.", "method"
        )
    counts, count_covariance, _ = frequency_of(ours, frequency, date, count_family, start, end)
    if weights == "likelihood":
        notify(
            Kind.FIT,
            "likelihood weights compare likelihoods of different numbers of losses, so every figure "
            "depends on the currency unit: the same losses in millions give another answer. "
            "Prefer relevance weights.",
        )
    outside = Background(weights, background, families)
    posteriors = _posteriors(losses, space, outside, method, draws, seed, top, progress)
    shares = summary.family_shares(posteriors)
    fields = summary.figures(posteriors, shares, theirs.kept, top)
    floor, above = float(min([*ours.thresholds, *theirs.thresholds])), float(ours.thresholds.max())
    if not is_traced((shares, counts)):
        fields["comparison"], fields["mixture"] = compare(
            posteriors, shares, fields["estimate"], counts, count_covariance, float(level), floor, above
        )
        _warn_of_misfit(family_named(fields["family"]), list(fields["estimate"].values()), floor, ours)
    if counts is not None:
        values = list(fields["estimate"].values())
        fields["model"] = Cell(counts, severity_of(family_named(fields["family"]), values, floor, above))
        if not is_traced((shares, counts, values)):
            fields["model"] = with_covariance(fields["model"], posteriors, shares, count_covariance)
    result = Average(
        weights=weights,
        prior=space.prior,
        internal_losses=len(ours.thresholds),
        external_losses=space.losses,
        threshold=above,
        level=float(level),
        **fields,
    )
    if not is_traced((losses, shares, counts)):
        result = result._replaced(_run=Run(ours, theirs, outside, posteriors[int(np.argmax(shares))]))
    return with_warned_models(result)


def _warn_of_misfit(family: Family, values: list[Any], floor: float, internal: Source) -> None:
    rows = np.flatnonzero(internal.kept)
    losses = Losses(internal.values[rows], internal.thresholds, np.zeros(len(rows), bool), rows)
    law = severity_of(family, values, floor, 0.0)
    remedy = f"Add another {as_typed('family')}, or raise {as_typed('threshold')}."
    for warning in misfit_warnings(law, losses, f"averaged {family.name}", remedy):
        notify(Kind.FIT, f"for the internal losses, {warning}")


def _families(names: Any, weights: str, background: Any) -> list[Family]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"must be a family's name or a list of them, but is {names!r:.60}.", "family")
    families = [family_named(name, "family") for name in dict.fromkeys(map(str, names))]
    if weights not in WEIGHTS:
        raise InputError(f"{weights!r} is not a kind of weights. {suggest(weights, WEIGHTS)}", "weights")
    if weights == "likelihood" and len(families) > 1:
        raise InputError(
            "must be relevance to average over families, which must explain the same losses.", "weights"
        )
    if weights == "likelihood" and background is not None:
        raise InputError("is for relevance weights only.", "background")
    return families


def _posteriors(
    losses: PooledLosses,
    space: ModelSpace,
    background: Background,
    method: str,
    draws: int | None,
    seed: int,
    top: int,
    progress: Callable[[float, int], None] | None,
) -> list[Posterior]:
    """The search runs on plain values; whatever is under a derivative then follows what it found."""
    families, plain, fixed = background.families, losses.without_derivatives(), space
    if is_traced(space.probabilities):
        fixed = dataclasses.replace(space, probabilities=np.asarray(held_fixed(space.probabilities)))
    plans = [posterior.planned_draws(family, plain, space, method, draws) for family in families]
    outside, done = background.log_factors(losses), 0

    def advance(fits: int) -> None:
        nonlocal done
        done += fits
        if progress is not None:
            progress(done, sum(sampling.planned_fits(plan) if plan else space.count for plan in plans))

    scorers = [Scorer(Fitter(family, plain), fixed, np.asarray(held_fixed(outside))) for family in families]
    found = [posterior.explore(*pair, seed, top, advance) for pair in zip(scorers, plans, strict=True)]
    if not is_traced((losses, space.probabilities, outside)):
        return found
    return [
        posterior.with_derivatives(part, Scorer(Fitter(family, losses), space, outside))
        for part, family in zip(found, families, strict=True)
    ]
