"""Capital figures as a view: the total, a simulation's intervals, and the allocation to cells."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrisk.analysis.results import Capital, LevelFigures
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.covers import TOTALS, covers_view
from jaxrisk.presentation.numbers import error_bound, in_column, significant
from jaxrisk.presentation.sensitivity import scenario_clause
from jaxrisk.presentation.uncertainty import uncertainty_view

_METHODS = {"bfe": "Bayesian factorization and elimination", "panjer": "Panjer's recursion"}
# No simulation of a practical length resolves more.
_SIMULATED_DIGITS = 4


def capital_view(result: Capital, given: Mapping[str, Any], do: Mapping[str, Any]) -> View:
    """The moments of the total, its figures at each level, and those of its cells if there are several."""
    title = f"{TOTALS[result.basis]} per {result.period}{scenario_clause(given, do)}"
    if result.method in _METHODS:
        title += f", by {_METHODS[result.method]}"
    if run := result.simulation:
        title += f", by simulation of {run.years:,} periods with seed {run.seed}"
    view: View = [Heading(title), *(_simulated(result) if run else _computed(result))]
    if math.isinf(result.mean):
        view.append(Notes(["The total's tail is too heavy to have a mean. The value at risk still holds."]))
    view += [*uncertainty_view(result), *covers_view(result)]
    allocated = [figures for figures in result.levels if len(figures.cells or ()) > 1]
    for figures in allocated:
        view += [Heading(f"By cell at {figures.level}"), cell_table(figures)]
    if allocated:
        legend = [
            "Alone: as if the cell were the only one. Contribution: its Euler share of the total.",
            "Diversification benefit: the sum of the figures alone, less the total.",
        ]
        view.append(Notes(legend))
    return view


def _computed(result: Capital) -> View:
    moments = [("Mean", significant(result.mean)), ("Standard deviation", significant(result.sd))]
    return [Table((), moments), level_table(result)]


def level_table(result: Capital) -> Table:
    """The computed figures at each level."""
    rows = [
        (
            str(figures.level),
            significant(figures.value_at_risk),
            significant(figures.expected_shortfall),
            error_bound(figures.relative_error),
        )
        for figures in result.levels
    ]
    return Table(("Level", "Value at risk", "Expected shortfall", "Relative error"), rows)


def _simulated(result: Capital) -> View:
    def rounded(values: Iterable[float] | None) -> str:
        return " to ".join(significant(value, _SIMULATED_DIGITS) for value in values or ())

    run = result.simulation
    assert run is not None
    pairs = {"Mean": (result.mean, run.mean), "Standard deviation": (result.sd, run.sd)}
    # Where no exact moments can be had, the result holds the sample's own.
    has_exact = any(exact != simulated for exact, simulated in pairs.values())
    moments = [
        (name, *[significant(exact)] * has_exact, rounded([simulated]))
        for name, (exact, simulated) in pairs.items()
    ]
    rows = [
        (
            str(figures.level),
            rounded([figures.value_at_risk]),
            rounded(figures.value_at_risk_interval),
            rounded([figures.expected_shortfall]),
            rounded(figures.expected_shortfall_interval),
        )
        for figures in result.levels
    ]
    interval = f"{run.confidence:.0%} interval"
    return [
        Table(("", *["Exact"] * has_exact, "Simulated"), moments),
        Table(("Level", "Value at risk", interval, "Expected shortfall", interval), rows),
    ]


def cell_table(figures: LevelFigures) -> Table:
    """The cells, the largest contribution first, with the same decimals down each column."""
    cells, benefit = figures.cells, figures.diversification_benefit
    assert cells is not None and benefit is not None
    names = sorted(cells, key=lambda name: _rank(cells[name]), reverse=True)
    columns = [[*names, "Sum", "Diversification benefit", "Total"]]
    for measure in ("value_at_risk", "expected_shortfall"):
        total = getattr(figures, measure)
        alone = [getattr(cells[name], measure) for name in names]
        parts = [getattr(cells[name], f"{measure}_contribution") for name in names]
        scale = max((abs(value) for value in (total, *alone) if math.isfinite(value)), default=0)
        shares = [
            f"{part / total:z.1%}" if 0 < total < math.inf and math.isfinite(part) else "" for part in parts
        ]
        columns += [
            [in_column(value, scale) for value in (*alone, sum(alone), getattr(benefit, measure), total)],
            [*(in_column(value, scale) for value in parts), "", "", in_column(total, scale)],
            [*shares, "", "", ""],
        ]
    headings = ("Cell", "VaR alone", "Contribution", "Share", "ES alone", "Contribution", "Share")
    return Table(headings, list(zip(*columns, strict=True)), rules=[len(names)])


def _rank(cell: Any) -> list[float]:
    keys = (cell.value_at_risk_contribution, cell.expected_shortfall_contribution, cell.value_at_risk)
    return [-math.inf if math.isnan(key) else key for key in keys]
