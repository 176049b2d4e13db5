"""The statistical interval in a model's report, and the parameters that it comes from."""

import math
from collections.abc import Iterator

from jaxrisk.analysis.results import Capital, ConfidenceInterval, Uncertainty
from jaxrisk.model import Portfolio
from jaxrisk.presentation.numbers import significant
from jaxrisk.reporting.document import Block, Paragraph, Table, counted

# As `jaxrisk capital` prints them.
_DIGITS = 4
_MOST_SHARES = 8


def span(interval: ConfidenceInterval | None) -> str:
    """The two ends."""
    if interval is None:
        return "none"
    upper = "no upper end" if math.isinf(interval.upper) else significant(interval.upper, _DIGITS)
    return f"{significant(interval.lower, _DIGITS)} to {upper}".replace(" to no", ", with no")


def interval_name(result: Capital) -> str | None:
    """Such as "95% statistical interval", or None if the result has none."""
    if not result._has_intervals:
        return None
    assert result.uncertainty is not None
    return f"{100 * result.uncertainty.confidence:g}% statistical interval"


def confidence_blocks(result: Capital, model: Portfolio) -> list[Block]:
    """Each parameter's share of the variance, and what the interval leaves out; or why there is none."""
    how = result.uncertainty
    if how is None and model.covariance is not None:
        return [Paragraph("It was turned off for this report.", "absent", "No statistical interval.")]
    if how is None:
        text = (
            "The model carries no covariance of its estimates, so its parameters are taken as known. "
            "A model written by fit, average or regress has one."
        )
        return [Paragraph(text, "absent", "No statistical interval.")]
    if how.method == "none":
        return [Paragraph(" ".join(how.notes), "absent", "No statistical interval.")]
    notes = [Paragraph(" ".join(how.notes), "caution", "About the interval.")] if how.notes else []
    return [*_shares(result), *notes]


def confidence_method(how: Uncertainty | None) -> str:
    """How the interval was found, as sentences to follow others."""
    if how is None or how.method == "none":
        return ""
    way = (
        f"by a parametric bootstrap of {how.replicates:,} replicates with seed {how.seed} (the shares are "
        "the delta method's)"
        if how.method == "bootstrap"
        else "by the delta method: the figure's gradient applied to their covariance, on a log scale"
    )
    fixed = f" The other {len(how.fixed):,} are taken as exact." if len(how.fixed) > 1 else ""
    fixed = f" {how.fixed[0]} is taken as exact." if len(how.fixed) == 1 else fixed
    estimated = counted(len(how.estimated), "estimated parameter")
    return (
        f" The statistical interval is of the sampling error in {estimated}, {way}.{fixed} It takes the "
        "model's form as right. A share of the variance is negative where one parameter's error offsets "
        "another's."
    )


def _shares(result: Capital) -> Iterator[Table]:
    first = result.levels[0]
    intervals = {"VaR": first.value_at_risk_confidence, "ES": first.expected_shortfall_confidence}
    columns = {name: found.shares for name, found in intervals.items() if found and found.shares}
    if not columns:
        return
    paths = list(dict.fromkeys(path for shares in columns.values() for path in shares))
    groups = {path: [path] for path in paths}
    if len(paths) > _MOST_SHARES + 1:
        groups = {path: [path] for path in paths[:_MOST_SHARES]}
        groups[f"{len(paths) - _MOST_SHARES} others"] = paths[_MOST_SHARES:]
    rows = [
        (name, *(f"{sum(shares.get(path, 0) for path in group):z.1%}" for shares in columns.values()))
        for name, group in groups.items()
    ]
    yield Table(("Estimated parameter", *(f"Share of {name}'s variance" for name in columns)), rows)
