"""Putting what was imported into a model."""

import os
from collections.abc import Mapping
from typing import TypeAlias

from jaxrisk.errors import InputError
from jaxrisk.io.reading import parse_model
from jaxrisk.io.text import FilePath, in_file, read_text
from jaxrisk.model import Cause, Cell, Model, Portfolio, as_portfolio
from jaxrisk.model.imported import Imported, ImportedScenario
from jaxrisk.model.merging import extended

Into: TypeAlias = Model | FilePath | None

PERIOD = "year"  # That of a register's frequencies, and of an event table's rates.


def imported(
    into: Into,
    cells: Mapping[str, Cell],
    causes: Mapping[str, Cause],
    scenarios: Mapping[str, ImportedScenario] | None = None,
) -> Imported:
    """The result of an import. The cells of a file that it goes into may name the new causes already."""
    period, model = PERIOD if cells else None, None
    if into is None:
        model = Portfolio(cells, causes, PERIOD) if cells else None
    elif isinstance(into, str | os.PathLike):
        with in_file(into) as place:
            base = parse_model(read_text(place), needs_cells=False, more_causes=causes)
            model = extended(base, cells, period=period) if cells else base if base.cells else None
    elif isinstance(into, Cell | Portfolio):
        try:
            model = extended(as_portfolio(into), cells, causes, period)
        except InputError as error:
            raise error.under("into") from None
    else:
        raise InputError(f"must be a model or the name of a model file, but is {into!r:.60}.", "into")
    return Imported(model, dict(cells), dict(causes), dict(scenarios or {}))
