"""The report of a model: its headline figures, their check by simulation, and the order of its sections."""

import math
from collections.abc import Iterator

from jaxrisk.aggregation import loosened
from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.review import Missing, Review
from jaxrisk.model.estimation import cell_warnings, fit_warnings
from jaxrisk.plots.style import percent
from jaxrisk.presentation.capital import level_table
from jaxrisk.presentation.covers import TOTALS
from jaxrisk.presentation.numbers import error_bound, significant
from jaxrisk.presentation.sensitivity import scenario_clause
from jaxrisk.presentation.uncertainty import interval_table, span
from jaxrisk.reporting import model_sections
from jaxrisk.reporting.confidence import confidence_blocks, confidence_method, interval_name
from jaxrisk.reporting.copula_section import copula
from jaxrisk.reporting.cross_check import MEASURES, simulation_section, verdict_box
from jaxrisk.reporting.document import Block, Card, Cards, Document, Paragraph, Section, counted, sentence
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.provenance import record_sections

_PARTS = {
    "capital": "Capital",
    "curves": "Curves",
    "dependence": "Range of dependence",
    "sensitivity": "Sensitivities",
    "posterior": "Causes after a tail loss",
    "simulation": "Simulation",
}


def model_document(review: Review, origin: Origin) -> Document:
    """All that is said of a model. Nothing is computed here."""
    model = review.model
    subtitle = f"{origin.files[0][0]}: " if origin.files else ""
    subtitle += f"{counted(len(model.cells), 'cell')}, {counted(len(model.causes), 'cause')}. "
    total = TOTALS[None if isinstance(review.capital, Missing) else review.capital.basis]
    subtitle += f"{total} per {model.period}{scenario_clause(review.given, review.do)}."
    sections = [
        _headline(review),
        model_sections.distribution(review),
        *model_sections.covers(review),
        *copula(review),
        model_sections.network(review),
        model_sections.contributions(review),
        model_sections.sensitivities(review),
        model_sections.causes(review),
        simulation_section(review),
        *record_sections(
            origin, model, [("Relative error aimed for", f"{loosened(model, review.rtol, 0):g}")]
        ),
    ]
    return Document("Capital report", subtitle, sections, [*origin.warnings, *review_warnings(review)])


def review_warnings(review: Review) -> Iterator[str]:
    """Each warning once, each part that failed, a simulation that disagrees, and doubts not shown below."""
    parts: dict[str, list[str]] = {}
    for part, message in review.warnings:
        parts.setdefault(message, []).append(_PARTS[part])
    for message, names in parts.items():
        yield f"{', '.join(names)}: {message}"
    for part, name in _PARTS.items():
        if isinstance(found := getattr(review, part), Missing) and found.failed:
            yield f"{name}: not computed. {sentence(found.reason)}"
    if (verdict := verdict_box(review)) and verdict.style == "bad":
        yield f"{verdict.lead} {verdict.text}"
    if isinstance(review.capital, Missing) or not review.capital._has_intervals:
        yield from (notice.text for notice in fit_warnings(review.model))
    else:
        yield from (notice.text for notice in cell_warnings(review.model.cells))


def _headline(review: Review) -> Section:
    result = review.capital
    if isinstance(result, Missing):
        blocks: list[Block] = [Paragraph(sentence(result.reason), "bad", "No capital figure was found.")]
        if not isinstance(review.simulation, Missing):
            blocks.append(Paragraph("The cross-check below has simulated figures, which nothing confirms."))
        return Section("Headline figures", blocks)
    cards = [_card(result, measure) for measure in MEASURES]
    cards.append(Card("Mean", significant(result.mean), f"Standard deviation {significant(result.sd)}"))
    blocks = [Cards(cards)]
    if len(result.levels) > 1:
        blocks.append(level_table(result))
        if name := interval_name(result):
            blocks += [Paragraph(f"The {name}s:", "small"), interval_table(result)]
    if math.isinf(result.mean):
        text = "The tail is too heavy to have one, or an expected shortfall. The value at risk still holds."
        blocks.append(Paragraph(text, "caution", "The mean is infinite."))
    blocks += confidence_blocks(result, review.model)
    if verdict := verdict_box(review):
        blocks.append(verdict)
    method = (
        "The value at risk is the least total whose cumulative probability reaches the level, and the "
        "expected shortfall is the mean of the quantiles above it. Both are read from the total's Laplace "
        "transform, which is summed over the causes and inverted by FFT. The numerical error is "
        "relative, and errs high: it adds bounds for the grid, round-off, wrap-around and quadrature. It "
        "says nothing of whether the model is right. The mean and standard deviation need no grid."
    )
    if review.model.copula is not None:
        method += " Under a copula that is sampled, the error also includes three standard errors."
    return Section("Headline figures", blocks, method + confidence_method(result.uncertainty))


def _card(result: Capital, measure: str) -> Card:
    figures, name = result.levels[0], interval_name(result)
    label, value = f"{MEASURES[measure]} at {percent(figures.level)}", getattr(figures, measure)
    if not math.isfinite(value):
        return Card(label, significant(value))
    interval = (name, span(getattr(figures, f"{measure}_confidence"))) if name else None
    return Card(label, significant(value), f"Numerical error {error_bound(figures.relative_error)}", interval)
