"""What an import made."""

import dataclasses
from typing import Any

import numpy as np

from jaxrisk.distributions import Discrete, Mixture, Truncated
from jaxrisk.model import Cell
from jaxrisk.model.imported import Imported
from jaxrisk.numerics.pytree import given_fields
from jaxrisk.presentation.blocks import Heading, Notes, Table, View
from jaxrisk.presentation.numbers import as_entered, significant

_RETURN_PERIODS = (
    "A 1-in-200 loss is the single loss that is exceeded once in 200 years on average, and is 0 if losses "
    "are rarer than that. `jaxrisk capital` gives the figures of a year's total."
)
_CAUSES_SHOWN = 40
_MET = 5e-7  # A smaller miss does not show in six digits.


def register_record(result: Imported) -> dict[str, Any]:
    """What `jaxrisk import register --json` prints."""
    scenarios = {}
    for name, scenario in result.scenarios.items():
        law: Any = result.cells[name].severity
        law = law.base if isinstance(law, Truncated) else law
        matches = [{"column": column, **vars(match)} for column, match in scenario.quantiles.items()]
        values = {key: float(value) for key, value in given_fields(law).items()}
        scenarios[name] = dataclasses.asdict(scenario) | {
            "quantiles": matches,
            "family": law.family,
            "parameters": values,
        }
    return {"scenarios": scenarios}


def register_view(result: Imported) -> View:
    """What each scenario implies and, unless all are met, each stated quantile beside its fit."""
    scenarios, (first, *_) = result.scenarios, register_record(result)["scenarios"].values()
    rows = [
        (
            name,
            as_entered(s.frequency),
            *map(significant, (s.mean_loss, s.annual_mean, s.loss_1_in_200, s.loss_1_in_1000)),
        )
        for name, s in scenarios.items()
    ]
    total = ("Total", as_entered(sum(s.frequency for s in scenarios.values())), "")
    rows.append((*total, significant(sum(s.annual_mean for s in scenarios.values())), "", ""))
    headings = ("Scenario", "Losses a year", "Mean loss", "Mean a year", "1-in-200 loss", "1-in-1,000 loss")
    view: View = [
        Heading(f"{_counted(len(scenarios), 'scenario')}, with Poisson counts and {first['family']} losses"),
        Table(headings, rows, rules=[len(scenarios)]),
    ]
    matches = [(name, column, m) for name, s in scenarios.items() for column, m in s.quantiles.items()]
    if any(abs(match.miss) > _MET for *_, match in matches):
        misses = [
            (
                name,
                column,
                as_entered(m.level),
                as_entered(m.stated),
                significant(m.fitted),
                f"{m.miss:+z.2%}",
            )
            for name, column, m in matches
        ]
        view.append(Table(("Scenario", "Column", "Probability", "Stated", "Fitted", "Miss"), misses, names=2))
    elif matches:
        return [*view, Notes(["Every stated quantile is met.", _RETURN_PERIODS])]
    return [*view, Notes([_RETURN_PERIODS])]


def events_record(result: Imported) -> dict[str, Any]:
    """What `jaxrisk import events --json` prints."""
    ((name, cell),) = result.cells.items()
    shares, amounts = _events(cell)
    rate, mean = float(cell.frequency.mean), float(shares @ amounts)  # type: ignore[union-attr]
    return {
        "cell": name,
        "events": len(amounts),
        "frequency": rate,
        "mean_loss": mean,
        "annual_mean": rate * mean,
        "largest_amount": float(amounts.max()),
    }


def _events(cell: Cell) -> np.ndarray:
    """Each event's share of the rate, and its amount, as two rows."""
    law: Any = cell.severity
    parts: Any = zip(law.weights, law.components, strict=True) if isinstance(law, Mixture) else [(1, law)]
    return np.hstack(
        [
            [w * p.probabilities, p.values] if isinstance(p, Discrete) else [w * p.weights, p.means]
            for w, p in parts
        ]
    )


def events_view(result: Imported) -> View:
    """The figures by which a table's owner knows it."""
    record = events_record(result)
    labels = {
        "frequency": "Events a year",
        "mean_loss": "Mean loss",
        "annual_mean": "Mean a year",
        "largest_amount": "Largest amount",
    }
    return [
        Heading(f"The cell {record['cell']}, of {_counted(record['events'], 'event')}"),
        Table((), [(label, significant(record[key])) for key, label in labels.items()]),
    ]


def network_record(result: Imported) -> dict[str, Any]:
    """What `jaxrisk import network --json` prints."""
    causes = result.causes.items()
    return {"nodes": [{"name": name, "states": c.states, "parents": c.parents} for name, c in causes]}


def network_view(result: Imported) -> View:
    """The causes, with the states that a cell can depend on."""
    rows = [(name, _short(cause.states), _short(cause.parents)) for name, cause in result.causes.items()]
    links = sum(len(cause.parents) for cause in result.causes.values())
    notes = [f"There are {len(rows) - _CAUSES_SHOWN:,} more; --json lists all."] * (len(rows) > _CAUSES_SHOWN)
    notes += ["A model needs cells too. Add some that depend on these causes."] * (result.model is None)
    view: View = [
        Heading(f"{_counted(len(rows), 'cause')}, with {_counted(links, 'link')}"),
        Table(("Cause", "States", "Parents"), rows[:_CAUSES_SHOWN], names=3),
    ]
    return [*view, Notes(notes)] if notes else view


def _short(names: Any) -> str:
    text = ", ".join(names)
    return text if len(text) <= 40 else f"{text[:37]}..."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
