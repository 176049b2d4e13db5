"""What an expert may say of a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrisk.errors import InputError, suggest
from jaxrisk.model import Portfolio, check_states
from jaxrisk.model.names import check_name
from jaxrisk.numerics.constraints import NON_NEGATIVE, POSITIVE

KINDS = ("total", "loss", "mean")
_PERIODS_A_YEAR = {"year": 1, "half-year": 2, "quarter": 4, "month": 12, "week": 52, "day": 365}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Statement:
    """One of `total`, `loss` and `mean`. All are about years, whatever the model's period.

        Statement(total=40e6, years=20)  # A year's total exceeds 40 million with probability 1 / 20.
        Statement(loss=10e6, years=50)   # The expected number of losses above 10 million is 1 / 50 a year.
        Statement(mean=9e6)              # A year's total is 9 million on average.

    Attributes:
        years: The return period. That of a total must be above 1.
        cell: The cell that it is about; by default all together.
        given: States of causes that are known to hold, in every period of the year.
    """

    total: float | None = None
    loss: float | None = None
    mean: float | None = None
    years: float | None = None
    cell: str | None = None
    given: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        held, kinds = vars(self), [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(kinds) != 1:
            found = " and ".join(kinds) or "none"
            raise InputError(f"a statement needs one of total, loss and mean, but this has {found}.")
        (kind,) = kinds
        held[kind] = float((NON_NEGATIVE if kind == "loss" else POSITIVE).check(held[kind], kind))
        if self.cell is not None:
            check_name(self.cell, "cell")
        if self.given is not None and not isinstance(self.given, Mapping):
            raise InputError(f"must map each cause's name to its state, but is {self.given!r:.60}.", "given")
        if kind == "mean":
            if self.years is not None:
                raise InputError("is a return period, which a mean does not have. Leave it out.", "years")
            return
        if self.years is None:
            raise InputError("is missing. Give the return period, such as 20 for 1 in 20 years.", "years")
        held["years"] = years = float(POSITIVE.check(self.years, "years"))
        if kind == "total" and years <= 1:
            raise InputError(f"must be above 1, such as 20 for 1 in 20 years, but is {years:g}.", "years")

    @property
    def _kind(self) -> str:
        """Which of `total`, `loss` and `mean` it states."""
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def _stated(self) -> float:
        """What the model's figure is compared with: the total, the mean, or a loss's return period."""
        return getattr(self, "years" if self._kind == "loss" else self._kind)

    def __str__(self) -> str:
        if self._kind == "loss":
            what = f"years between losses above {self.loss:,.12g}"
        else:
            what = "mean annual total" if self._kind == "mean" else f"1-in-{self.years:,.12g}-year total"
        states = " and ".join(f"{cause} = {state}" for cause, state in (self.given or {}).items())
        return what + (f" in {self.cell}" if self.cell else "") + (f", given {states}" if states else "")


def checked(statements: Any, portfolio: Portfolio, cell: str | None, given: Any) -> list[Statement]:
    """The statements, with `cell` and `given` for those that have none of their own."""
    statements = [statements] if isinstance(statements, Statement) else statements
    if not isinstance(statements, list | tuple) or not statements:
        remedy = " Read a file with load_statements." if isinstance(statements, str) else ""
        raise InputError(f"must be one or more Statements, but is {statements!r:.60}.{remedy}", "statements")
    found = []
    for number, statement in enumerate(statements):
        place = f"statements.{number}"
        if not isinstance(statement, Statement):
            raise InputError(f"must be a Statement, but is {statement!r:.60}.", place)
        own = check_cell(portfolio, statement.cell, f"{place}.cell") or cell
        states = given if statement.given is None else statement.given
        states = check_states(portfolio, states, f"{place}.given")
        found.append(dataclasses.replace(statement, cell=own, given=states or None))
    return found


def check_cell(portfolio: Portfolio, cell: str | None, path: str) -> str | None:
    """The name of a cell of the portfolio, or None for all."""
    if cell is not None and check_name(cell, path) not in portfolio.cells:
        raise InputError(f"there is no cell {cell!r}. {suggest(cell, portfolio.cells)}", path)
    return cell


def periods_a_year(portfolio: Portfolio) -> int:
    """How many of the model's periods make a year."""
    if portfolio.period not in _PERIODS_A_YEAR:
        raise InputError(
            f"is {portfolio.period!r}, but statements are about years, and it is not known how many such "
            f"periods make one. {suggest(portfolio.period, _PERIODS_A_YEAR)}",
            "period",
        )
    return _PERIODS_A_YEAR[portfolio.period]
