"""Confidence intervals added to capital figures, with all that a reader must know about them."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk import limits
from jaxrisk.analysis.results import Capital, ConfidenceInterval, Uncertainty
from jaxrisk.analysis.uncertainty import bootstrap, delta
from jaxrisk.analysis.uncertainty.infinite_mean import chances_of_no_mean
from jaxrisk.analysis.uncertainty.left_out import cells_left_out, left_out_note, shares_left_out
from jaxrisk.analysis.uncertainty.problem import MEASURES, IntervalProblem
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError, NumericalError, as_typed, suggest
from jaxrisk.model import Portfolio, check_states, parameters
from jaxrisk.model.covariance import edited
from jaxrisk.notices import Kind, collected
from jaxrisk.numerics.constraints import REAL

INTERVALS = ("delta", "bootstrap", "none")
_REPLICATES = 999  # With this many, the ends of the usual intervals fall on whole ranks.
# Intervals whose ends are further apart than this ratio fell short in experiments/coverage.py.
_WIDE = 10.0

Intervals = dict[tuple[int, int], ConfidenceInterval]


class Request(NamedTuple):
    """The checked options of `capital` that ask for intervals."""

    method: str
    confidence: float
    replicates: int
    seed: int


def check_confidence(confidence: Any) -> float:
    """The confidence of an interval, which is 0.95 if None is given."""
    confidence = 0.95 if confidence is None else float(REAL.check(confidence, "confidence"))
    if not 0 < confidence < 1:
        hint = f" Did you mean {confidence / 100:.12g}?" if 1 < confidence < 100 else ""
        raise InputError(f"must be between 0 and 1, but is {confidence:.12g}.{hint}", "confidence")
    return confidence


def is_wide(interval: ConfidenceInterval) -> bool:
    """Whether the ends are so far apart that the delta method tends to fall short."""
    return 0 < _WIDE * interval.lower < interval.upper < math.inf


def check_request(
    portfolio: Portfolio, interval: Any, confidence: Any, replicates: Any, seed: Any, obstacle: str | None
) -> Request | None:
    """What is asked for; None if that is no interval. `obstacle` says why this call can give none."""
    if interval is not None and (not isinstance(interval, str) or interval not in INTERVALS):
        raise InputError(f"there is no interval {interval!r:.60}. {suggest(interval, INTERVALS)}", "interval")
    if replicates is not None and interval != "bootstrap":
        raise InputError(
            f"is for a bootstrap. Ask for one with {as_typed('interval', 'bootstrap')}.", "replicates"
        )
    named = confidence is not None
    confidence = check_confidence(confidence)
    if interval == "none":
        return None
    if obstacle is None and portfolio.covariance is None:
        obstacle = (
            "needs the covariance of the model's estimates, and it has none. Use a model from fit, average "
            "or regress, or give it a [[covariance]] table."
        )
    if obstacle is not None:
        if interval is None and not named:
            return None
        raise InputError(obstacle, "confidence" if interval is None else "interval")
    if interval is not None and (reason := _stale(portfolio)):
        raise InputError(reason, "covariance")
    if interval != "bootstrap":
        return Request("delta", confidence, 0, 0)
    fewest = math.ceil(2 / (1 - confidence) - 1 - 1e-9)
    count = max(_REPLICATES, fewest) if replicates is None else whole_number(replicates, "replicates")
    if not fewest <= count <= limits.REPLICATES:
        raise InputError(
            f"must be from {fewest:,} to {limits.REPLICATES:,} at this confidence, but is {count:,}.",
            "replicates",
        )
    return Request(interval, confidence, count, 0 if seed is None else whole_number(seed, "seed"))


def with_confidence(
    result: Capital,
    portfolio: Portfolio,
    request: Request,
    *,
    given: Any,
    do: Any,
    rtol: float,
    progress: Callable[[float, int], None] | None,
) -> Capital:
    """The figures with their intervals. If these cannot be found, the figures still stand."""
    covariance = portfolio.covariance
    assert covariance is not None
    given, do = check_states(portfolio, given, "given"), check_states(portfolio, do, "do")
    levels = tuple(figures.level for figures in result.levels)
    problem = IntervalProblem(portfolio, covariance, levels, given, do, rtol, request.confidence)
    estimated = tuple(np.array(covariance.paths)[covariance.standard_errors > 0].tolist())
    varied = {*estimated, *problem.rivals()[0]}
    fixed = tuple(path for path in parameters(portfolio) if path not in varied)
    about = Uncertainty(request.method, request.confidence, estimated, fixed, ())
    if reason := _stale(portfolio):
        notes = [f"There is no confidence interval, since the covariance {reason}"]
        return dataclasses.replace(result, uncertainty=about._replaced(method="none", notes=tuple(notes)))
    found, notes = _by_delta(problem, result)
    if request.method == "bootstrap":
        run = bootstrap.replicate(problem, request.replicates, request.seed, progress)
        found, failed = _by_bootstrap(problem, result, run, found), _failed(run)
        notes = list(_bootstrap_notes(run))
        about = about._replaced(
            replicates=request.replicates,
            seed=request.seed,
            refitted=run.refitted,
            drawn=run.drawn,
            unconverged=run.unconverged,
            failed=failed,
        )
    if cells := cells_left_out(portfolio, varied):
        about = about._replaced(cells_left_out=cells)
        shares = [shares_left_out(problem, figures, cells) for figures in result.levels]
        found = {(row, at): one._replaced(share_left_out=shares[row][at]) for (row, at), one in found.items()}
        notes.insert(0, left_out_note(cells, levels[0], shares[0]))
    if problem.between is not None:
        notes.append(
            f"The figures mix the rival models of the cause {problem.between!r}. An interval is for the "
            "figure of the one that is true, and holds the variance both within and between them."
        )
    figures = tuple(
        whole._replaced(**{f"{name}_confidence": found.get((row, at)) for at, name in enumerate(MEASURES)})
        for row, whole in enumerate(result.levels)
    )
    notes += [
        "Warning of the fit: " * (kind is Kind.FIT) + text for kind, text in covariance._estimation.caveats
    ]
    about = about._replaced(notes=tuple(notes))
    return dataclasses.replace(result, levels=figures, uncertainty=about)


def _stale(portfolio: Portfolio) -> str | None:
    assert portfolio.covariance is not None
    paths = edited(portfolio.covariance, parameters(portfolio))
    if not paths:
        return None
    return (
        f"belongs to other values of {_some(paths)}. Fit again; or, in the [[covariance]] table, give the "
        "new value under `estimates`, with its standard error (0 to take it as exact)."
    )


def _by_delta(problem: IntervalProblem, result: Capital) -> tuple[Intervals, list[str]]:
    try:
        with collected():  # The figures themselves have been warned of.
            linear = delta.linearise(problem)
    except NumericalError as error:
        return {}, [f"The delta method gives no interval. {error}"]
    chances = dict(chances_of_no_mean(problem, linear))
    # Rival models exclude each other, so their chances add up.
    certain = linear.weights @ np.isinf(linear.values[:, 0, 1])
    total = certain + sum(chances.values()) if problem.between else max(chances.values(), default=0)
    unbounded = total > (1 - problem.confidence) / 2
    found, notes = {}, []
    for row, at in np.ndindex(len(result.levels), len(MEASURES)):
        one = delta.interval(problem, linear, row, at)
        if isinstance(one, str):
            notes.append(
                f"The {_name(problem.levels, row, at)} has no interval by the delta method: {one}. "
                f"A bootstrap ({as_typed('interval', 'bootstrap')}) needs no derivative."
            )
            continue
        if linear.values[:, row, at].min() <= 0:
            notes.append(f"The interval of the {_name(problem.levels, row, at)} is not on the log scale.")
        found[row, at] = one._replaced(upper=math.inf) if unbounded and at else one
    if any(one.upper == math.inf for (_, at), one in found.items() if at):
        heavy = sorted(chances, key=lambda path: -chances[path])
        heavy = [path for path in heavy if chances[path] > (1 - problem.confidence) / 2] or heavy[:1]
        where = f"the tail of {_some(heavy)}" if heavy else "the tail of a rival model"
        notes.append(f"Expected shortfall has no upper end: {where} may be too heavy to have a mean.")
    if any(map(is_wide, found.values())):
        notes.append(
            f"A delta interval this wide tends to end too low. "
            f"Check it with {as_typed('interval', 'bootstrap')}."
        )
    return found, notes


def _by_bootstrap(
    problem: IntervalProblem, result: Capital, run: bootstrap.Replicates, linear: Intervals
) -> Intervals:
    found = {}
    for row, at in np.ndindex(len(result.levels), len(MEASURES)):
        # Only refits show the bias of an estimator.
        estimate = getattr(result.levels[row], MEASURES[at]) if run.refitted and not problem.between else None
        ends = bootstrap.percentile_interval(run.figures[:, row, at], estimate, problem.confidence)
        first = linear.get((row, at))
        rest = (math.nan, OrderedDict()) if first is None else (first.standard_error, first.shares)
        found[row, at] = ConfidenceInterval(*ends, *rest)
    return found


def _failed(run: bootstrap.Replicates) -> int:
    return int(np.isnan(run.figures).any(axis=(1, 2)).sum())


def _bootstrap_notes(run: bootstrap.Replicates) -> Iterator[str]:
    count = len(run.figures)
    if run.drawn:
        yield (
            f"No losses were simulated for {_some(run.drawn)}: they cannot be fitted again from the model. "
            "They were drawn from their normal law, on the log or logit scale if bounded."
        )
    if run.unconverged:
        yield (
            f"In {run.unconverged:,} of {count:,} replicates a refit found no finite optimum, as when a "
            "family runs toward its limit. They are kept, with the estimates at which the search stopped."
        )
    if failed := _failed(run):
        yield (
            f"{failed:,} of {count:,} replicates gave no figure: a parameter left its range, or the grid "
            "did not serve. Each counts as beyond both ends of an interval, which widens it."
        )
    if infinite := int(np.isinf(run.figures).any(axis=(1, 2)).sum()):
        yield f"In {infinite:,} of {count:,} replicates a tail has no mean: expected shortfall is infinite."


def _name(levels: Sequence[float], row: int, at: int) -> str:
    return f"{MEASURES[at].replace('_', ' ')} at {levels[row]}"


def _some(paths: Sequence[str]) -> str:
    return ", ".join(paths[:3]) + (f" and {len(paths) - 3:,} more" if len(paths) > 3 else "")
