"""The report of a model: its headline figures, their check by simulation, and the order of its sections."""

import math
from collections.abc import Iterator

from jaxrisk.analysis import Capital, LevelFigures
from jaxrisk.analysis.review import Missing, Review, agreement
from jaxrisk.plots.style import percent
from jaxrisk.presentation.numbers import error_bound, significant
from jaxrisk.presentation.tables import scenario_clause
from jaxrisk.reporting import model_sections
from jaxrisk.reporting.blocks import (
    Block,
    Card,
    Cards,
    Document,
    Paragraph,
    Section,
    Table,
    counted,
    sentence,
)
from jaxrisk.reporting.model_sections import absent
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.provenance import record_sections

MEASURES = {"value_at_risk": "Value at risk", "expected_shortfall": "Expected shortfall"}
_PARTS = {
    "capital": "Capital",
    "curves": "Curves",
    "sensitivity": "Sensitivities",
    "posterior": "Causes after a tail loss",
    "simulation": "Simulation",
}
# From the gravest down: the box, its first words and its text.
_VERDICTS = {
    "disagrees": (
        "bad",
        "The simulation disagrees.",
        "A computed figure is farther from the simulated one than chance explains. "
        "Do not rely on either until the cause is known.",
    ),
    "borderline": (
        "caution",
        "The simulation nearly agrees.",
        "A computed figure lies just outside its 95% interval, as one in twenty does by chance. "
        "Repeat the check with another seed or more periods.",
    ),
    "inconclusive": (
        "caution",
        "The simulation is inconclusive.",
        "It does not contradict the computed figures, but an interval is too wide to confirm one. "
        "Simulate more periods.",
    ),
    "agrees": (
        "good",
        "The simulation agrees.",
        "Each finite figure lies within the 95% interval of the simulated one.",
    ),
}


def model_document(review: Review, origin: Origin) -> Document:
    """All that is said of a model. Nothing is computed here."""
    model = review.model
    subtitle = f"{origin.files[0][0]}: " if origin.files else ""
    subtitle += f"{counted(len(model.cells), 'cell')}, {counted(len(model.causes), 'cause')}. "
    subtitle += f"Total loss per {model.period}{scenario_clause(review.given, review.do)}."
    sections = [
        _headline(review),
        model_sections.distribution(review),
        model_sections.network(review),
        model_sections.contributions(review),
        model_sections.sensitivities(review),
        model_sections.causes(review),
        _simulation(review),
        *record_sections(origin, model, [("Relative error aimed for", f"{review.rtol:g}")]),
    ]
    return Document("Capital report", subtitle, sections, [*origin.warnings, *review_warnings(review)])


def review_warnings(review: Review) -> Iterator[str]:
    """Each warning once, each part that failed, and a simulation that disagrees."""
    parts: dict[str, list[str]] = {}
    for part, message in review.warnings:
        parts.setdefault(message, []).append(_PARTS[part])
    for message, names in parts.items():
        yield f"{', '.join(names)}: {message}"
    for part, name in _PARTS.items():
        if isinstance(found := getattr(review, part), Missing) and found.failed:
            yield f"{name}: not computed. {sentence(found.reason)}"
    if (verdict := _verdict(review)) and verdict.style == "bad":
        yield f"{verdict.lead} {verdict.text}"


def _headline(review: Review) -> Section:
    result = review.capital
    if isinstance(result, Missing):
        blocks: list[Block] = [Paragraph(sentence(result.reason), "bad", "No capital figure was found.")]
        if not isinstance(review.simulation, Missing):
            blocks.append(Paragraph("The cross-check below has simulated figures, which nothing confirms."))
        return Section("Headline figures", blocks)
    first = result.levels[0]
    cards = [
        Card(f"{name} at {percent(first.level)}", significant(getattr(first, key)), [*_remarks(first, key)])
        for key, name in MEASURES.items()
    ]
    cards.append(Card("Mean", significant(result.mean), [f"Standard deviation {significant(result.sd)}"]))
    blocks = [Cards(cards)]
    if len(result.levels) > 1:
        blocks.append(_levels(result))
    if math.isinf(result.mean):
        text = "The tail is too heavy to have one, or an expected shortfall. The value at risk still holds."
        blocks.append(Paragraph(text, "caution", "The mean is infinite."))
    blocks += _statistical(result)
    if verdict := _verdict(review):
        blocks.append(verdict)
    method = (
        "The value at risk is the least total whose cumulative probability reaches the level, and the "
        "expected shortfall is the mean of the quantiles above it. Both are read from the total's Laplace "
        "transform, summed over the causes and inverted by FFT, with no sampling. The numerical error is "
        "relative, and errs high: it adds bounds for the grid, round-off, wrap-around and quadrature. It "
        "says nothing of whether the model is right. The mean and standard deviation need no grid."
    )
    return Section("Headline figures", blocks, method)


def _remarks(figures: LevelFigures, measure: str) -> Iterator[str]:
    if math.isfinite(getattr(figures, measure)):
        yield f"Numerical error {error_bound(figures.relative_error)}"


def _levels(result: Capital) -> Table:
    rows = [
        (
            percent(figures.level),
            *(significant(getattr(figures, measure)) for measure in MEASURES),
            error_bound(figures.relative_error),
        )
        for figures in result.levels
    ]
    return Table(("Level", *MEASURES.values(), "Numerical error"), rows)


def _statistical(result: Capital) -> list[Block]:
    text = (
        "The model carries no covariance of its estimates, so its parameters are taken as known. "
        "A model written by fit, average or regress has one."
    )
    return [Paragraph(text, "absent", "No statistical interval.")]


def _comparisons(
    review: Review,
) -> Iterator[tuple[str, float | None, float, tuple[float, float], str | None]]:
    """Each figure's name, its computed and simulated values, the interval, and the verdict if any."""
    if isinstance(review.simulation, Missing):
        return
    computed = {} if isinstance(review.capital, Missing) else {at.level: at for at in review.capital.levels}
    for simulated in review.simulation.levels:
        for measure, name in MEASURES.items():
            drawn, interval = getattr(simulated, measure), getattr(simulated, f"{measure}_interval")
            ours = computed.get(simulated.level)
            value, verdict = None if ours is None else getattr(ours, measure), None
            if ours is not None and value is not None and math.isfinite(value):
                verdict = agreement(value, ours.relative_error, drawn, interval)
            yield f"{name} at {percent(simulated.level)}", value, drawn, interval, verdict


def cross_check(review: Review) -> str | None:
    """The gravest verdict on any figure, or None if there was nothing to compare."""
    found = {verdict for *_, verdict in _comparisons(review)}
    return next((verdict for verdict in _VERDICTS if verdict in found), None)


def _verdict(review: Review) -> Paragraph | None:
    if (verdict := cross_check(review)) is None:
        return None
    box, lead, text = _VERDICTS[verdict]
    return Paragraph(text, box, lead)


def _simulation(review: Review) -> Section:
    title = "Cross-check by simulation"
    if isinstance(review.simulation, Missing):
        return Section(title, [absent(review.simulation)])
    run = review.simulation.simulation
    assert run is not None
    rows = [
        (
            name,
            "not found" if value is None else significant(value),
            significant(drawn, 4),
            " to ".join(significant(end, 4) for end in interval) if math.isfinite(drawn) else "",
            f"{drawn / value - 1:+z.1%}" if value and verdict else "",
            verdict or "not checked",
        )
        for name, value, drawn, interval, verdict in _comparisons(review)
    ]
    table = Table(("Figure", "Computed", "Simulated", "95% interval", "Difference", "Verdict"), rows)
    method = (
        f"Every cause, count and loss of {run.years:,} periods was drawn, with seed {run.seed}; no transform "
        "or grid is used. The interval of the value at risk is from order statistics, and holds for any "
        "distribution. That of the expected shortfall is a normal one, corrected for skewness. A figure "
        "disagrees if it is 1.68 times as far out as the interval's end, which chance gives about once in "
        "1,000 runs. An interval wider than 25% on either side is inconclusive. No sample can check an "
        "infinite figure. These intervals are of sampling noise alone, not of the parameters' uncertainty."
    )
    verdict = _verdict(review)
    return Section(title, [*([verdict] if verdict else []), table], method)
