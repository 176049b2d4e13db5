"""Results as tables. All text is passed as `Text`, so that brackets in a name are never read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.model.names import visible
from jaxrisk.presentation.numbers import as_entered, error_bound, significant

Report = list[Text | Table]

# Derivatives are tested to 1e-4, so more digits would claim too much.
DERIVATIVE_DIGITS = 4


def sensitivity_report(
    result: Sensitivity, given: Mapping[str, str], do: Mapping[str, str], top: int
) -> Report:
    """The `top` parameters with the largest effect, or all of them if `top` is 0."""
    title = result.measure.replace("_", " ").capitalize()
    title += "" if result.level is None else f" at {result.level}"
    title += f" per {visible(result.period)}{scenario_clause(given, do)}: {significant(result.value)}"
    if result.relative_error is not None:
        title += f" (relative error {error_bound(result.relative_error)})"
    complements = set(result.complements)
    paths = [path for path in result.effects if path not in complements]
    shown, hidden = (paths[:top], paths[top:]) if top else (paths, [])
    rows = [
        (
            path,
            as_entered(result.parameters[path]),
            significant(result.derivatives[path], DERIVATIVE_DIGITS),
            significant(result.elasticities[path], 3),
            significant(result.effects[path], 3, signed=True),
        )
        for path in shown
    ]
    return [
        Text(title, style="bold"),
        text_table(("Parameter", "Value", "Derivative", "Elasticity", "Effect"), rows),
        Text("\n".join(_sensitivity_notes(result, hidden))),
    ]


def examples_report(descriptions: Mapping[str, str], tables: Mapping[str, str]) -> Report:
    """The examples, and how to begin from one."""
    return [
        text_table(("Example", "Model"), descriptions.items(), numeric=False),
        text_table(("Example", "Synthetic table"), tables.items(), numeric=False),
        Text("To start from one: jaxrisk example bank > bank.toml"),
    ]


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
    yield "Effect: the change from a rise of 1% in the parameter, of 1% in a probability's"
    yield "odds, or of 0.01 in mu, a generalized Pareto shape or a unit-free intercept."
    if result.complements:
        yield "Of two probabilities that sum to 1, only the smaller is listed."


def scenario_clause(given: Mapping[str, str], do: Mapping[str, str]) -> str:
    """What is given and what is set, as the end of a title."""
    return "".join(
        f", {verb} " + " and ".join(visible(f"{cause} = {state}") for cause, state in states.items())
        for verb, states in (("given", given), ("setting", do))
        if states
    )


def text_table(
    headings: Sequence[str] | None, rows: Iterable[Sequence[str]], *, numeric: bool = True
) -> Table:
    """A table whose entries are never wrapped, read as markup or obeyed by the terminal."""
    cells = [[Text(visible(entry)) for entry in row] for row in rows]
    table = Table(
        box=box.SIMPLE_HEAD,
        show_header=bool(headings),
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for position, heading in enumerate(headings or [""] * len(cells[0])):
        side: Any = "right" if position and numeric else "left"
        table.add_column(Text(visible(heading)), justify=side, no_wrap=True)
    for row in cells:
        table.add_row(*row)
    return table
