"""From a regression's data to its fitted parts: checks, a search, and a verdict on that."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation import sums
from jaxrisk.estimation.regression.data import RegressionData, separate
from jaxrisk.estimation.regression.design import Design
from jaxrisk.estimation.regression.edge import edge_fit
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.estimation.regression.identification import check_severity, lost_columns
from jaxrisk.estimation.regression.likelihood import active_weights, blocks
from jaxrisk.estimation.regression.limiting_law import limiting_log_likelihood
from jaxrisk.estimation.regression.maximum_likelihood import MAX_STEPS, Solution, search
from jaxrisk.estimation.regression.newton_fit import newton_fit
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.poisson import reweighted_fit
from jaxrisk.estimation.regression.residuals import deviance
from jaxrisk.estimation.regression.single_loss_fit import single_loss_fit
from jaxrisk.estimation.regression.starting_values import starting_values
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.kernels import entrywise
from jaxrisk.numerics.optimize import Status
from jaxrisk.numerics.programs import program

# A likelihood of totals alone can have a second peak, with more losses that are smaller.
_CROWDINGS = (1.0, 3.0)
# The numerical error of a log-likelihood that earns a warning, and the one that leaves no answer.
_WARNING_ERROR, _LARGEST_ERROR = 1e-3, 0.1
_FAILURES = {
    Status.OUT_OF_STEPS: "ran out of steps",
    Status.STALLED: "stalled",
    Status.NOT_FINITE: "met a likelihood that is not finite",
    Status.NOT_A_MINIMUM: "ended where the likelihood is flat, so some parameter has no finite estimate",
}


def estimate(
    data: RegressionData, designs: Mapping[str, Design], optimizer: Any = None, max_steps: int = MAX_STEPS
) -> dict[str, Any]:
    """The fields of a `Regression` that come from the search."""
    problems = separate(data)
    lost = [_identify(problem, designs) for problem in problems]
    fields: dict[str, Any] = {"data": data}
    for problem, gone in zip(problems, lost, strict=True):
        solution, problem = solve(problem, gone, np.zeros_like(gone), optimizer, max_steps)
        _check_limit(problem, gone, solution, optimizer is None and max_steps >= MAX_STEPS)
        if not solution.optimum.converged:
            raise NumericalError(_failure(problem, solution, optimizer))
        parts = _parts(problem, designs, solution)
        _check_accuracy(problem, parts)
        fields |= parts
        if len(parts) == 2:
            split = len(parts["frequency"].parameter_names)
            fields |= {"cross_covariance": solution.covariance[:split, split:], "data": problem}
    return fields


def solve(
    problem: RegressionData,
    lost: np.ndarray,
    held: np.ndarray,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
) -> tuple[Solution, RegressionData]:
    """The best optimum with the `held` parameters at 0, and the problem with the terms that it took."""
    if problem.has_single_losses:
        return single_loss_fit(problem, held, optimizer, max_steps), problem
    if optimizer is None and (quick := reweighted_fit(problem, lost, held)) is not None:
        return quick, problem
    compound = problem.likelihood == "compound"
    starts = [starting_values(problem, held | lost, k) for k in (_CROWDINGS if compound else (1.0,))]
    starts = [np.where(lost & ~held, -np.inf, start) for start in starts]

    def climb(problem: RegressionData, start: np.ndarray) -> Solution:
        if optimizer is None and not compound and (quick := newton_fit(problem, start, held, max_steps)):
            return quick
        linear = problem.severity is None and problem.frequency.link == "identity"
        if optimizer is None and linear and (on_edge := edge_fit(problem, start, held, max_steps)):
            return on_edge
        # A lognormal sum is dear, but its Hessian is free, so Newton's method is tried alone first.
        if optimizer is None and compound and is_convolved(problem):
            solution = search(problem, start, held, None, 0)
            if solution.optimum.converged:
                return solution
        return search(problem, start, held, optimizer, max_steps)

    def best(problem: RegressionData) -> Solution:
        found = jax.device_get([climb(problem, start) for start in starts])
        # A failed search that climbed higher shows that a converged one is not the maximum.
        return max(
            found, key=lambda s: np.nan_to_num(s.optimum.value, nan=-np.inf) + 1e-4 * s.optimum.converged
        )

    if not compound:
        return best(problem), problem
    terms = problem.terms or 2 * _terms(problem, starts[-1])
    for _ in range(3):  # The likelihood is NaN where it needs more terms, which walls a search in.
        problem = problem._replaced(terms=terms, positives=int(np.count_nonzero(problem.total)))
        solution = best(problem)
        if solution.optimum.converged:
            break
        terms *= 2
    return solution, problem


def _identify(problem: RegressionData, designs: Mapping[str, Design]) -> np.ndarray:
    """Which parameters are minus infinity."""
    lost = np.zeros(problem.size, bool)
    losses = (problem.total if problem.count is None else problem.count) > 0
    for name, side in problem.sides.items():
        used = active_weights(problem, name) > 0
        try:
            if not losses[used].any():
                raise InputError("no row has a loss, so there is nothing to fit.")
            if name == "frequency":
                rows = side.rows if used.all() else side.rows[used]  # A copy would double the memory.
                lost[: rows.shape[1]] = lost_columns(designs[name], side.link, rows, losses[used])
            else:
                count = 1 if problem.count is None else problem.count[used]
                check_severity(designs[name], side.rows[used], problem.total[used] / count)
        except InputError as error:
            raise error.under(name) from None
    return lost


def _bare_parts(
    problem: RegressionData, designs: Mapping[str, Any], parameters: np.ndarray
) -> dict[str, Any]:
    layout = blocks(problem)
    return {
        name: RegressionPart(
            designs.get(name),  # type: ignore[arg-type]
            side.family,
            side.link,
            parameters[layout[name, "mean"].span],
            **{extra: parameters[layout[name, extra].span.start] for extra in EXTRAS[side.family]},
        )
        for name, side in problem.sides.items()
    }


def _parts(problem: RegressionData, designs: Mapping[str, Design], solution: Solution) -> dict[str, Any]:
    parts, first = _bare_parts(problem, designs, solution.optimum.position), 0
    for name, part in parts.items():
        span = slice(first, first := first + len(part.parameter_names))
        counted = "frequency" if problem.likelihood == "compound" else name
        parts[name] = part._replaced(
            covariance=solution.covariance[span, span],
            robust_covariance=solution.robust_covariance[span, span],
            log_likelihood=np.float64(solution.optimum.value),
            deviance=deviance(problem, name, part),
            observations=int(np.count_nonzero(active_weights(problem, counted))),
            steps=int(solution.optimum.steps),
        )
    return parts


@program(work="light")
def _laws(problem: RegressionData, parts: Mapping[str, RegressionPart]) -> list[Any]:
    return [parts[name].distribution(side.rows, problem.exposure) for name, side in problem.sides.items()]


def _rows_with_losses(problem: RegressionData, parts: Mapping[str, Any]) -> tuple[RegressionData, list[Any]]:
    kept = active_weights(problem, "severity") > 0
    problem = jax.tree.map(lambda leaf: leaf[kept], problem)
    return problem, _laws(problem, {name: part._replaced(design=None) for name, part in parts.items()})


def _terms(problem: RegressionData, parameters: np.ndarray) -> int:
    problem, (counts, losses) = _rows_with_losses(problem, _bare_parts(problem, {}, parameters))
    return sums.compound_terms(problem.total, counts, losses)


def is_convolved(problem: RegressionData) -> bool:
    """Whether the totals are sums of lognormal losses, whose likelihood is dear."""
    lognormal = problem.severity is not None and problem.severity.family == "lognormal"
    return lognormal and problem.likelihood != "offset" and not problem.has_single_losses


@program(3, work="light")
def _compound_error(total: Any, counts: Any, losses: Any, terms: int) -> Any:
    return sums.compound_error(total, counts, losses, terms)


def _sum_error(_: Any, rows: tuple[Any, ...]) -> Any:
    return sums.lognormal_sum_error(*rows)


def _check_accuracy(problem: RegressionData, parts: Mapping[str, RegressionPart]) -> None:
    """A sum of lognormal losses has no closed form, so its density has an error."""
    if not is_convolved(problem):
        return
    problem, (*counts, losses) = _rows_with_losses(problem, parts)
    if counts:
        errors = _compound_error(problem.total, counts[0], losses, problem.terms)
    else:
        errors = entrywise(_sum_error, (), (), (problem.total, problem.count, losses.mu, losses.sigma))
    error = float(np.sum(np.asarray(errors)))
    message = f"the log-likelihood of these lognormal sums is good only to {error:.1e}."
    if not error <= _LARGEST_ERROR:
        raise NumericalError(f"{message} Try another family.")
    if error > _WARNING_ERROR:
        notify(Kind.PREDICTION, message)


def _check_limit(problem: RegressionData, lost: np.ndarray, solution: Solution, thorough: bool) -> None:
    """Totals alone have no estimate if the limit of ever more losses is above all that the search found."""
    found = solution.optimum
    if not (found.converged or thorough):
        return
    limit = limiting_log_likelihood(problem, lost, np.zeros_like(lost))
    if limit > found.value + 1e-6:
        family = problem.severity.family.replace("_g", " G")
        raise NumericalError(
            "these totals give no finite estimate of the number of losses. The log-likelihood rises towards "
            f"{limit:,.3f} as the losses become ever more and ever smaller, and each total that is not 0 "
            f"becomes one {family} draw. Give the counts on the left of the frequency's ~, or use periods "
            "so short that many totals are 0 for lack of a loss, or fit the positive totals with a severity "
            "formula alone."
        )


def _failure(problem: RegressionData, solution: Solution, optimizer: Any) -> str:
    status, steps = Status(int(solution.optimum.status)), int(solution.optimum.steps)
    remedies = ["the default optimizer, or a larger max_steps"] if optimizer is not None else []
    if any(side.link != "log" for side in problem.sides.values()):
        remedies.append("the log link, since under another the best mean may be 0 or less")
    if problem.likelihood == "compound":
        remedies.append("recording the counts, since totals with few zeros say little about them")
    if problem.frequency is not None and EXTRAS[problem.frequency.family]:
        remedies.append("a simpler count family")
    remedies.append("fewer terms, in case they fit some rows perfectly")
    return (
        f"the fit of the {' and the '.join(problem.sides)} did not converge: after {steps:,} steps "
        f"the search {_FAILURES[status]}. Try {'; or '.join(remedies)}."
    )
