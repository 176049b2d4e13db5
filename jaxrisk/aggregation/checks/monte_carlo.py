"""Monte Carlo: every cause, count and loss of every period is drawn from the portfolio itself."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxrisk import limits
from jaxrisk.aggregation.checks.cause_draws import BoundExceeded, Scenarios
from jaxrisk.aggregation.checks.claims import Claim, Claims
from jaxrisk.aggregation.checks.loss_draws import CHUNK, Case, Causes, RandomStream, cases
from jaxrisk.aggregation.checks.reordering import Reordering
from jaxrisk.aggregation.checks.sample_quantiles import SimulatedTotals
from jaxrisk.distributions import Gamma
from jaxrisk.errors import InputError, NumericalError, as_typed
from jaxrisk.model import Conditional, Portfolio
from jaxrisk.model.cover import covers_on
from jaxrisk.model.names import dotted

# Called with the periods done so far, which may be fractional, and the periods in all.
Progress = Callable[[float, int], None]

_MOST_DEFAULT_LOSSES = 1e8  # About ten seconds, for most families.


def simulate(
    portfolio: Portfolio,
    given: Mapping[str, Any],
    do: Mapping[str, Any],
    seed: int,
    years: int | None,
    progress: Progress | None = None,
) -> SimulatedTotals:
    """The totals of `years` periods; by default a million, or down to 10,000 if each has many losses."""
    stream = RandomStream(seed)
    scenarios = Scenarios(portfolio, given, do, stream)
    while True:
        try:
            return _run(scenarios, years or _default_years(scenarios), progress or (lambda done, of: None))
        except BoundExceeded:
            continue


def _default_years(scenarios: Scenarios) -> int:
    losses = sum(counts.mean() for _, counts in _counts(scenarios, scenarios.draw(1024), 1024))
    return next((years for years in (10**6, 10**5) if years * losses <= _MOST_DEFAULT_LOSSES), 10**4)


def _run(scenarios: Scenarios, years: int, progress: Progress) -> SimulatedTotals:
    sample, generator = SimulatedTotals(), scenarios.stream.generator
    reordering = Reordering(scenarios.portfolio, scenarios.fixed, generator)
    for done in range(0, years, CHUNK):
        size = min(CHUNK, years - done)
        causes = scenarios.draw(size)
        totals, work, joined = np.zeros(size), list(_counts(scenarios, causes, size)), {}
        losses, drawn = sum(counts.sum(dtype=float) for _, counts in work), 0
        if not done:
            _check_work(scenarios.portfolio, [counts for _, counts in work], years / size)
        claims = Claims(scenarios.portfolio, generator, size)
        for cell, (severities, counts) in zip(scenarios.portfolio.cells, work, strict=True):
            is_joined = cell in reordering.parents  # It is then settled by itself, before it is reordered.
            sums = np.zeros(size) if is_joined else totals
            own = Claims(scenarios.portfolio, generator, size) if is_joined else claims
            for case in severities:
                for more in _add_losses(scenarios.stream, case, counts[case.periods], sums, own.of(cell)):
                    drawn += more
                    progress(done + size * drawn / max(losses, 1), years)
            if is_joined:
                joined[cell] = own.settled(sums)
        totals = claims.settled(totals) + reordering.summed(joined, causes, size)
        if np.isnan(totals).any():
            raise NumericalError("a simulated total is not a number. Check the model with the method fft.")
        sample.add(totals)
        progress(done + size, years)
    return sample


def _check_work(portfolio: Portfolio, counts: list[np.ndarray], chunks: float) -> None:
    """Refuse a simulation that would take days, as soon as its counts show it. Gamma losses cost nothing."""
    losses = 0.0
    for (name, cell), own in zip(portfolio.cells.items(), counts, strict=True):
        entries = cell.severity.when.values() if isinstance(cell.severity, Conditional) else [cell.severity]
        if covers_on(portfolio.covers, name) or not any(isinstance(entry, Gamma) for entry in entries):
            losses += chunks * own.sum(dtype=float)
    if losses > limits.SIMULATED_LOSSES:
        raise InputError(
            f"the simulation would draw about {losses:.1g} losses, and the limit is "
            f"{limits.SIMULATED_LOSSES:.0g}. Simulate fewer years ({as_typed('years')}), "
            "or use the method fft."
        )


def _counts(scenarios: Scenarios, causes: Causes, size: int) -> Iterator[tuple[Iterator[Case], np.ndarray]]:
    """For each cell, the cases of its severity and its number of losses in each of these periods."""
    portfolio = scenarios.portfolio
    for name, cell in portfolio.cells.items():
        counts = np.zeros(size, int)
        for case in cases(portfolio, cell.frequency, causes, size):
            counts[case.periods] = scenarios.stream.draw(case.node, case.values, len(case.periods))
        if counts.max() > limits.COUNT:
            raise InputError(
                f"draws a count above the limit of {limits.COUNT:,}. Use the method fft.",
                dotted("cells", name, "frequency"),
            )
        yield cases(portfolio, cell.severity, causes, size), counts


def _add_losses(
    stream: RandomStream, case: Case, counts: np.ndarray, totals: np.ndarray, claim: Claim | None
) -> Iterator[int]:
    """Add the losses to their periods' totals, a chunk at a time even within a period; yield its size."""
    if (
        isinstance(case.node, Gamma) and claim is None
    ):  # Its single draws cost twenty times those of other families.
        totals[case.periods] += stream.gamma_sums(case.node, case.values, counts)
        yield int(counts.sum())
        return
    periods = np.flatnonzero(counts)
    ends = np.cumsum(counts[periods])
    starts, losses = ends - counts[periods], int(counts.sum())

    def pieces() -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for first in range(0, losses, CHUNK):
            size = min(CHUNK, losses - first)
            inside = slice(np.searchsorted(ends, first, "right"), np.searchsorted(starts, first + size))
            yield size, np.maximum(starts[inside] - first, 0), periods[inside]

    ahead, behind = itertools.tee(pieces())
    values = (
        {name: np.repeat(value[owners], np.diff(offsets, append=size)) for name, value in case.values.items()}
        for size, offsets, owners in ahead
    )
    for drawn, (size, offsets, owners) in zip(stream.chunks(case.node, values), behind, strict=True):
        totals[case.periods[owners]] += np.add.reduceat(drawn[:size], offsets)
        if claim is not None:
            claim(drawn[:size], offsets, case.periods[owners])
        yield size
