"""What `capital` returns, whatever the method. A field that does not apply is None."""

from collections.abc import Mapping

from jaxrisk.analysis.allocation import CellFigures
from jaxrisk.numerics.pytree import Node
from jaxrisk.tables.tabular import Tabular


class Benefit(Node):
    """The capital that diversification, or a cover, saves. It is NaN if it is infinite either way."""

    value_at_risk: float
    expected_shortfall: float


class GrossFigures(Node):
    """The risk measures before any cover."""

    value_at_risk: float
    expected_shortfall: float


class CoverFigures(Node):
    """What a cover pays in one period: the mean, the chance of anything, and that of its aggregate limit."""

    expected_recovery: float
    probability_of_payment: float
    probability_of_exhaustion: float | None = None


class ConfidenceInterval(Node):
    """How far the sampling error of the estimated parameters may move a figure. An end may be infinite.

    `shares` is each parameter's share of the variance, by path and the largest first. They add up to 1;
    one is negative if its parameter's error offsets that of another. In a mixture over models, the path
    of the cause has the share of the variance between them. They and `standard_error`, which is in the
    figure's unit, come from the delta method, and are empty and NaN where that does not apply.

    If some cells have no covariance, `share_left_out` is their Euler contribution over the figure.
    """

    lower: float
    upper: float
    standard_error: float
    shares: Mapping[str, float]
    share_left_out: float | None = None


class Uncertainty(Node):
    """How the confidence intervals were found, and what they leave out.

    Attributes:
        method: "delta" or "bootstrap"; or "none" if the model's covariance could not be used.
        estimated: The paths of the parameters that have a variance.
        fixed: Those of the others, which are taken as exact.
        notes: Why a figure has no interval or no upper end, and other things to know, as sentences.
        refitted: In a bootstrap, the paths that were fitted again to simulated losses.
        drawn: Those that were drawn from their normal law instead.
        unconverged: The replicates in which a refit found no finite optimum. They stand where it stopped.
        failed: Those that gave no figure. Each counts as lying beyond both ends of an interval.
        cells_left_out: The cells that have no parameter with a variance, if there are any.
    """

    method: str
    confidence: float
    estimated: tuple[str, ...]
    fixed: tuple[str, ...]
    notes: tuple[str, ...]
    replicates: int | None = None
    seed: int | None = None
    refitted: tuple[str, ...] | None = None
    drawn: tuple[str, ...] | None = None
    unconverged: int | None = None
    failed: int | None = None
    cells_left_out: tuple[str, ...] | None = None

    static_fields = ("method", "estimated", "fixed", "notes", "refitted", "drawn", "cells_left_out")


class LevelFigures(Node):
    """The risk measures at one level. `relative_error` estimates their error, and errs high.

    A simulation adds a confidence interval for each, and its `relative_error` is the farthest that an end
    lies from its figure. An allocation adds each cell's figures, by name, and the diversification benefit.
    The two fields that end in `_confidence` are for another error: that of the estimated parameters.
    Net figures have the `gross` ones beside them, and by cover the `capital_saved`, given the other covers.
    """

    level: float
    value_at_risk: float
    expected_shortfall: float
    relative_error: float
    value_at_risk_interval: tuple[float, float] | None = None
    expected_shortfall_interval: tuple[float, float] | None = None
    cells: Mapping[str, CellFigures] | None = None
    diversification_benefit: Benefit | None = None
    value_at_risk_confidence: ConfidenceInterval | None = None
    expected_shortfall_confidence: ConfidenceInterval | None = None
    gross: GrossFigures | None = None
    capital_saved: Mapping[str, Benefit] | None = None


class Simulation(Node):
    """How a simulation was run, and its sample's moments, which are infinite where the exact ones are."""

    years: int
    seed: int
    confidence: float
    mean: float
    sd: float


class Capital(Node, Tabular):
    """The exact mean and standard deviation of the total in one `period`, and its figures at each level.

    If the model has covers, `basis` says which total that is.
    """

    mean: float
    sd: float
    levels: tuple[LevelFigures, ...]
    period: str
    method: str = "fft"
    simulation: Simulation | None = None
    uncertainty: Uncertainty | None = None
    basis: str | None = None
    gross_mean: float | None = None
    covers: Mapping[str, CoverFigures] | None = None

    static_fields = ("period", "method", "basis")

    @property
    def _has_intervals(self) -> bool:
        """Whether confidence intervals were sought. Their notes then hold the model's caveats."""
        return self.uncertainty is not None and self.uncertainty.method != "none"
