"""Results as strict JSON. Scripts depend on these keys: add to them, and never rename one."""

import json
import math
from collections.abc import Mapping
from typing import Any

from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.sensitivity import Sensitivity
from jaxrisk.numerics.pytree import Node, given_fields


def capital_record(result: Capital) -> dict[str, Any]:
    """What `jaxrisk capital --json` prints."""
    return as_tables(result)


def as_tables(value: Any) -> Any:
    """The value with each result inside it as a table of the fields that it has."""
    if isinstance(value, Node):
        value = given_fields(value)
    if isinstance(value, Mapping):
        return {key: as_tables(entry) for key, entry in value.items()}
    return list(map(as_tables, value)) if isinstance(value, tuple) else value


def sensitivity_record(result: Sensitivity) -> dict[str, Any]:
    """What `jaxrisk sensitivity --json` prints."""
    heading = ("measure", "level", "value", "relative_error", "period")
    by_path = ("derivatives", "elasticities", "effects", "parameters")
    return {name: getattr(result, name) for name in heading + ("basis",) * bool(result.basis) + by_path}


def strict_json(record: Mapping[str, Any]) -> str:
    """JSON that any parser accepts: infinity is "inf" or "-inf", and an undefined figure is null."""
    return json.dumps(_strict(record), indent=2, allow_nan=False)


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
