"""Adding to the text of a model file, which keeps its comments and its layout."""

import itertools
import re
import tomllib
from collections.abc import Iterable, Mapping

from jaxrisk.errors import InputError
from jaxrisk.io.covariances import covariance_table, estimation_table
from jaxrisk.io.documents import parse_toml
from jaxrisk.io.writing import check_size, copula_table, part_tables
from jaxrisk.model import Cause, Portfolio
from jaxrisk.model.covariance import blocks
from jaxrisk.model.names import visible

# A table's heading. A row of a matrix also begins with a bracket, but a number follows it.
_HEADING = re.compile(r"""\s*\[\[?\s*["']?([A-Za-z_]\w*)""")


def with_additions(
    old: str,
    model: Portfolio | None,
    notes: Iterable[str],
    *,
    causes: Mapping[str, Cause] | None = None,
    has_new_copula: bool = False,
) -> str:
    """The old text, followed by the tables of the model that it lacks. `causes` serve if there is no model.

    Only `[copula]` and `[estimation]` are ever written anew. The notes become comments at the top, where a
    report finds them.
    """
    document, causes = parse_toml(old), (causes or {}) if model is None else model.causes
    causes = {name: cause for name, cause in causes.items() if name not in document.get("causes", {})}
    cells = {} if model is None else model.cells
    cells = {name: cell for name, cell in cells.items() if name not in document.get("cells", {})}
    tables = part_tables(causes, cells)
    if model is not None and model.copula is not None:
        # A matrix that was for all cells must now name its own.
        needs_names = bool(cells) and model.copula.cells and "cells" not in document.get("copula", {})
        if has_new_copula or needs_names:
            old = _without_table(old, "copula")
            tables.append(copula_table(model.copula))
    if model is not None and model.covariance is not None:
        known = {path for table in document.get("covariance", []) for path in table["paths"]}
        if added := [block for block in blocks(model.covariance) if block.paths[0] not in known]:
            old = _without_table(old, "estimation")
            tables += [*map(covariance_table, added), *estimation_table(model.covariance)]
    lines = old.rstrip("\r\n").split("\n")
    top = len(list(itertools.takewhile(lambda line: line.startswith("#"), lines)))
    lines[top:top] = [f"# {visible(note)}" for note in notes]
    text = "\n\n".join(["\n".join(lines), *tables]) + "\n"
    check_size(text)
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise InputError(
            "has its cells, causes or covariances between braces, where none can be added. "
            "Begin each with [cells.NAME], [causes.NAME] or [[covariance]]."
        ) from None
    return text


def _without_table(text: str, key: str) -> str:
    """The lines of comment inside the table stay."""
    kept, is_inside = [], False
    for line in text.split("\n"):
        if heading := _HEADING.match(line):
            is_inside = heading[1] == key
        if not is_inside or line.lstrip().startswith("#"):
            kept.append(line)
    rest = {name: value for name, value in tomllib.loads(text).items() if name != key}
    try:
        if tomllib.loads(shorter := "\n".join(kept)) == rest:
            return shorter
    except tomllib.TOMLDecodeError:
        pass
    raise InputError(f"must be written anew, but is not laid out as one table. Begin it with [{key}].", key)
