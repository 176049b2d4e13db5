"""Experts' statements, from a TOML file."""

import dataclasses

from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.errors import InputError
from jaxrisk.io.documents import check_format, check_keys, parse_toml, within_stack
from jaxrisk.io.text import FilePath, in_file, read_text
from jaxrisk.model.names import inside

FORMAT = 1  # A file need not say so.


def load_statements(file: FilePath) -> list[Statement]:
    """Read a `[[statements]]` table for each statement. Its keys are the fields of `Statement`."""
    with in_file(file) as place, within_stack():
        document = parse_toml(read_text(place))
        check_format({"format": FORMAT} | document, FORMAT)
        check_keys(document, "a file of statements", ("statements", "format"), required=("statements",))
        tables, found = document["statements"], []
        if not isinstance(tables, list):
            raise InputError(
                "must be a list. Begin each with [[statements]], in double brackets.", "statements"
            )
        for number, table in enumerate(tables):
            with inside("statements", number):
                check_keys(table, "a statement", [field.name for field in dataclasses.fields(Statement)])
                found.append(Statement(**table))
        return found
