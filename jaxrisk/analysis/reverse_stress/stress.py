"""The reverse stress test: the least change in the causes' probabilities that gives a capital figure."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk.aggregation import Density, atoms_of, check_level, check_rtol, exceedance, judge, total_of
from jaxrisk.aggregation.aggregate import aggregate_once
from jaxrisk.analysis.reverse_stress.attainable_range import ROUGH_RTOL, crossing, extreme
from jaxrisk.analysis.reverse_stress.divergence import Stressed, nearest_rows
from jaxrisk.analysis.reverse_stress.probability_rows import JointLaw, ProbabilityRows, marginals
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Model, Portfolio, as_portfolio, check_model
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.notices import collected, issues_notices, pass_on
from jaxrisk.numerics.constraints import REAL
from jaxrisk.numerics.pytree import Node, is_traced
from jaxrisk.tables.tabular import Tabular

_RANDOM_STARTS = 4  # The problem is not convex: different causes can give the same capital.
_MOST_REFINEMENTS = 3  # Each asks a tenth of the error of the last, and round-off allows no more.


class Stress(Node, Tabular):
    """A stressed `model`, its `value_at_risk`, and its Kullback-Leibler `divergence` from the original.

    `causes` is the overall probability of each state of each discrete cause, by name and by state.
    `probabilities` has the entries of the rows that were free to move, by path. `relative_error` is that
    of `value_at_risk`, which comes from aggregating the stressed model afresh.
    """

    level: float
    value_at_risk: float
    original_value_at_risk: float
    relative_error: float
    divergence: float
    causes: Mapping[str, Mapping[str, float]]
    original_causes: Mapping[str, Mapping[str, float]]
    probabilities: Mapping[str, float]
    original_probabilities: Mapping[str, float]
    model: Portfolio


@issues_notices
def stress(model: Model, capital: float, level: float = 0.999, *, rtol: float = 1e-6) -> Stress:
    """The probabilities of causes nearest to the model's at which the value at risk is `capital`.

    Nearness is the Kullback-Leibler divergence of the stressed joint law of the causes from the model's.
    A state of probability 0 stays impossible; continuous causes and linked rows are held fixed. The result
    is the best of several local searches. A `capital` out of reach is an `InputError` with the range.
    """
    portfolio, rtol = as_portfolio(model), check_rtol(rtol)
    if is_traced((portfolio, capital, level)):
        raise InputError("stress chooses its steps from plain numbers. Call it outside JAX transformations.")
    capital, level = float(REAL.check(capital, "capital")), check_level(level)
    check_model(portfolio)
    if portfolio.copula is not None:
        raise InputError(
            "a reverse stress test cannot be run under a copula. Remove it, or use calibrate to move chosen "
            "probabilities until the model has this figure.",
            "copula",
        )
    pass_on(fit_warnings(portfolio))
    rows = ProbabilityRows(portfolio)
    if not rows.keys:
        found = "only continuous causes, linked rows and certain states" if portfolio.causes else "no causes"
        raise InputError(
            f"the model has {found}, so there are no probabilities to stress. "
            "Add a discrete cause, or use sensitivity to see what its parameters do."
        )
    search = _Search(rows, level, rtol)
    before = after = search.total(rows.original)
    present = float(before.value_at_risk(level))
    best = Stressed(rows.original, 0.0, True)
    if abs(present - capital) > rtol * abs(capital):
        best, after = search.solve(present, capital)
    reached = float(after.value_at_risk(level))
    _check_reached(after, reached, capital, rtol)
    return Stress(
        level=level,
        value_at_risk=reached,
        original_value_at_risk=present,
        relative_error=float(after.relative_error(level)),
        divergence=best.divergence,
        causes=marginals(portfolio, _network(after)),
        original_causes=marginals(portfolio, _network(before)),
        probabilities=rows.by_path(best.matrix),
        original_probabilities=rows.by_path(rows.original),
        model=rows.model(best.matrix),
    )


class _Search:
    def __init__(self, rows: ProbabilityRows, level: float, rtol: float) -> None:
        self.rows, self.level, self.rtol = rows, level, rtol

    def total(self, matrix: np.ndarray) -> Density:
        return aggregate_once(self.rows.model(matrix), levels=[self.level], rtol=self.rtol)

    def figure(self, total: Density) -> float:
        with collected():  # Only the figures that are reported deserve a warning.
            return float(total.value_at_risk(self.level))

    def solve(self, present: float, capital: float) -> tuple[Stressed, Density]:
        """The value at risk is x where P(total > x) = 1 - level, so one grid serves a whole search."""
        rows, rising = self.rows, capital > present
        # Grids made for a model in which no state is rare serve whichever states the search favours.
        law = rows.law(_network(self.total((rows.original + rows.even) / 2)))
        corner = self.corner_past(law, present, capital)
        target = 1 - self.level
        if capital == 0 or atoms_of(law.network) is not None:
            target *= 1 + (self.rtol if rising else -self.rtol) / 4  # An atom must be entered, not touched.
        tail = exceedance(law.network, capital, rising, max(self.rtol, ROUGH_RTOL))
        first = crossing(rows, law, tail, corner, target)
        shaken = first * np.exp(1.5 * np.random.default_rng(0).normal(size=(_RANDOM_STARTS, *first.shape)))
        starts = [first, rows.original, *(shaken / shaken.sum(axis=-1, keepdims=True))]
        best = _best([nearest_rows(rows.original, start, law, tail, target) for start in starts])
        total = self.total(best.matrix)
        for refinement in range(_MOST_REFINEMENTS):
            if abs(self.figure(total) - capital) <= self.rtol * abs(capital):
                break
            law = rows.law(_network(total))
            tail = exceedance(law.network, capital, rising, self.rtol / 10**refinement)
            best = _best([nearest_rows(rows.original, best.matrix, law, tail, target)])
            total = self.total(best.matrix)
        return best, total

    def corner_past(self, law: JointLaw, present: float, capital: float) -> np.ndarray:
        def toward(goal: float) -> tuple[np.ndarray, float]:
            return extreme(self.rows, law, lambda rows: self.figure(self.total(rows)), present, goal)

        corner, reached = toward(capital)
        if not min(present, reached) <= capital <= max(present, reached):
            low, high = sorted([reached, toward(math.copysign(math.inf, present - capital))[1]])
            raise InputError(
                f"{capital:,.12g} is out of reach. The probabilities of the causes were found to take the "
                f"value at risk at {self.level} from {_amount(low)} to {_amount(high)}; it is now "
                f"{_amount(present)}. Ask for a figure in that range, or add a more extreme state.",
                "capital",
            )
        return corner


def _network(total: Density) -> Any:
    return total_of(total._source)


def _best(results: list[Stressed]) -> Stressed:
    settled = [result for result in results if result.converged]
    if not settled:
        raise NumericalError(
            "the search for the nearest probabilities did not converge. Likely causes: a capital at the very "
            "end of the range that can be reached, or a level very close to 1. Try one a little further in."
        )
    return min(settled, key=lambda result: result.divergence)


def _check_reached(total: Density, reached: float, capital: float, rtol: float) -> None:
    miss = abs(reached - capital) / max(abs(capital), abs(reached), 1e-300)
    if miss > rtol and total.mass(reached) > 0:
        raise InputError(
            f"the value at risk jumps past {capital:,.12g} to {reached:,.12g}, a total that has a "
            "probability of its own. Ask for that figure.",
            "capital",
        )
    remedy = f"The stressed model gives {_amount(reached)}. Its total may have a gap or a corner there."
    judge(miss, rtol, f"the capital {capital:,.12g}", remedy)


def _amount(value: float) -> str:
    return f"{float(f'{value:.6g}'):,.15g}"
