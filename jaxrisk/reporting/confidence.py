"""The statistical interval in a model's report, and the parameters that it comes from."""

from jaxrisk.analysis.results import Capital, Uncertainty
from jaxrisk.model import Portfolio
from jaxrisk.presentation.uncertainty import share_tables
from jaxrisk.reporting.document import Block, Paragraph, counted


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
    return [*share_tables(result), *notes]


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
