"""A covariance in a model file: a `[[covariance]]` table for each set of correlated estimates."""

import dataclasses
from typing import Any

from jaxrisk.errors import InputError
from jaxrisk.io.documents import check_keys
from jaxrisk.model import Covariance, Portfolio, parameters
from jaxrisk.model.covariance import bound, joined
from jaxrisk.model.estimation import Estimation, Sample
from jaxrisk.model.names import dotted, inside, quoted
from jaxrisk.notices import Kind, Notice

_KEYS = ("paths", "estimates", "standard_errors", "correlations")
# Format 1 holds a caveat as one sentence, and marks its kind by how it begins. Never change these.
_OF_THE_FIT, _OF_THE_CELL = "Warning of the fit: ", "Of the cell "


def read_covariance(document: dict[str, Any], portfolio: Portfolio) -> Covariance | None:
    """The covariance that a model file gives to the parameters of its portfolio, if any."""
    tables = document.get("covariance", [])
    if not isinstance(tables, list):
        raise InputError("must be a list of tables. Begin each with [[covariance]].", "covariance")
    if not tables:
        return None
    values, parts = parameters(portfolio), []
    for position, table in enumerate(tables):
        with inside("covariance", position):
            check_keys(table, "a covariance", _KEYS, required=("paths", "standard_errors"))
            part = Covariance._from_errors(
                table["paths"], table["standard_errors"], table.get("correlations"), table.get("estimates")
            )
            parts.append(bound(part, values))
    with inside("covariance"):
        covariance = joined(parts)
    with inside("estimation"):
        estimation = _estimation(document.get("estimation", {}))
        estimation.check(portfolio.cells, portfolio.causes)
    return covariance._with(_estimation=estimation)


def _estimation(table: Any) -> Estimation:
    check_keys(table, "the estimation", ("between", "caveats", "cells"))
    caveats, cells, samples = table.get("caveats", []), table.get("cells", {}), {}
    if not isinstance(caveats, list) or not all(isinstance(caveat, str) for caveat in caveats):
        raise InputError(f"must be a list of sentences in quotes, but is {caveats!r:.60}.", "caveats")
    if not isinstance(cells, dict):
        raise InputError("must hold a table for each name. Begin each with [estimation.cells.NAME].", "cells")
    for name, entry in cells.items():
        with inside("cells", name):
            keys = [field.name for field in dataclasses.fields(Sample)]
            check_keys(entry, "a cell's sample", keys, required=("losses", "periods"))
            samples[name] = Sample(**entry)
    return Estimation(samples, table.get("between"), tuple(map(_read_caveat, caveats)))


def _read_caveat(text: str) -> Notice:
    if text.startswith(_OF_THE_FIT):
        return Notice(Kind.FIT, text.removeprefix(_OF_THE_FIT))
    return Notice(Kind.PREDICTION if text.startswith(_OF_THE_CELL) else Kind.CAVEAT, text)


def _caveat_text(caveat: Notice) -> str:
    return caveat.text if _read_caveat(caveat.text) == caveat else _OF_THE_FIT + caveat.text


def covariance_table(block: Covariance) -> str:
    """The text of one set of estimates. The repr of a float is valid TOML, and reads back unchanged."""
    lines = [
        "[[covariance]]",
        f"paths = {_rows(list(map(quoted, block.paths)))}",
        f"estimates = {block.estimates.tolist()}",
        f"standard_errors = {block.standard_errors.tolist()}",
    ]
    if len(block.paths) > 1:
        lines.append(f"correlations = {_rows(block.correlations.tolist())}")
    return "\n".join(lines)


def estimation_table(covariance: Covariance) -> list[str]:
    """The text of `[estimation]`, or nothing if it would be empty."""
    estimation, lines = covariance._estimation, ["[estimation]"]
    if estimation.between is not None:
        lines.append(f"between = {quoted(estimation.between)}")
    if estimation.caveats:
        lines.append(f"caveats = {_rows([quoted(_caveat_text(each)) for each in estimation.caveats])}")
    for name, sample in estimation.cells.items():
        entries = ", ".join(f"{key} = {value!r}" for key, value in vars(sample).items() if value)
        lines.append(f"{dotted('cells', name)} = {{ {entries} }}")
    return ["\n".join(lines)] * (len(lines) > 1)


def _rows(entries: list[Any]) -> str:
    if len(entries) == 1:
        return f"[{entries[0]}]"
    return "[\n" + "".join(f"    {entry},\n" for entry in entries) + "]"
