"""The capital figures by the methods that check the transform."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk import limits
from jaxrisk.aggregation import NeedsSimulation, aggregate_covers, check_scenario, judge, moment
from jaxrisk.aggregation.aggregate import prepare, settled_network
from jaxrisk.aggregation.checks import (
    CONFIDENCE,
    Bfe,
    Panjer,
    Progress,
    SampleFigures,
    lattice_figures,
    simulate,
)
from jaxrisk.analysis.results import Capital, LevelFigures, Simulation
from jaxrisk.distributions import GammaMixture
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError, as_typed
from jaxrisk.model import (
    Conditional,
    Portfolio,
    check_model,
    has_open_tail,
    linked_causes,
    on_basis,
    only_cells,
)
from jaxrisk.model.names import dotted
from jaxrisk.model.walk import nodes
from jaxrisk.notices import Kind, notify

States = Mapping[str, Any] | None

_MOMENT_RTOL = 1e-6  # Beside a simulation, which has no tolerance of its own.

# The lattice methods compile each component of a mixture by itself.
_MOST_GAMMAS = 100


def on_lattices(
    portfolio: Portfolio, levels: Sequence[float], given: States, do: States, rtol: float, method: str
) -> Capital:
    """The figures by "bfe" or "panjer"."""
    if portfolio.copula is not None:
        raise InputError(f"{method} cannot apply a copula. Use fft or monte-carlo.", "method")
    source, _ = prepare(portfolio, given, do)
    for name in aggregate_covers(portfolio):
        raise InputError(
            f"{method} cannot apply the aggregate terms of {name!r}. Use fft or monte-carlo.", "method"
        )
    for keys, node in nodes(portfolio):
        if isinstance(node, GammaMixture) and len(node.weights) > _MOST_GAMMAS:
            raise InputError(
                f"{method} can take a gamma_mixture of up to {_MOST_GAMMAS} components, but {dotted(*keys)} "
                f"has {len(node.weights):,}. Use fft or monte-carlo.",
                "method",
            )
    network, cause_error = settled_network(source, np.array(levels), rtol)
    mean, sd = _exact_moments(source, rtol)
    estimates = lattice_figures(network, Bfe() if method == "bfe" else Panjer(), levels, rtol)
    remedy = f"The finest lattice that {method} can afford is too coarse here. The method fft may do better."
    figures = []
    for level, (value, shortfall, error) in zip(levels, estimates, strict=True):
        error += cause_error
        judge(error, rtol, f"the level {level:.12g}", remedy)
        figures.append(LevelFigures(level, value, shortfall if math.isfinite(mean) else mean, error))
    return Capital(mean, sd, tuple(figures), portfolio.period, method)


def check_years(years: float | None) -> int | None:
    """The number of periods to simulate, or an `InputError`."""
    count = None if years is None else whole_number(years, "years")
    if count is not None and not 1 <= count <= limits.SIMULATED_YEARS:
        raise InputError(
            f"must be at least 1 and at most {limits.SIMULATED_YEARS:,}, such as 1000000, but is {count:,}.",
            "years",
        )
    return count


def by_simulation(
    portfolio: Portfolio,
    levels: Sequence[float],
    given: States,
    do: States,
    seed: int | None,
    years: float | None,
    progress: Progress | None,
) -> Capital:
    """The figures by "monte-carlo"."""
    seed = 0 if seed is None else whole_number(seed, "seed")
    years = check_years(years)
    check_model(portfolio)
    given, do = check_scenario(portfolio, given, do)
    exact, is_exact = _moments_of(portfolio, given, do)
    sample = simulate(portfolio, given, do, seed, years, progress)
    mean, sd = (
        own if math.isfinite(true) else true for own, true in zip(sample.moments(), exact, strict=True)
    )
    figures = []
    for level in levels:
        found = sample.figures(
            level, exact[0], math.isfinite(exact[1]) or (not is_exact and math.isfinite(mean))
        )
        ends = (
            found.value_at_risk_interval[1],
            found.expected_shortfall_interval[1] if mean < math.inf else 0,
        )
        if math.inf in ends:
            notify(
                Kind.ACCURACY,
                f"Too few of the {sample.size:,} simulated totals exceed the value at risk at the level "
                f"{level:.12g}, so an interval has no upper end. Simulate more years ({as_typed('years')}).",
            )
        if not is_exact and math.isfinite(mean) and not math.isfinite(sd):
            found = found._replace(expected_shortfall_interval=(found.value_at_risk_interval[0], math.inf))
        figures.append(LevelFigures(level, *found[:2], _reach(found), *found[2:]))
    run = Simulation(sample.size, seed, CONFIDENCE, mean, sd)
    return Capital(*(exact if is_exact else (mean, sd)), tuple(figures), portfolio.period, "monte-carlo", run)


def _exact_moments(source: Any, rtol: float) -> tuple[float, float]:
    mean, variance = (float(moment(name, source, np.True_, rtol)) for name in ("mean", "variance"))
    return mean, math.sqrt(variance)


def _moments_of(portfolio: Portfolio, given: States, do: States) -> tuple[tuple[float, float], bool]:
    """The mean and sd, which no sample can show to be infinite; and whether finite ones are exact."""
    try:
        return _exact_moments(prepare(portfolio, given, do)[0], _MOMENT_RTOL), True
    except NeedsSimulation as error:
        what = "copula" if error.path == "copula" else "covers"
        notify(Kind.ACCURACY, f"The {what} cannot be applied exactly, so the mean and sd are the sample's.")
        return _gross_moments(portfolio, given, do), False
    except InputError as error:
        # These two are limits of the elimination, not faults in the model.
        if error.path != "causes" and not error.path.endswith(".distribution"):
            raise
    notify(
        Kind.ACCURACY,
        "The causes cannot be summed out exactly, so the mean and sd are the sample's. Each is infinite "
        "if that of any severity is, in any state, and undefined if a cell has links.",
    )
    if any(map(linked_causes, portfolio.cells.values())):
        return (math.nan, math.nan), False
    parts = [cell.severity for cell in portfolio.cells.values()]
    severities = [
        one for part in parts for one in (part.when.values() if isinstance(part, Conditional) else [part])
    ]
    return (max(float(one.mean) for one in severities), max(float(one.sd) for one in severities)), False


def _gross_moments(portfolio: Portfolio, given: States, do: States) -> tuple[float, float]:
    """Those of the cells whose largest losses reach the total, which say whether its own are finite."""
    cells = [cell for cell in portfolio.cells if has_open_tail(portfolio, cell)]
    return _moments_of(on_basis(only_cells(portfolio, cells), "gross"), given, do)[0] if cells else (0.0, 0.0)


def _reach(found: SampleFigures) -> float:
    """The largest distance from a finite figure to an end of its interval, relative to that figure."""
    reaches = [
        abs(end - figure) / abs(figure) if figure else math.inf
        for figure, interval in zip(found[:2], found[2:], strict=True)
        for end in interval
        if math.isfinite(figure) and end != figure
    ]
    return max(reaches, default=0.0)
