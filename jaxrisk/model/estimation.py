"""What a covariance records of how its estimates were made: the `[estimation]` table of a model file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxrisk.distributions.base import Formula
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.cause import Cause, all_parents
from jaxrisk.model.names import check_name, dotted
from jaxrisk.notices import Kind, Notice
from jaxrisk.numerics.constraints import NON_NEGATIVE, POSITIVE

_MOST_WARNINGS = 20


@dataclasses.dataclass(frozen=True)
class Sample:
    """The records that a cell was fitted to, as far as a bootstrap needs them to simulate others.

    Attributes:
        losses: The number that the severity was fitted to.
        periods: The length of the window in which they were counted.
        threshold: They were recorded at or above this, or else it is 0.
        limit: One that reached this is known only to have done so.
    """

    losses: int
    periods: float
    threshold: float = 0.0
    limit: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            losses=whole_number(self.losses, "losses"),
            periods=float(POSITIVE.check(self.periods, "periods")),
            threshold=float(NON_NEGATIVE.check(self.threshold, "threshold")),
            limit=None if self.limit is None else float(POSITIVE.check(self.limit, "limit")),
        )
        if self.losses < 2:
            raise InputError(f"must be at least 2, as for any fit, but is {self.losses}.", "losses")
        if self.limit is not None and self.limit <= self.threshold:
            raise InputError("must be above the threshold. Raise it, or leave it out.", "limit")


@dataclasses.dataclass(frozen=True)
class Estimation:
    """How the estimates of a covariance were made.

    Attributes:
        cells: The sample of each cell that can be simulated and fitted again.
        between: The cause whose states are rival models, one of which is true.
        caveats: What the covariance leaves out, and the fit's warnings. They go with every interval.
            Each is a `Notice`; a plain sentence is taken as one of the kind `CAVEAT`.
    """

    cells: Mapping[str, Sample] = dataclasses.field(default_factory=dict)
    between: str | None = None
    caveats: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        notices = (Notice(Kind.CAVEAT, each) if isinstance(each, str) else each for each in self.caveats)
        vars(self)["caveats"] = tuple(notices)

    def __or__(self, other: "Estimation") -> "Estimation":
        caveats = tuple(dict.fromkeys(self.caveats + other.caveats))
        return Estimation({**self.cells, **other.cells}, self.between or other.between, caveats)

    def check(self, cells: Mapping[str, Any], causes: Mapping[str, Cause]) -> None:
        """Raise an `InputError` unless the names are those of this model."""
        for name in self.cells:
            if name not in cells:
                raise InputError(f"is not a cell of the model. {suggest(name, cells)}", dotted("cells", name))
        if self.between is None:
            return
        if check_name(self.between, "between") not in causes:
            raise InputError(
                f"there is no cause {self.between!r}. {suggest(self.between, causes)}", "between"
            )
        row = causes[self.between].probabilities
        if (
            row is None
            or isinstance(row, Formula)
            or any(self.between in all_parents(c) for c in causes.values())
        ):
            raise InputError(
                "must name a discrete cause that has no parents and is the parent of no other cause.",
                "between",
            )


def cell_warnings(cells: Mapping[str, Any]) -> list[Notice]:
    """Those that the cells hold themselves, as one that comes from a register may."""
    texts = [f"The cell {name!r}: {text}" for name, cell in cells.items() for text in cell._warnings]
    if (more := len(texts) - _MOST_WARNINGS) > 0:
        texts[_MOST_WARNINGS:] = [f"The cells have {more:,} more such warnings, which the model file lists."]
    return [Notice(Kind.FIT, text) for text in texts]


def fit_warnings(model: Any) -> list[Notice]:
    """The warnings of a model's cells and fit, which bear on every figure, for whoever has not seen them."""
    caveats = () if model.covariance is None else model.covariance._estimation.caveats
    return cell_warnings(model.cells) + [
        Notice(kind, f"From the model's fit: {text}" if kind is Kind.FIT else text)
        for kind, text in caveats
        if kind is not Kind.CAVEAT
    ]
