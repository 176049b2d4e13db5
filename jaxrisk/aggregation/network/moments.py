"""The exact mean and variance of a total, which need no grid."""

import numpy as np

from jaxrisk.aggregation.network.block import AT_ZERO, with_blocks
from jaxrisk.aggregation.network.mixtures import weighted
from jaxrisk.aggregation.network.transform import Total, outline
from jaxrisk.numerics.jets import derivatives
from jaxrisk.numerics.stages import Array, by_segment, joined, library, staged

# For an analytic f, Im f(i h) / h is f'(0) but for a relative h^2, and nothing is subtracted.
_COMPLEX_STEP = 1e-30


def weighted_sum(counts: Array, values: Array) -> Array:
    """The sum of counts times values, in which an infinite value that never occurs adds nothing."""
    return weighted(counts, values).sum()


def complex_step(counts: Array, means: Array) -> Array:
    """A step h that is negligible beside the reciprocal of the total."""
    return _COMPLEX_STEP / (np.abs(counts) @ np.abs(means) or 1.0)


def row_means(total: Total) -> Array:
    """The mean of each severity."""
    means = total.by_row(lambda batch: outline(batch).mean)
    return with_blocks(total.blocks, means, lambda block: block.means(AT_ZERO)[0])


def row_variances(total: Total) -> Array:
    """The variance of each severity: that within its components, and that between their means."""
    xp, means, terms = library(total), row_means(total), []
    means = xp.where(xp.isfinite(means), means, 0)
    for batch, rows, weights in total.components():
        own = outline(batch)
        gaps = xp.where(xp.isfinite(own.mean), own.mean, 0) - means[rows]
        terms.append((weighted(weights, own.variance + gaps**2), rows))
    values, rows = joined(terms)
    variances = by_segment("sum", values, rows, total.rows)
    return with_blocks(total.blocks, variances, lambda block: block.variances())


@staged()
def mean(total: Total) -> Array:
    """E[total]."""
    found = weighted_sum(total.expected_counts(), row_means(total))
    return library(total).where(total.unbounded_moments()[0], np.inf, found)


@staged()
def variance(total: Total) -> Array:
    """The variance within losses, plus the second cumulant that the total has if each loss is its mean."""
    xp, counts, means = library(total), total.expected_counts(), row_means(total)
    means = xp.where(xp.isfinite(means), means, 0)
    if xp is np:  # The programs have first derivatives only.
        step = complex_step(counts, means)
        between = means @ total.slopes(1j * step * means[:, None])[:, 0].imag / step
    else:
        between = derivatives(lambda t: total.log_transform(t * means[:, None])[0], 2)[2]
    found = weighted_sum(counts, row_variances(total)) + xp.where(between < 0, 0, between)
    return xp.where(total.unbounded_moments().any(), np.inf, found)
