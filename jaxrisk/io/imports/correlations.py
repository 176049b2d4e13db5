"""A copula's matrix from a table whose rows and columns name the cells, or from a model's own file."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.io.imports.into import Into
from jaxrisk.io.reading import load_without_copula
from jaxrisk.model import Copula, Portfolio
from jaxrisk.model.copula import SLACK, described_moves, matrix_of, pairs_of
from jaxrisk.model.imported import Imported
from jaxrisk.notices import Kind, issues_notices, notify
from jaxrisk.numerics.correlations import nearest_matrix
from jaxrisk.tables import TableSource, labels, numbers, place, read_table


@issues_notices
def import_correlations(
    table: TableSource | None = None,
    *,
    family: str | None = None,
    degrees_of_freedom: float | None = None,
    nearest: bool = False,
    into: Into = None,
) -> Imported:
    """A copula with the correlations in a table. A matrix that is not positive semi-definite is refused.

    Args:
        table: A file's name or a data frame. Its header names the cells, and so does its first column or its
            index. Either triangle may be empty, and so may the diagonal. Without a table, the matrix is that
            in the file `into`.
        family: "gaussian" or "t". By default it is that of the copula of `into`, or else "gaussian".
        degrees_of_freedom: Giving them makes it a t copula.
        nearest: Replace a matrix that is not valid by the nearest valid one. A warning then says which
            entries moved most.
        into: A model, or the name of a model file, whose copula this one replaces. No file is changed.
    """
    model, keys = _model_and_copula(into)
    if table is not None:
        if keys:
            notify(Kind.INPUT, "The model had a copula already. The table's correlations take its place.")
        cells, matrix = read_matrix(table)
        keys |= {"cells": cells, "correlations": matrix, "correlation": None, "loadings": None}
    elif keys.get("correlations") is None:
        raise InputError("is missing, and no model with a matrix was given. Name a table.", "table")
    if family is not None or degrees_of_freedom is not None:
        kept = keys.get("degrees_of_freedom") if family == "t" else None
        keys["degrees_of_freedom"] = kept if degrees_of_freedom is None else degrees_of_freedom
        keys["family"] = family or "t"
    keys["cells"] = keys.get("cells") or list(model.cells)  # type: ignore[union-attr]
    if nearest:
        keys["correlations"] = mended(keys["correlations"], keys["cells"])
    copula = Copula(**keys)
    return Imported(model and dataclasses.replace(model, copula=copula), {}, {}, {}, copula)


def _model_and_copula(into: Into) -> tuple[Portfolio | None, dict[str, Any]]:
    """The model, and the keys of its copula. Those of a file are not yet checked."""
    if isinstance(into, str | os.PathLike):
        return load_without_copula(into)
    if into is None:
        return None, {}
    if not isinstance(into, Portfolio):
        raise InputError(f"must be a Portfolio or the name of a model file, but is {into!r:.60}.", "into")
    names = "family", "cells", "degrees_of_freedom", "correlations", "seed"
    return into, {name: getattr(into.copula, name) for name in names} if into.copula else {}


def mended(rows: Any, cells: Any) -> np.ndarray:
    """The matrix as it is if that is valid, and otherwise the nearest valid one, with a warning."""
    matrix = matrix_of(pairs_of(rows, cells))
    if (least := np.linalg.eigvalsh(matrix)[0]) >= -SLACK:
        return matrix
    found = nearest_matrix(matrix)
    notify(
        Kind.INPUT,
        f"The correlations had the least eigenvalue {least:.3g}, so the nearest valid matrix was taken. "
        f"These entries moved most: {described_moves(matrix, found, cells)}.",
    )
    return found


def read_matrix(table: TableSource) -> tuple[list[str], np.ndarray]:
    """The cells in the order of the table's rows, and the whole matrix."""
    frame = read_table(table, keep_sums=True)
    if set(map(str, frame.index)) == set(frame.columns):
        cells, columns = list(map(str, frame.index)), list(frame.columns)
    else:
        cells, columns = list(labels(frame, frame.columns[0])), list(frame.columns[1:])
    for row, cell in enumerate(cells):
        if cell in cells[:row]:
            raise InputError(f"{place(frame, row)}: the cell {cell!r} has a row already. Keep one.")
        if cell not in columns:
            raise InputError(
                f"{place(frame, row)}: no column is named {cell!r}. The header and the first column must "
                f"name the same cells. {suggest(cell, columns)}"
            )
    for column in (column for column in columns if column not in cells):
        raise InputError(f"the column {column!r} has no row. Add one, or remove the column.", "table")
    given = np.column_stack([_fractions(frame, cell) for cell in cells])
    matrix = np.where(np.isnan(given), np.where(np.eye(len(cells)) > 0, 1, given.T), given)
    for rows, fault in (
        (np.isnan(matrix), "is empty on both sides of the diagonal. Give it, as 0 if there is none."),
        (abs(given) > 1, "is {:.12g}, but must be from -1 to 1. Write 0.3 or 30%."),
        ((np.eye(len(cells)) > 0) & (matrix < 1 - SLACK), "is {:.12g}, but must be 1 or empty."),
        (abs(matrix - matrix.T) > SLACK, "is {:.12g}, but is {:.12g} across the diagonal. Make them equal."),
    ):
        for row, column in np.argwhere(rows)[:1]:
            reason = fault.format(matrix[row, column], matrix[column, row])
            raise InputError(
                f"{place(frame, row)}: the correlation of {cells[row]} with {cells[column]} {reason}"
            )
    return cells, matrix


def _fractions(frame: Any, column: str) -> np.ndarray:
    """A column's numbers, of which any may be a percentage."""
    percent = np.array([isinstance(cell, str) and cell.endswith("%") for cell in frame[column]])
    if percent.any():
        frame = frame.copy()
        frame.loc[percent, column] = [cell[:-1].strip() for cell in frame[column][percent]]
    return numbers(frame, column, allow_empty=True) / np.where(percent, 100, 1)
