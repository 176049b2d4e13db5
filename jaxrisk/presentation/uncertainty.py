"""The confidence intervals of capital figures, and the parameters that they come from."""

import math
import re

from jaxrisk.analysis.results import Capital, ConfidenceInterval, LevelFigures, Uncertainty
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import significant

# The ends of an interval are themselves uncertain in their second digit.
_DIGITS = 4
_MOST_SHARES, _MOST_FIXED = 10, 4
# A share below this is printed as negative.
_NEGATIVE = -5e-4
# The end of a parameter's path. Those that share the rest of it were estimated together.
_GROUP = re.compile(r"\.[^.]*$")


def uncertainty_view(result: Capital) -> View:
    """Nothing, for a model without a covariance."""
    about = result.uncertainty
    if about is None:
        return []
    if about.method == "none":
        return [Notes(about.notes)]
    title = f"{100 * about.confidence:.10g}% confidence intervals from the error of the estimates, by "
    view: View = [Heading(title + _method(about)), interval_table(result), *share_tables(result)]
    notes = list(about.notes)
    if any(
        share < _NEGATIVE for f in result.levels for one in _pair(f) if one for share in one.shares.values()
    ):
        notes.append("A share is negative where a parameter's error offsets that of another.")
    notes += fixed_notes(about)
    return view + ([Notes(notes)] if notes else [])


def fixed_notes(about: Uncertainty) -> list[str]:
    """A note that names the parameters without a variance, if there are any."""
    more = len(about.fixed) - _MOST_FIXED
    rest = f" and {more:,} more, which --json lists" if more > 0 else ""
    return [f"Taken as exact: {', '.join(about.fixed[:_MOST_FIXED])}{rest}."] if about.fixed else []


def interval_table(result: Capital) -> Table:
    """The intervals at each level."""
    rows = [(str(figures.level), *map(span, _pair(figures))) for figures in result.levels]
    return Table(("Level", "Value at risk", "Expected shortfall"), rows)


def _pair(figures: LevelFigures) -> tuple[ConfidenceInterval | None, ConfidenceInterval | None]:
    return figures.value_at_risk_confidence, figures.expected_shortfall_confidence


def span(interval: ConfidenceInterval | None) -> str:
    """The two ends of an interval."""
    if interval is None:
        return "none"
    upper = (
        ", with no upper end" if math.isinf(interval.upper) else f" to {significant(interval.upper, _DIGITS)}"
    )
    return significant(interval.lower, _DIGITS) + upper


def _method(about: Uncertainty) -> str:
    if about.method == "delta":
        return "the delta method"
    kinds = ["refits to simulated losses"] * bool(about.refitted) + ["normal draws"] * bool(about.drawn)
    return f"{about.replicates:,} {' and '.join(kinds) or 'replicates'} with seed {about.seed}"


def share_tables(result: Capital) -> list[Table]:
    """Each parameter's share of each figure's variance, the largest first, if the result has shares."""
    columns = {
        f"{name} {figures.level}": one.shares
        for figures in result.levels
        for name, one in zip(("VaR", "ES"), _pair(figures), strict=True)
        if one is not None and one.shares
    }
    if not columns:
        return []
    shares = list(columns.values())
    families: dict[str, list[str]] = {}
    for path in shares[0]:
        families.setdefault(_GROUP.sub("", path), []).append(path)
    # Shares that offset each other say little, so their sum comes first, and they are only its parts.
    groups = {}
    for parent, members in families.items():
        if len(members) > 1 and any(column[path] < _NEGATIVE for path in members for column in shares):
            groups[f"{parent}.* together"] = members
        else:
            groups |= {path: [path] for path in members}

    def row(name: str, group: list[str]) -> tuple[str, ...]:
        return (name, *(f"{sum(column[path] for path in group):z.1%}" for column in shares))

    def size(group: list[str]) -> float:
        return max(abs(sum(column[path] for path in group)) for column in shares)

    names = sorted(groups, key=lambda name: -size(groups[name]))
    shown, rest = (
        (names[:_MOST_SHARES], names[_MOST_SHARES:]) if len(names) > _MOST_SHARES + 1 else (names, [])
    )
    rows = [row(name, groups[name]) for name in shown]
    if others := [path for name in rest for path in groups[name]]:
        rows.append(row(f"{len(others):,} more", others))
    parts = sorted(
        (path for name in shown if len(groups[name]) > 1 for path in groups[name]),
        key=lambda path: -size([path]),
    )
    apart = len(rows)
    rows += [row(f"of which {path}", [path]) for path in parts[:_MOST_SHARES]]
    assert result.uncertainty is not None
    heading = "Share of the variance" + (", by the delta method" * (result.uncertainty.method != "delta"))
    return [Table((heading, *columns), rows, rules=[apart])]
