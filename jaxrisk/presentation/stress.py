"""A reverse stress test as a view and as a record."""

from typing import Any

from jaxrisk.analysis.reverse_stress.stress import Stress
from jaxrisk.model import linked_causes
from jaxrisk.model.names import visible
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import error_bound, significant

_DIGITS = 4


def stress_record(result: Stress) -> dict[str, Any]:
    """What `jaxrisk stress --json` prints."""
    fields = given_fields(result)
    return {"period": fields.pop("model").period, **fields}


def stress_view(result: Stress, top: int) -> View:
    """The figures, each cause's overall probabilities, and the `top` entries of rows that moved most."""
    figures = [
        ("Value at risk of the model", significant(result.original_value_at_risk)),
        ("Value at risk under stress", significant(result.value_at_risk)),
        ("Relative error", error_bound(result.relative_error)),
        ("Divergence (Kullback-Leibler)", significant(result.divergence, _DIGITS)),
    ]
    overall = [
        (f"{name} = {state}", *_change(result.original_causes[name][state], probability))
        for name, states in result.causes.items()
        for state, probability in states.items()
    ]
    before, after = result.original_probabilities, result.probabilities
    moved = [
        path for path in after if significant(after[path], _DIGITS) != significant(before[path], _DIGITS)
    ]
    # What rose is the story; the rest of each row only made room.
    risen = sorted((path for path in moved if after[path] > before[path]), key=lambda p: before[p] / after[p])
    shown = risen[:top] if top else risen
    view: View = [
        Heading(f"Reverse stress test at {result.level} per {result.model.period}"),
        Table((), figures),
        Table(("Overall probability", "Model", "Stressed", "Ratio"), overall),
    ]
    if shown:
        entries = [(path, *_change(before[path], after[path])) for path in shown]
        view.append(Table(("Parameter that rose", "Model", "Stressed", "Ratio"), entries))
    notes = [] if moved else [f"No probability moved in its first {_DIGITS} digits."]
    if len(shown) < len(risen):
        notes.append(f"Not shown: {len(risen) - len(shown)} more that rose less. --top 0 shows all.")
    held = [
        name for name, cause in result.model.causes.items() if cause.states is None or linked_causes(cause)
    ]
    if held:
        names = visible(", ".join(held))
        notes.append(f"Held fixed, given their parents: the distributions and links of {names}.")
    return view + ([Notes(notes)] if notes else [])


def _change(before: float, after: float) -> tuple[str, str, str]:
    ratio = significant(after / before, 3) if before else ""
    return significant(before, _DIGITS), significant(after, _DIGITS), ratio
