"""One average for each cell that a column names, and the model of them all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.estimation.severity.covariances import with_warnings
from jaxrisk.estimation.severity.results import Window
from jaxrisk.estimation.severity.window import calendar_of
from jaxrisk.model import Portfolio
from jaxrisk.model.merging import as_cell_named, merged
from jaxrisk.notices import Kind, collected, notices_so_far, notify
from jaxrisk.tables import find_column, labels
from jaxrisk.tables.columns import first_column

_BY_ROW = ("threshold", "external_threshold", "risk_type", "probability")


def cell_names(internal: Any, external: Any, cell: str, amount: str | None) -> list[str]:
    """The cells of the internal table."""
    if amount is None or not all(hasattr(table, "columns") for table in (internal, external)):
        raise InputError("names a column, so it needs two tables and the column of their amounts.", "cell")
    if not len(internal):
        raise InputError("there are no internal losses to fit. Check the table.")
    return list(map(str, dict.fromkeys(labels(internal, find_column(internal, cell, "cell")))))


def average_by_cell(
    average: Callable[..., Average], internal: Any, external: Any, cell: str, options: dict[str, Any]
) -> CellAverages:
    """`average` takes the two tables of one cell, and the `options`."""
    ours = np.asarray(labels(internal, find_column(internal, cell, "cell")))
    _check(options, len(set(ours)))
    theirs = _external_cells(external, cell, set(ours))
    window = None
    if options["date"] is not None:  # All cells share one window, as they do in `fit`.
        date = find_column(internal, options["date"], "date")
        dates = calendar_of(internal, date, "year", options["start"], options["end"])
        window = dates.window
        options = options | {"start": window.start, "end": window.end}
        for warning in dates.warnings:
            notify(Kind.FIT, warning)
    cells = {}
    for name in map(str, dict.fromkeys(ours)):
        prefix, own = f"cell {name!r}: ", external if theirs is None else external[theirs == name]
        try:
            with collected() as notices:
                cells[name] = _with_window(average(internal[ours == name], own, **options), window)
        except InputError as error:
            raise InputError(prefix + error.reason, error.path) from None
        except NumericalError as error:
            raise NumericalError(f"{prefix}{error}") from None
        finally:
            for kind, text in notices:
                notify(kind, prefix + text)
    mixture = _model_of(cells, "mixture") if len(cells) == 1 else None
    return CellAverages(cells, _model_of(cells, "model"), mixture)


def _with_window(result: Average, window: Window | None) -> Average:
    """The cells' window as it was found, although each cell was told its ends."""
    return result if result._run is None else result._replaced(_run=result._run._replace(window=window))


def _check(options: dict[str, Any], cells: int) -> None:
    for name in (name for name in _BY_ROW if np.ndim(options[name])):
        raise InputError("must be a column or one number, since the tables are split by cell.", name)
    if options["frequency"] is not None and cells > 1:
        raise InputError("would be the same for every cell. Fit each cell's own to the dates.", "frequency")


def _external_cells(external: Any, cell: str, known: set[str]) -> np.ndarray | None:
    """The cell of each external loss, or None if the table does not say."""
    if (column := first_column(external, [cell])) is None:
        notify(
            Kind.INPUT, f"the external table has no column {cell!r}, so every cell is offered all its losses."
        )
        return None
    names = np.asarray(labels(external, column))
    if others := [str(name) for name in dict.fromkeys(names) if name not in known]:
        listed = ", ".join(map(repr, others[:5])) + f" and {len(others) - 5:,} more" * (len(others) > 5)
        notify(Kind.INPUT, f"left out the external losses of cells that have no internal ones: {listed}.")
    return names


def _model_of(cells: dict[str, Average], field: str) -> Portfolio | None:
    """The cells' models side by side, with all the warnings so far, each of which names its cell."""
    parts = {name: getattr(result, field) for name, result in cells.items()}
    if any(part is None for part in parts.values()):
        return None
    model, *others = (as_cell_named(part, name) for name, part in parts.items())
    for other in others:
        model = merged(model, other)
    if model.covariance is None:
        return model
    warnings = [notice.text for notice in notices_so_far()]
    return model._replaced(covariance=with_warnings(model.covariance, warnings))
