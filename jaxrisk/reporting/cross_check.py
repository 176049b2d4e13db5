"""The computed figures beside simulated ones, and a plain verdict."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxrisk.analysis.review import Missing, Review
from jaxrisk.analysis.simulation_check import agreement
from jaxrisk.plots.style import percent
from jaxrisk.presentation.blocks import Table
from jaxrisk.presentation.numbers import significant
from jaxrisk.reporting.document import Paragraph, Section
from jaxrisk.reporting.model_sections import absent

MEASURES = {"value_at_risk": "Value at risk", "expected_shortfall": "Expected shortfall"}
# The box, its first words and its text.
_VERDICTS = {
    "disagrees": (
        "bad",
        "The simulation disagrees.",
        "{} is farther from the simulated figure than chance explains. Do not rely on either until the "
        "cause is known.",
    ),
    "borderline": (
        "caution",
        "The simulation nearly agrees.",
        "{} lies just outside the simulated 95% interval, as one figure in twenty does by chance. "
        "Repeat the check with another seed or more periods.",
    ),
    "inconclusive": (
        "caution",
        "The simulation is inconclusive.",
        "{} lies within the simulated 95% interval, which is too wide to confirm it. Simulate more periods.",
    ),
    "agrees": ("good", "The simulation agrees.", "{} lies within the simulated 95% interval."),
}


class _Comparison(NamedTuple):
    name: str
    computed: float | None
    simulated: float
    interval: tuple[float, float]
    verdict: str | None


def cross_check(review: Review) -> str | None:
    """The verdict of the whole check, or None if there was nothing to compare."""
    deciding = _deciding(list(_comparisons(review)))
    return None if deciding is None else deciding.verdict


def verdict_box(review: Review) -> Paragraph | None:
    """The verdict in words."""
    rows = list(_comparisons(review))
    if (deciding := _deciding(rows)) is None or deciding.verdict is None:
        return None
    box, lead, text = _VERDICTS[deciding.verdict]
    text = text.format(f"The computed {deciding.name.lower()}")
    if deciding.verdict == "agrees":
        if all(row.verdict == "agrees" for row in rows):
            text = "Each computed figure lies within the simulated 95% interval."
        elif loose := [row.name.lower() for row in rows if row.verdict == "inconclusive"]:
            text += f" The interval is too wide to confirm the {' or the '.join(loose)}."
    return Paragraph(text, box, lead)


def _deciding(rows: list[_Comparison]) -> _Comparison | None:
    """Any figure that is out; or else the first value at risk, as a simulated shortfall is seldom tight."""
    out = (row for verdict in ("disagrees", "borderline") for row in rows if row.verdict == verdict)
    return next(out, rows[0] if rows else None)


def _comparisons(
    review: Review,
) -> Iterator[_Comparison]:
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
            yield _Comparison(f"{name} at {percent(simulated.level)}", value, drawn, interval, verdict)


def simulation_section(review: Review) -> Section:
    """The verdict, and each figure beside its simulated one."""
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
        "distribution. The expected shortfall has a normal interval, corrected for skewness. A figure "
        "disagrees if it is 1.68 times as far out as the interval's end, which chance gives about once in "
        "1,000 runs. An interval wider than 25% on either side is inconclusive. No sample can check an "
        "infinite figure. These intervals are of sampling noise alone, not of the parameters' uncertainty."
    )
    verdict = verdict_box(review)
    return Section(title, [*([verdict] if verdict else []), table], method)
