"""A copula's correlations as a table and as JSON."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxrisk.model import Copula
from jaxrisk.model.copula import full_matrix, members_of
from jaxrisk.presentation.blocks import Heading, Notes, Table, View

MOST_SHOWN = 12  # A table of more cells is too wide to read.


def copula_name(copula: Copula) -> str:
    """Such as "Gaussian copula"."""
    degrees = copula.degrees_of_freedom
    return "Gaussian copula" if degrees is None else f"t copula with {float(degrees):g} degrees of freedom"


def copula_record(copula: Copula, all_cells: Collection[str]) -> dict[str, Any]:
    """What `jaxrisk import correlations --json` prints."""
    cells, degrees = members_of(copula, all_cells), copula.degrees_of_freedom
    matrix = full_matrix(copula, len(cells))
    return {
        "family": copula.family,
        "degrees_of_freedom": None if degrees is None else float(degrees),
        "cells": list(cells),
        "correlations": matrix.tolist(),
        "least_eigenvalue": max(float(np.linalg.eigvalsh(matrix)[0]), 0.0),
    }


def matrix_table(record: dict[str, Any]) -> Table:
    """The lower triangle. Its columns are numbered as its rows are."""
    rows = [
        (f"{at}. {cell}", *(f"{entry:z.3f}" for entry in row[:at]), *[""] * (len(row) - at))
        for at, (cell, row) in enumerate(zip(record["cells"], record["correlations"], strict=True), 1)
    ]
    return Table(("Cell", *(str(at + 1) for at in range(len(rows)))), rows)


def copula_view(copula: Copula, all_cells: Collection[str]) -> View:
    """The matrix if it is small, and which cells it leaves out."""
    record = copula_record(copula, all_cells)
    count, others = len(record["cells"]), [cell for cell in all_cells if cell not in record["cells"]]
    notes = [f"Least eigenvalue: {round(record['least_eigenvalue'], 9):.3g}."]
    if others:
        listed = ", ".join(others[:MOST_SHOWN]) + f" and {len(others) - MOST_SHOWN:,} more" * (
            others[MOST_SHOWN:] != []
        )
        notes.append(f"Not in the copula, and so independent given the causes: {listed}.")
    tables = [matrix_table(record)] * (count <= MOST_SHOWN)
    return [Heading(f"A {copula_name(copula)}, on {count} cells"), *tables, Notes(notes)]
