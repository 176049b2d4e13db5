"""What `average` returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from jaxrisk.estimation.averaging.data import Source
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.averaging.weights import Background
from jaxrisk.estimation.severity.results import Window
from jaxrisk.model import Model, Portfolio
from jaxrisk.numerics.pytree import Node
from jaxrisk.tables.tabular import Tabular


class Run(NamedTuple):
    """The losses of an average and its most probable family's posterior, which `influence` starts from."""

    internal: Source
    external: Source
    background: Background
    posterior: Posterior
    frequency: Any
    window: Window | None  # That of the frequency, if it was fitted to dates.


class Convergence(Node):
    """The checks on the chains, and the Monte Carlo standard errors of their estimates."""

    draws: int
    r_hat: float
    effective_draws: float
    acceptance: float
    estimate_errors: dict[str, float]
    log_evidence_error: float

    static_fields = ("draws",)


class FamilyAverage(Node):
    """One family's posterior probability and its average over subsets. `convergence` is None if exact."""

    probability: Any
    estimate: dict[str, Any]
    variance_within: dict[str, Any]
    variance_between: dict[str, Any]
    penalised_weight: Any
    convergence: Convergence | None = None


class Subset(Node):
    """One model: positions among the external rows, from 0, with its posterior probability and its fit."""

    rows: tuple[int, ...]
    family: str
    probability: float
    parameters: dict[str, float]

    static_fields = ("rows", "family")


class Alternative(Node):
    """One way to use the external losses.

    Attributes:
        parameters: Those of the most probable family. The mixture has none.
        quantile: Of one loss, at the level.
        penalised: Whether the penalty decides this fit, for the internal and the pooled one.
        value_at_risk: Of a period's total, if a frequency is known.
        relative_error: Its numerical error; for the mixture, that of standing a few fits for all is in it.
        monte_carlo_error: If subsets were sampled, the standard error of the value at risk, over its size.
    """

    parameters: dict[str, float]
    quantile: float
    penalised: bool | None = None
    value_at_risk: float | None = None
    relative_error: float | None = None
    monte_carlo_error: float | None = None


class Average(Node, Tabular):
    """A severity averaged over subsets of the external losses, and perhaps over families.

    Attributes:
        family: The most probable family, which the next three describe.
        estimate: The averaged parameters (the paper's Equation 1).
        variance_within: The average of the fits' own variances (the first sum of Equation 3).
        variance_between: The variance of the fits about the average (its second sum).
        inclusion: The posterior probability that each external row is in the subset; 0 below its threshold.
        inclusion_errors: Their Monte Carlo standard errors, if subsets were sampled.
        subsets: The most probable models (Equation 2); of those visited, if they were sampled.
        effective_models: The exponential of the posterior's entropy.
        penalised_weight: The posterior probability of the models whose fit the penalty decides.
        families: The average within each family.
        threshold: The models and their figures are of losses from this amount on.
        comparison: `internal`, `pooled`, `averaged` and `mixture`. It is None under a derivative.
        model: The cell with the averaged parameters, if a frequency is known. Its covariance is the sum
            of those within and between the models. With `into`, it is that model with the cell added.
        mixture: The portfolio in which a cause chooses the model, likewise. It is None under a derivative.
    """

    family: str
    weights: str
    prior: str
    method: str
    internal_losses: int
    external_losses: int
    threshold: float
    level: float
    estimate: dict[str, Any]
    variance_within: dict[str, Any]
    variance_between: dict[str, Any]
    inclusion: Any
    effective_models: Any
    penalised_weight: Any
    families: dict[str, FamilyAverage]
    subsets: tuple[Subset, ...]
    inclusion_errors: Any = None
    comparison: dict[str, Alternative] | None = None
    model: Model | None = None
    mixture: Model | None = None

    _run: ClassVar[Any] = None
    _side_fields = ("_run",)
    static_fields = (
        "family", "weights", "prior", "method", "internal_losses", "external_losses", "threshold", "level",
    )  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class CellAverages(Tabular):
    """What `average` returns if a column names the cells.

    Attributes:
        cells: The `Average` of each cell, by name.
        model: All cells with their averaged parameters and their covariance, if dates were given.
        mixture: The mixture over models if there is only one cell, and otherwise None.
    """

    cells: Mapping[str, Average]
    model: Portfolio | None
    mixture: Portfolio | None
