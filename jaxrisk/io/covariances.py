"""A covariance in a model file: a `[[covariance]]` table for each set of correlated estimates."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxrisk.errors import InputError
from jaxrisk.model import Covariance, Portfolio, parameters
from jaxrisk.model.covariance import blocks, bound, joined
from jaxrisk.model.names import inside, quoted

_KEYS = ("paths", "estimates", "standard_errors", "correlations")


def read_covariance(
    document: dict[str, Any], portfolio: Portfolio, check_keys: Callable[..., None]
) -> Covariance | None:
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
        return joined(parts)


def covariance_tables(covariance: Covariance) -> Iterator[str]:
    """The text of each table. The repr of a float is valid TOML, and reads back as the same float."""
    for block in blocks(covariance):
        lines = [
            "[[covariance]]",
            f"paths = {_rows(list(map(quoted, block.paths)))}",
            f"estimates = {block.estimates.tolist()}",
            f"standard_errors = {block.standard_errors.tolist()}",
        ]
        if len(block.paths) > 1:
            lines.append(f"correlations = {_rows(block.correlations.tolist())}")
        yield "\n".join(lines)


def _rows(entries: list[Any]) -> str:
    if len(entries) == 1:
        return f"[{entries[0]}]"
    return "[\n" + "".join(f"    {entry},\n" for entry in entries) + "]"
