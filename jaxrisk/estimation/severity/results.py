"""What `fit` returns. These hold plain numbers; the pytree to differentiate is `LossFit.model`."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxrisk.distributions import Frequency, Severity
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.maximum_likelihood import SeverityEstimate
from jaxrisk.model import Portfolio
from jaxrisk.tables.tabular import Tabular


@dataclasses.dataclass(frozen=True, eq=False)
class SeverityFit:
    """One family fitted to one cell.

    Attributes:
        family: As in a model file. For "spliced", `body` is the family below the splice.
        parameters: Those of the law before truncation, fixed ones included.
        standard_errors: Of those that are estimated, from the observed information.
        covariance: In the order of `standard_errors`.
        distribution: The severity of the model: truncated at the threshold, unless from the ground up.
        frequency_factor: The model's losses for each recorded one.
        value_at_risk: The cell's with this severity, in a ranking with dates. NaN if it could not be found.
    """

    family: str
    body: str | None
    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    covariance: np.ndarray = dataclasses.field(repr=False)
    log_likelihood: float
    aic: float
    bic: float
    kolmogorov_smirnov: float
    anderson_darling: float
    distribution: Severity = dataclasses.field(repr=False)
    frequency_factor: float
    _estimates: tuple[SeverityEstimate, ...] = dataclasses.field(repr=False)
    value_at_risk: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class FrequencyFit:
    """The law of the number of recorded losses in a period, and their `counts` over the window."""

    family: str
    parameters: Mapping[str, float]
    standard_errors: Mapping[str, float]
    covariance: np.ndarray = dataclasses.field(repr=False)
    log_likelihood: float
    counts: tuple[int, ...] = dataclasses.field(repr=False)
    distribution: Frequency = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class CellFit:
    """The fits of one cell.

    Attributes:
        ranking: The families that could be fitted, from the lowest AIC up.
        rejected: Why each of the others could not.
        frequency: None without dates.
        threshold: The cell's lowest, or 0 if it has none.
        losses: The number that were fitted; `censored` of them reached their limit.
        below_threshold: The number of rows that were left out for lying below their threshold.
    """

    ranking: tuple[SeverityFit, ...]
    rejected: Mapping[str, str]
    frequency: FrequencyFit | None
    threshold: float
    losses: int
    censored: int
    below_threshold: int
    _data: Losses = dataclasses.field(repr=False)

    @property
    def severity(self) -> SeverityFit:
        """The fit that the model uses: the first of the ranking."""
        return self.ranking[0]


@dataclasses.dataclass(frozen=True)
class Window:
    """The days on which losses were recorded, both ends included, and how many periods they make."""

    start: str
    end: str
    period: str
    periods: float
    stated: bool
    rows_outside: int


@dataclasses.dataclass(frozen=True, eq=False)
class LossFit(Tabular):
    """Severities and frequencies fitted to single losses, by cell.

    Attributes:
        model: For `aggregate`, `capital` or `save_model`, with its covariance. None without dates, as is
            `window`.
        ground_up: Whether the model is of all losses, and not only of those at or above the threshold.
        level: That of each `value_at_risk`.
        warnings: The diagnostics that speak against the fits, which were also issued as Python warnings.
    """

    cells: Mapping[str, CellFit]
    model: Portfolio | None
    ground_up: bool
    window: Window | None
    level: float
    warnings: tuple[str, ...]
