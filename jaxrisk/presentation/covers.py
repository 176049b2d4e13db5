"""Gross beside net, and what each cover does, as tables."""

import math

from jaxrisk.analysis.results import Capital
from jaxrisk.presentation.blocks import Notes, Table, View
from jaxrisk.presentation.numbers import significant

TOTALS = {None: "Total loss", "net": "Net loss", "gross": "Gross loss", "ceded": "Ceded loss"}


def covers_view(result: Capital) -> View:
    """Nothing, for a result without covers."""
    view: View = [] if result.gross_mean is None else [_gross_table(result)]
    if result.covers:
        used_up = " Used up: the chance of reaching the aggregate limit." * _can_be_used_up(result)
        legend = [f"Pays: the chance of any recovery in a period.{used_up}"]
        if any(figures.capital_saved for figures in result.levels):
            legend.append(
                "Saved: the net figure without this cover, and with the others, less the net figure."
            )
        view += [_cover_table(result), Notes(legend)]
    return view


def _gross_table(result: Capital) -> Table:
    assert result.gross_mean is not None
    rows = [("Mean", result.gross_mean, result.mean)]
    for figures in result.levels:
        assert figures.gross is not None
        rows += [
            (f"Value at risk {figures.level}", figures.gross.value_at_risk, figures.value_at_risk),
            (
                f"Expected shortfall {figures.level}",
                figures.gross.expected_shortfall,
                figures.expected_shortfall,
            ),
        ]
    cells = [(name, *map(significant, (gross, net, gross - net))) for name, gross, net in rows]
    return Table(("", "Gross", "Net", "Difference"), cells)


def _can_be_used_up(result: Capital) -> bool:
    return any(cover.probability_of_exhaustion is not None for cover in (result.covers or {}).values())


def _cover_table(result: Capital) -> Table:
    chances = ("Pays", "Used up")[: 1 + _can_be_used_up(result)]
    saved = [(figures.level, figures.capital_saved) for figures in result.levels if figures.capital_saved]
    rows = [
        (
            name,
            significant(cover.expected_recovery),
            *map(_chance, (cover.probability_of_payment, cover.probability_of_exhaustion)[: len(chances)]),
            *(
                significant(getattr(own[name], key))
                for _, own in saved
                for key in ("value_at_risk", "expected_shortfall")
            ),
        )
        for name, cover in (result.covers or {}).items()
    ]
    headings = (f"{measure} {level} saved" for level, _ in saved for measure in ("VaR", "ES"))
    return Table(("Cover", "Expected recovery", *chances, *headings), rows)


def _chance(chance: float | None) -> str:
    if chance is None:
        return ""
    return significant(chance, 3) if chance > 1e-8 or math.isnan(chance) else "<1e-08"
