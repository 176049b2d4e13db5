"""What `influence` returns, and what it is made from."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.model import Portfolio
from jaxrisk.tables.tabular import Tabular


@dataclasses.dataclass(frozen=True, slots=True)
class LossInfluence:
    """One row of a table of losses.

    Attributes:
        source: "internal" or "external".
        line: The row's line in its file, or its label in a data frame.
        label: Its entry in the column that was named to identify it. Likewise `date` and `cell`.
        used: False for a row below its threshold or outside the window, which moves nothing.
        derivative: Of the figure in this amount.
        change: In the figure if the row were left out: from a refit if it was `refitted`, else the estimate.
            It is NaN if there is then no fit.
        estimated_change: The estimate that is made for every row at once.
    """

    source: str
    line: Any
    label: str | None
    date: str | None
    cell: str | None
    amount: float
    used: bool
    derivative: float
    change: float
    estimated_change: float
    refitted: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Influence(Tabular):
    """A figure of the fitted `model`, and what each loss does to it.

    Attributes:
        families: The severity's family by cell. It is held fixed.
        losses: The internal rows in their order, then the external ones.
        estimate_error: The largest relative error of `estimated_change` among the rows that were refitted.
        method: "fit"; or for an average, "enumerate" or "sample", in which case all has Monte Carlo error.
    """

    measure: str
    level: float | None
    value: float
    relative_error: float | None
    method: str
    families: Mapping[str, str]
    estimate_error: float | None
    losses: tuple[LossInfluence, ...] = dataclasses.field(repr=False)
    model: Portfolio = dataclasses.field(repr=False)


class LossEffects(NamedTuple):
    """How some losses move a model: a row for each loss, and a column for each of `paths`.

    `rows` are the positions in the table of `source`. `refit` gives the model without one of these losses,
    by its place among them, or None if there is then no fit.
    """

    source: str
    rows: np.ndarray
    paths: Sequence[str]
    in_amount: np.ndarray
    left_out: np.ndarray
    refit: Callable[[int], Portfolio | None]


class FittedModel(NamedTuple):
    """A fitted model, with the effects of all its losses on its parameters."""

    model: Portfolio
    method: str
    families: Mapping[str, str]
    effects: Sequence[LossEffects]
