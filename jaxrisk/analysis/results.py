"""What `capital` returns, whatever the method. A field that does not apply is None."""

from collections.abc import Mapping

from jaxrisk.analysis.allocation import CellFigures
from jaxrisk.numerics.pytree import Node


class Benefit(Node):
    """The sum of the cells' stand-alone figures less the total's. It is NaN if both are infinite."""

    value_at_risk: float
    expected_shortfall: float


class LevelFigures(Node):
    """The risk measures at one level. `relative_error` estimates their error, and errs high.

    A simulation adds a confidence interval for each, and its `relative_error` is the farthest that an end
    lies from its figure. An allocation adds each cell's figures, by name, and the diversification benefit.
    """

    level: float
    value_at_risk: float
    expected_shortfall: float
    relative_error: float
    value_at_risk_interval: tuple[float, float] | None = None
    expected_shortfall_interval: tuple[float, float] | None = None
    cells: Mapping[str, CellFigures] | None = None
    diversification_benefit: Benefit | None = None


class Simulation(Node):
    """How a simulation was run, and its sample's moments, which are infinite where the exact ones are."""

    years: int
    seed: int
    confidence: float
    mean: float
    sd: float


class Capital(Node):
    """The exact mean and standard deviation of the total in one `period`, and its figures at each level."""

    mean: float
    sd: float
    levels: tuple[LevelFigures, ...]
    period: str
    method: str = "fft"
    simulation: Simulation | None = None

    static_fields = ("period", "method")
