"""The section of a model's report that shows its copula, and how much the capital depends on it."""

from functools import partial
from typing import Any

import numpy as np

from jaxrisk.analysis.dependence_range import RANGE_RTOL, DependenceRange
from jaxrisk.analysis.review import Missing, Review
from jaxrisk.plots.dependence import draw_matrix, draw_range
from jaxrisk.presentation.blocks import Table
from jaxrisk.presentation.copula import MOST_SHOWN, copula_name, copula_record, matrix_table
from jaxrisk.presentation.numbers import significant
from jaxrisk.reporting.document import Paragraph, Picture, Section
from jaxrisk.reporting.model_sections import absent, own_derivatives


def copula(review: Review) -> list[Section]:
    """A model without a copula has no such section."""
    model, found = review.model, review.dependence
    if model.copula is None:
        return []
    record = copula_record(model.copula, model.cells)
    cells, matrix = record["cells"], np.array(record["correlations"])
    joined = (
        "all cells" if len(cells) == len(model.cells) else f"{len(cells)} of the {len(model.cells)} cells"
    )
    given = ", given the causes" * bool(model.causes)
    blocks: list[Any] = [Paragraph(f"A {copula_name(model.copula)} joins the totals of {joined}{given}.")]
    plots, caption = [partial(draw_matrix, cells, matrix)], "The copula's correlations."
    tables: list[Any] = [matrix_table(record)] * (len(cells) <= MOST_SHOWN)
    if isinstance(found, Missing):
        tables.append(absent(found))
    elif found is not None and not isinstance(review.capital, Missing):
        own, mean = review.capital.levels[0], matrix[np.triu_indices(len(cells), 1)].mean()
        plots.append(partial(draw_range, found, own.level, (mean, own.value_at_risk)))
        caption = "The copula's correlations, and the value at risk if all pairs had one correlation instead."
        tables.append(_range_table(found, own))
    method = (
        "With loadings, or with one correlation of 0 or more, the common factor is summed out by quadrature, "
        "and nothing is sampled. Any other matrix is sampled, and the error then includes three standard "
        "errors. A sampled derivative is good to about 5% if it is large, and a small one may be off by "
        "half. The range of dependence keeps the copula's family and its cells, and aims at a relative "
        f"error of {RANGE_RTOL:g}. A t copula with a correlation of 0 still makes large totals come together."
    )
    return [
        Section(
            "Copula", [*blocks, Picture(plots, caption), *tables, *own_derivatives(review, "copula")], method
        )
    ]


def _range_table(found: DependenceRange, own: Any) -> Table:
    named = [
        ("No copula", found.independent),
        *((f"Correlation {value:g}", figures) for value, figures in found.by_correlation.items()),
        ("This model", own),
    ]
    rows = [
        (name, significant(figures.value_at_risk, 3), significant(figures.expected_shortfall, 3))
        for name, figures in named
    ]
    return Table(
        ("Dependence", f"Value at risk {own.level}", "Expected shortfall"), rows, rules=[len(rows) - 1]
    )
