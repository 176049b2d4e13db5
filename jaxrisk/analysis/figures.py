"""The capital figures of a model."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation import aggregate
from jaxrisk.errors import InputError
from jaxrisk.model import Model, as_portfolio
from jaxrisk.numerics.pytree import Node


class LevelFigures(Node):
    """The risk measures at one level. `relative_error` estimates their error, and errs high."""

    level: float
    value_at_risk: float
    expected_shortfall: float
    relative_error: float


class Capital(Node):
    """The mean and standard deviation of the total loss in one `period`, and its figures at each level."""

    mean: float
    sd: float
    levels: tuple[LevelFigures, ...]
    period: str

    static_fields = ("period",)


def capital(
    model: Model,
    levels: float | Iterable[float] = (0.999,),
    *,
    given: Mapping[str, str] | None = None,
    do: Mapping[str, str] | None = None,
    rtol: float = 1e-6,
) -> Capital:
    """The value at risk and expected shortfall of the total loss at each level, with their error.

    `given` conditions on the states of causes; `do` sets them, which leaves their parents as they were.
    An error above `rtol` gives an `AccuracyWarning`, and one above 1e-2 a `NumericalError`.
    """
    portfolio = as_portfolio(model)
    asked: tuple[Any, ...] = (
        tuple(levels) if np.iterable(levels) and not isinstance(levels, str) else (levels,)
    )
    if not asked:
        raise InputError("is empty. Give at least one level, such as 0.999.", "levels")
    total = aggregate(portfolio, levels=asked, rtol=rtol, given=given, do=do)
    figures = tuple(
        LevelFigures(
            _plain(level),
            _plain(total.value_at_risk(level)),
            _plain(total.expected_shortfall(level)),
            _plain(total.relative_error(level)),
        )
        for level in asked
    )
    return Capital(_plain(total.mean), _plain(total.sd), figures, portfolio.period)


def _plain(figure: Any) -> Any:
    return figure if isinstance(figure, jax.core.Tracer) else float(figure)
