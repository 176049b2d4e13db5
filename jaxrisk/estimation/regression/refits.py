"""The checks that fit again: likelihood-ratio tests, and a backtest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.regression.data import RegressionData, separate
from jaxrisk.estimation.regression.estimate import estimate, is_convolved, solve
from jaxrisk.estimation.regression.families import EXTRAS
from jaxrisk.estimation.regression.limiting_law import limiting_log_likelihood
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.residuals import Parts, fitted_values, normal_scores, tails


class RatioTest(NamedTuple):
    """Twice the log-likelihood that is lost without some parameters. NaN if the smaller model has no fit."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_tests(
    data: RegressionData, parts: Parts, quick: bool = False, progress: Callable[[str], None] | None = None
) -> dict[str, dict[str, RatioTest]]:
    """The tests of each part, by what they leave out. If `quick`, a part that is dear to fit is absent."""
    from scipy.special import chdtrc

    tests: dict[str, dict[str, RatioTest]] = {}
    for problem in separate(data):
        if quick and is_convolved(problem):
            continue
        lost = np.isneginf(np.concatenate([parts[name].parameters for name in problem.sides]))
        first = 0
        for name in problem.sides:
            part, tests[name] = parts[name], {}
            for label, positions in _hypotheses(part, name):
                if progress is not None:
                    progress(f"Fitting the {name} without {label}")
                held = np.isin(np.arange(problem.size) - first, positions)
                statistic = _statistic(problem, lost, held, float(part.log_likelihood), label)
                p_value = float(chdtrc(len(positions), statistic))
                # On the edge of its range, half of the estimates under the hypothesis are exactly 0.
                if positions[0] >= len(part.coefficients) and statistic > 0:
                    p_value /= 2
                tests[name][label] = RatioTest(statistic, len(positions), p_value)
            first += len(part.parameter_names)
    return tests


def _hypotheses(part: RegressionPart, name: str) -> Iterator[tuple[str, list[int]]]:
    """Each term that no interaction contains, all terms at once, and what a count has beyond Poisson's."""
    terms, columns = part.design.parsed.terms, part.design.columns
    for position, term in enumerate(terms):
        own = [at for at, column in enumerate(columns) if column[1] == position]
        if term and 0 < len(own) < len(columns) and not any(set(term) < set(other) for other in terms):
            yield ":".join(term), own
    if () in terms and len(terms) > 2:
        yield "all terms", [at for at, column in enumerate(columns) if column[2]]
    for at, extra in enumerate(EXTRAS[part.family] if name == "frequency" else ()):
        yield extra, [len(columns) + at]


def _statistic(problem: RegressionData, lost: np.ndarray, held: np.ndarray, full: float, label: str) -> float:
    try:
        smaller = solve(problem, lost, held)[0].optimum
        limit = limiting_log_likelihood(problem, lost, held)
    except (InputError, NumericalError):  # With no intercept, the link may have no valid mean left.
        return np.nan
    gain, noise = 2 * (full - float(np.fmax(smaller.value, limit))), 1e-6 + 1e-11 * abs(full)
    if gain < -1e3 * noise:
        raise NumericalError(
            f"the fit is only a local maximum: without {label} the log-likelihood is {-gain / 2:.3g} higher. "
            "Use that smaller model."
        )
    return (gain if gain > noise else 0.0) if smaller.converged or limit > smaller.value else np.nan


def backtest(data: RegressionData, parts: Parts, periods: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The positions of the last rows, and what a fit to the rows before them expects there."""
    from scipy.special import ndtr

    used = np.flatnonzero(np.all([side.weights > 0 for side in data.sides.values()], axis=0))
    used = used[used < data.table_rows]
    if isinstance(periods, bool) or not isinstance(periods, int | np.integer) or not 0 < periods < len(used):
        raise InputError(f"must be a whole number from 1 to {len(used) - 1:,}, but is {periods}.", "backtest")
    rows = np.arange(len(data.exposure)) if data.owner is None else data.owner
    earlier = data.replace(weights=1.0 * (rows < used[-periods]))
    try:
        fields = estimate(earlier, {name: part.design for name, part in parts.items()})
    except (InputError, NumericalError) as error:
        raise type(error)(f"backtest: without the last {periods:,} rows, {error}") from None
    refitted, data = {name: fields[name] for name in parts}, data._replaced(terms=fields["data"].terms)
    columns = fitted_values(data, refitted)
    for name, (below, up_to, _, _) in tails(data, refitted).items():
        columns[f"{name}_level"] = (below + up_to) / 2
    if data.owner is not None and "severity" in parts:
        columns["total_level"] = ndtr(normal_scores(data, refitted, 0.5)["total"])
    return used[-periods:], {name: values[used[-periods:]] for name, values in columns.items()}
