"""The check of a figure by simulation: how long to run it, and what it then says."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from jaxrisk.aggregation.checks import BoundExceeded, RandomStream, Scenarios, cases
from jaxrisk.errors import NumericalError, as_typed
from jaxrisk.model import Portfolio

# Periods, and the most losses to draw for them. With 10,000 periods only ten lie beyond the level 0.999,
# which confirms nothing, so a check works ten times as hard as `capital` before it comes down to that.
_LENGTHS = ((10**6, 1e8), (10**5, 1e9), (10**4, 1e9))
_PILOT = 1024
# An interval of 99.9% is this many times as wide as one of 95%.
_BY_CHANCE = 3.2905 / 1.96
# An interval that reaches farther than this from its figure would let a gross error pass.
_WIDEST_USEFUL = 0.25


def years_to_check(portfolio: Portfolio, given: Mapping[str, Any], do: Mapping[str, Any]) -> int:
    """The periods to simulate by default. A model with too many losses for the fewest is refused."""
    scenarios, causes = Scenarios(portfolio, given, do, RandomStream(0)), None
    while causes is None:
        with contextlib.suppress(BoundExceeded):
            causes = scenarios.draw(_PILOT)
    losses = sum(
        scenarios.stream.draw(case.node, case.values, len(case.periods)).sum(dtype=float) / _PILOT
        for cell in portfolio.cells.values()
        for case in cases(portfolio, cell.frequency, causes, _PILOT)
    )
    for years, most in _LENGTHS:
        if years * losses <= most:
            return years
    raise NumericalError(
        f"a period has about {losses:.1e} losses, too many to simulate by default. "
        f"To do it all the same, give the number of periods ({as_typed('years')})."
    )


def agreement(value: float, error: float, simulated: float, interval: tuple[float, float]) -> str:
    """How a figure with a relative `error` stands to a simulated one and its 95% interval.

    It is "agrees" inside the interval, "borderline" outside it but within what chance gives once in a
    thousand runs, and "disagrees" beyond. It is "inconclusive" if the interval is too wide to tell, or if
    the figure is infinite, which no sample can confirm.
    """
    if not math.isfinite(value) or not math.isfinite(simulated):
        return "inconclusive"
    slack = error * abs(value)
    below, above = simulated - interval[0], interval[1] - simulated
    if not -_BY_CHANCE * below - slack <= value - simulated <= _BY_CHANCE * above + slack:
        return "disagrees"
    if not -below - slack <= value - simulated <= above + slack:
        return "borderline"
    return "agrees" if max(below, above) <= _WIDEST_USEFUL * abs(simulated) else "inconclusive"
