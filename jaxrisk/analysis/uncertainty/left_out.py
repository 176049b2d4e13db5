"""The cells that have no covariance, and how much of a figure its interval therefore takes as exact."""

import contextlib
import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxrisk.aggregation.aggregate import prepare
from jaxrisk.analysis.allocation import euler_contributions
from jaxrisk.analysis.results import LevelFigures
from jaxrisk.analysis.uncertainty.problem import MEASURES, IntervalProblem
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Portfolio
from jaxrisk.model.names import dotted
from jaxrisk.notices import collected

_SHARE_RTOL = 1e-4  # A share is printed to a tenth of a percent.
_NAMED = 3


def cells_left_out(portfolio: Portfolio, varied: Collection[str]) -> tuple[str, ...]:
    """The cells none of whose own parameters is among the `varied` paths."""
    owners = {path[:at] for path in varied for at, sign in enumerate(path) if sign == "."}
    return tuple(name for name in portfolio.cells if dotted("cells", name) not in owners)


def shares_left_out(problem: IntervalProblem, figures: LevelFigures, cells: Collection[str]) -> list[float]:
    """For each measure, these cells' Euler contributions over the figure. It is NaN if that is not known."""
    is_left_out = np.array([name in cells for name in problem.portfolio.cells])
    totals, parts = [getattr(figures, name) for name in MEASURES], np.full((2, len(is_left_out)), np.nan)
    if figures.cells is not None:
        parts[:] = [
            [getattr(cell, f"{name}_contribution") for cell in figures.cells.values()] for name in MEASURES
        ]
    else:
        with contextlib.suppress(InputError, NumericalError), collected():
            whole = prepare(problem.portfolio, problem.given, problem.do, problem.rtol)
            rtol = max(problem.rtol, _SHARE_RTOL)
            parts[:] = euler_contributions(*whole, np.array([figures.level]), totals[0], totals[1], rtol)
    pairs = zip(parts[:, is_left_out].sum(axis=1).tolist(), totals, strict=True)
    return [part / total if 0 < abs(total) < math.inf else math.nan for part, total in pairs]


def left_out_note(cells: Sequence[str], level: float, shares: Sequence[float]) -> str:
    """The sentence that goes with the intervals."""
    names = ", ".join(cells[:_NAMED]) + f" and {len(cells) - _NAMED:,} more" * (len(cells) > _NAMED)
    whose = (
        f"the cell {names}, which has" if len(cells) == 1 else f"{len(cells):,} cells ({names}), which have"
    )
    note = f"The intervals leave out the uncertainty of {whose} no covariance."
    pairs = zip(MEASURES, shares, strict=True)
    known = [f"{share:z.1%} of the {name.replace('_', ' ')}" for name, share in pairs if math.isfinite(share)]
    subject = "It contributes" if len(cells) == 1 else "They contribute"
    return note + f" {subject} {' and '.join(known)} at {level}." * bool(known)
