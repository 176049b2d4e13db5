"""Experts' statements, from a TOML file."""

import dataclasses

from jaxrisk.analysis.calibration import Statement
from jaxrisk.errors import InputError
from jaxrisk.io.reading import _check_keys, _parse_toml
from jaxrisk.io.text import FilePath, in_file, read_text
from jaxrisk.model.names import inside


def load_statements(file: FilePath) -> list[Statement]:
    """Read a `[[statements]]` table for each statement. Its keys are the fields of `Statement`."""
    with in_file(file) as place:
        document = _parse_toml(read_text(place))
        _check_keys(document, "a file of statements", ("statements",), required=("statements",))
        tables, found = document["statements"], []
        if not isinstance(tables, list):
            raise InputError(
                "must be a list. Begin each with [[statements]], in double brackets.", "statements"
            )
        for number, table in enumerate(tables):
            with inside("statements", number):
                _check_keys(
                    table, "a statement", [f.name for f in dataclasses.fields(Statement)], required=()
                )
                found.append(Statement(**table))
        return found
