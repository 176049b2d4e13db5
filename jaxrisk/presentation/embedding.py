"""What `embed` added to a model."""

from typing import Any

from jaxrisk.model import Portfolio, parameters
from jaxrisk.model.names import visible
from jaxrisk.presentation.blocks import Heading, Table, View
from jaxrisk.presentation.numbers import significant


def embedded_record(model: Portfolio, base: Portfolio | None) -> dict[str, Any]:
    """The last cell's name, and each parameter that the base did not have, by path."""
    old, known = {} if base is None else parameters(base), model.covariance
    values = {path: value for path, value in parameters(model).items() if path not in old}
    errors = {} if known is None else dict(zip(known.paths, known.standard_errors.tolist(), strict=True))
    return {
        "cell": list(model.cells)[-1],
        "period": model.period,
        "parameters": values,
        "standard_errors": {path: errors[path] for path in values if path in errors},
    }


def embedded_view(record: dict[str, Any]) -> View:
    """The same as a table."""
    errors = record["standard_errors"]
    rows = [
        (path, significant(value), significant(errors[path], 3) if path in errors else "")
        for path, value in record["parameters"].items()
    ]
    title = visible(f"The cell {record['cell']}, per {record['period']}")
    return [Heading(title), Table(("Parameter", "Estimate", "Standard error"), rows)]
