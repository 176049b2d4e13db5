"""The view of a figure's sensitivities, and the parts of a title that other views share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, error_bound, significant

if TYPE_CHECKING:
    from jaxrisk.analysis.influences.results import Influence

# Derivatives are tested to 1e-4, so more digits would claim too much.
DERIVATIVE_DIGITS = 4
_ROUND_OFF = 1e-17  # An effect below this share of the figure is shown as 0.


def sensitivity_view(result: Sensitivity, given: Mapping[str, str], do: Mapping[str, str], top: int) -> View:
    """The `top` parameters with the largest effect, or all of them if `top` is 0."""
    complements = set(result.complements)
    paths = [path for path in result.effects if path not in complements]
    shown, hidden = (paths[:top], paths[top:]) if top else (paths, [])
    return [
        figure_heading(
            result,
            f"{visible(result.period)}{f', {result.basis}' * bool(result.basis)}{scenario_clause(given, do)}",
        ),
        derivative_table(result, shown),
        Notes(list(_sensitivity_notes(result, hidden))),
    ]


def derivative_table(result: Sensitivity, paths: Sequence[str]) -> Table:
    """A row for each of these parameters."""
    kept = {path: not 0 < abs(result.effects[path]) < _ROUND_OFF * abs(result.value) for path in paths}
    rows = [
        (
            path,
            as_entered(result.parameters[path]),
            significant(result.derivatives[path] if kept[path] else 0.0, DERIVATIVE_DIGITS),
            significant(result.elasticities[path] if kept[path] else 0.0, 3),
            significant(result.effects[path] if kept[path] else 0.0, 3, signed=True),
        )
        for path in paths
    ]
    return Table(("Parameter", "Value", "Derivative", "Elasticity", "Effect"), rows)


def figure_heading(result: "Sensitivity | Influence", period: str) -> Heading:
    """The risk measure that a result is about, with its value and its error."""
    title = result.measure.replace("_", " ").capitalize() + (f" at {result.level}" if result.level else "")
    error = result.relative_error
    remark = "" if error is None else f" (relative error {error_bound(error)})"
    return Heading(f"{title} per {period}: {significant(result.value)}{remark}")


def _sensitivity_notes(result: Sensitivity, hidden: Sequence[str]) -> Iterable[str]:
    if not any(result.derivatives.values()):
        yield "Every derivative is 0: a small change leaves this figure as it is; a larger one may not."
    if hidden:
        largest = significant(abs(result.effects[hidden[0]]), 3)
        yield f"Not shown: {len(hidden)} more, with effects up to {largest}. --top 0 shows all."
    # Odds of 0 cannot rise by 1%, so the ranking says nothing about a state that is ruled out.
    unranked = [path for path in hidden if path.startswith("causes.") and result.parameters[path] == 0]
    if unranked:
        yield f"A probability of 0 ranks last whatever its derivative: see {unranked[0]}."
    yield (
        "Effect: the change from a rise of 1% in the parameter, of 1% in a probability's odds, or of 0.01 "
        "in mu, a correlation, a generalized Pareto shape or a unit-free intercept."
    )
    if result.complements:
        yield "Of two probabilities that sum to 1, only the smaller is listed."


def scenario_clause(given: Mapping[str, str], do: Mapping[str, str]) -> str:
    """What is given and what is set, as the end of a title."""
    return "".join(
        f", {verb} " + " and ".join(visible(f"{cause} = {state}") for cause, state in states.items())
        for verb, states in (("given", given), ("setting", do))
        if states
    )
