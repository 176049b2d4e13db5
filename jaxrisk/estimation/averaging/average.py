"""`average`: the paper's four steps, which are a family, a space of models, a prior and the estimate."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.aggregation import check_levels
from jaxrisk.distributions import Frequency, Severity
from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.averaging import posterior, sampling, summary
from jaxrisk.estimation.averaging.by_cell import average_by_cell, cell_names
from jaxrisk.estimation.averaging.comparison import compare
from jaxrisk.estimation.averaging.covariances import with_covariance, with_warned_models
from jaxrisk.estimation.averaging.data import LEDGER_OPTIONS, PooledLosses, Source, combine, is_table, ledgers
from jaxrisk.estimation.averaging.frequency import frequency_of, warn_of_narrowing
from jaxrisk.estimation.averaging.mixture import severity_of
from jaxrisk.estimation.averaging.model_space import ModelSpace, space_of, whole
from jaxrisk.estimation.averaging.posterior import METHODS, Posterior
from jaxrisk.estimation.averaging.result import Average, CellAverages, Run
from jaxrisk.estimation.averaging.subset_fits import Fitter
from jaxrisk.estimation.averaging.weights import WEIGHTS, Background, Scorer
from jaxrisk.estimation.severity.diagnostics import misfit_warnings
from jaxrisk.estimation.severity.families import Family, family_named
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.model import Cell, Model
from jaxrisk.model.merging import added_into, check_into
from jaxrisk.notices import Kind, collected, issues_notices, notify
from jaxrisk.numerics.pytree import held_fixed, is_traced
from jaxrisk.tables import Inflation, Where, read_table

_FEWEST_DRAWS = 1024  # With fewer, the stretches of a chain are too short to show its error.
_TOO_MANY_SUBSETS = 2**32  # Hours of work.


class _Search(NamedTuple):
    """The checked options that say which models there are, and how they are weighed and visited."""

    families: list[Family]
    weights: str
    background: Severity | None
    prior: str | None
    min_size: int
    max_size: int | None
    method: str
    draws: int | None
    seed: int
    top: int
    progress: Callable[[float, int], None] | None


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
    cell: str | None = None,
    into: Model | None = None,
) -> Any:
    """Fit a severity to the internal losses with each subset of the external ones, and average the fits.

    The result is an `Average`, or with `cell` a `CellAverages`, which holds one for each cell.

    `jax.grad` gives derivatives in the amounts and in `probability`. It cannot run under `jit` or `vmap`.

    Args:
        internal: A table, as a file or a data frame, or an array of amounts.
        external: The external losses, in any of those forms.
        amount: The column of amounts in each table.
        family: A severity's name, or several to average over.
        weights: `relevance`, or the paper's `likelihood`, which depends on the currency unit.
        prior: `size`, `flat`, `hierarchical` or `inclusion`. By default `size`, unless `risk_type` or
            `probability` is given.
        threshold: Losses were recorded at or above it: a number, a column or an array.
        external_threshold: The threshold of the external losses, if it differs, or 0 for none.
        risk_type: For the hierarchical prior: a column of the external table, or a label for each loss.
        probability: For the inclusion prior: a column of the external table, a number or an array.
        min_size: The fewest external losses in a subset.
        max_size: The most external losses in a subset.
        background: The severity that explains the external losses left out. By default it is fitted.
        frequency: The count of internal losses above their threshold. A number is a Poisson mean.
        date: In place of `frequency`, the internal table's column to fit a yearly one to.
        count_family: With `date`: `poisson` or `negative_binomial`.
        start: With `date`: the first day, month or year of recording.
        end: The last day, month or year of recording.
        level: The level of the quantiles and the capital.
        method: `enumerate`, `sample`, or `auto` to enumerate while that is quick.
        draws: The steps of all chains together, if subsets are sampled.
        seed: The random seed of the chains.
        top: How many of the most probable subsets to list.
        progress: Called with the number of fits done and the number in all.
        event: As in `fit`. It holds for the external table too, if that has the column.
        where: As in `fit`, and for the external table too.
        inflation: As in `fit`. Both tables then need the column `date`.
        prices: The year of the prices; by default that of the last internal loss.
        cell: The column that names each loss's cell. Each cell is averaged apart, over its own external
            losses if that table has the column too, and otherwise over all of them.
        into: A model to add the new cells to. The result's `model` and `mixture` then hold both.
    """
    families = _families(family, weights, background)
    if method not in METHODS:
        raise InputError(f"{method!r} is not a method. {suggest(method, METHODS)}", "method")
    if np.ndim(check_levels(level, "level")):
        raise InputError("must be one number, such as 0.999.", "level")
    draws = None if draws is None else whole(draws, _FEWEST_DRAWS, "draws")
    seed, top = whole(seed, 0, "seed"), whole(top, 1, "top")
    given = (amount, threshold, external_threshold, date, event, where, inflation, prices)
    table = read_table(internal) if is_table(internal) else internal
    internal, external, terms = ledgers(table, external, dict(zip(LEDGER_OPTIONS, given, strict=True)), cell)
    if where and date is not None and amount is not None and (start is None or end is None):
        warn_of_narrowing(table, internal, date, start, end)
    names = ["all"] if cell is None else cell_names(internal, external, cell, amount)
    check_into(into, names, "year", date is not None or frequency is not None)
    search = _Search(
        families, weights, background, prior, min_size, max_size, method, draws, seed, top, progress
    )
    options: dict[str, Any] = terms | {
        "amount": amount,
        "risk_type": risk_type,
        "probability": probability,
        "level": level,
    }
    options |= {
        "frequency": frequency,
        "date": date,
        "count_family": count_family,
        "start": start,
        "end": end,
    }
    if cell is None:
        result = _average(search, internal, external, **options)
        return result._replaced(**_added(into, result))
    several = average_by_cell(functools.partial(_average, search), internal, external, cell, options)
    return dataclasses.replace(several, **_added(into, several))


def _added(into: Model | None, result: Average | CellAverages) -> dict[str, Any]:
    """A model can take only one mixture over models, so there is none for a second."""
    if into is None or result.model is None:
        return {}
    mixture = None
    with contextlib.suppress(InputError), collected():
        mixture = result.mixture and added_into(into, result.mixture)
    return {"model": added_into(into, result.model), "mixture": mixture}


def _average(
    search: _Search,
    internal: Any,
    external: Any,
    *,
    amount: str | None,
    threshold: Any,
    external_threshold: Any,
    risk_type: Any,
    probability: Any,
    level: float,
    frequency: Any,
    date: str | None,
    count_family: str,
    start: Any,
    end: Any,
) -> Average:
    families = search.families
    ours = Source(internal, "internal", amount, threshold, "threshold")
    if external_threshold is None:
        if np.ndim(threshold):
            raise InputError("is needed, since `threshold` is by row. Give 0 for none.", "external_threshold")
        theirs = Source(external, "external", amount, threshold, "threshold")
    else:
        theirs = Source(external, "external", amount, external_threshold, "external_threshold")
    losses = combine(ours, theirs, families)
    space = space_of(theirs, search.prior, risk_type, probability, search.min_size, search.max_size)
    if search.method == "enumerate" and space.count > _TOO_MANY_SUBSETS:
        raise InputError(
            "there are too many subsets to enumerate. Sample them, or limit their size.", "method"
        )
    counts, count_covariance, dates = frequency_of(ours, frequency, date, count_family, start, end)
    if search.weights == "likelihood":
        notify(
            Kind.FIT,
            "likelihood weights compare likelihoods of different numbers of losses, so every figure "
            "depends on the currency unit: the same losses in millions give another answer. "
            "Prefer relevance weights.",
        )
    outside = Background(search.weights, search.background, families)
    posteriors = _posteriors(losses, space, outside, search)
    shares = summary.family_shares(posteriors)
    fields = summary.figures(posteriors, shares, theirs.kept, search.top)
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
        weights=search.weights,
        prior=space.prior,
        internal_losses=len(ours.thresholds),
        external_losses=space.losses,
        threshold=above,
        level=float(level),
        **fields,
    )
    if not is_traced((losses, shares, counts)):
        best = posteriors[int(np.argmax(shares))]
        result = result._replaced(_run=Run(ours, theirs, outside, best, counts, dates and dates.window))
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
    if any(family.name == "g_and_h" for family in families):
        raise InputError(
            "cannot be g_and_h, which only `fit` offers. The burr has a heavy tail too.", "family"
        )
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
    losses: PooledLosses, space: ModelSpace, background: Background, search: _Search
) -> list[Posterior]:
    """The search runs on plain values; whatever is under a derivative then follows what it found."""
    families, plain, fixed = background.families, losses.without_derivatives(), space
    if is_traced(space.probabilities):
        fixed = dataclasses.replace(space, probabilities=np.asarray(held_fixed(space.probabilities)))
    plans = [
        posterior.planned_draws(family, plain, space, search.method, search.draws) for family in families
    ]
    outside, done = background.log_factors(losses), 0

    def advance(fits: int) -> None:
        nonlocal done
        done += fits
        if search.progress is not None:
            search.progress(done, sum(sampling.planned_fits(plan) if plan else space.count for plan in plans))

    scorers = [Scorer(Fitter(family, plain), fixed, np.asarray(held_fixed(outside))) for family in families]
    found = [
        posterior.explore(*pair, search.seed, search.top, advance)
        for pair in zip(scorers, plans, strict=True)
    ]
    if not is_traced((losses, space.probabilities, outside)):
        return found
    return [
        posterior.with_derivatives(part, Scorer(Fitter(family, losses), space, outside))
        for part, family in zip(found, families, strict=True)
    ]
