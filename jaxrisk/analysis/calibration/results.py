"""What `calibrate` returns."""

import dataclasses
from collections.abc import Mapping

from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.model import Portfolio
from jaxrisk.tables.tabular import Tabular


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A statement, and the figure that the model gives for it before and after, from `aggregate`.

    The figure is a total, a mean, or the years between losses. `miss` is figure / stated - 1, and
    `relative_error` the numerical error of the figure.
    """

    statement: Statement
    original_figure: float
    figure: float
    miss: float
    relative_error: float
    met: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration(Tabular):
    """A calibrated `model`. The fields of the other way to calibrate are None.

    Attributes:
        parameters: By path, the values of all that could move, the rest of a chosen row included.
        without_effect: The chosen parameters that nothing here depends on. They stay as they were.
        warnings: What speaks against the result. They were also issued as Python warnings.
        statements: The outcome of each.
        met: Whether every statement is met.
        undetermined: The number of directions that the statements leave free. If there are any, the
            result is the solution nearest to the start.
        totals: The number of observed totals.
        standard_errors: By path. They are empty if the totals do not determine every parameter.
    """

    model: Portfolio = dataclasses.field(repr=False)
    parameters: Mapping[str, float]
    original_parameters: Mapping[str, float]
    without_effect: tuple[str, ...]
    warnings: tuple[str, ...]
    statements: tuple[Outcome, ...] | None = None
    met: bool | None = None
    undetermined: int | None = None
    totals: int | None = None
    log_likelihood: float | None = None
    original_log_likelihood: float | None = None
    standard_errors: Mapping[str, float] | None = None
