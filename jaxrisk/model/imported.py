"""What an import gives."""

import dataclasses
from collections.abc import Mapping

from jaxrisk.model.cause import Cause
from jaxrisk.model.cell import Cell
from jaxrisk.model.copula import Copula
from jaxrisk.model.portfolio import Portfolio


@dataclasses.dataclass(frozen=True)
class QuantileMatch:
    """An amount that a register states, beside that of the severity which was made of it.

    Attributes:
        level: The probability that a single loss is below the amount.
        stated: The register's amount.
        fitted: The severity's quantile at that level.
        miss: fitted / stated - 1.
    """

    level: float
    stated: float
    fitted: float
    miss: float


@dataclasses.dataclass(frozen=True)
class ImportedScenario:
    """What one row of a register implies.

    Attributes:
        frequency: The expected number of losses in a year.
        mean_loss: The mean of a single loss. It may be infinite.
        annual_mean: The mean of a year's total.
        loss_1_in_200: The single loss that is exceeded once in 200 years on average; 0 if losses are rarer.
        loss_1_in_1000: The same for 1,000 years.
        quantiles: By column of the register. A PERT has none.
    """

    frequency: float
    mean_loss: float
    annual_mean: float
    loss_1_in_200: float
    loss_1_in_1000: float
    quantiles: Mapping[str, QuantileMatch]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Imported:
    """The result of `import_register`, `import_events`, `import_network` or `import_correlations`.

    Attributes:
        model: What was imported, with all of the model that it was put `into`. None if that makes no cell,
            as a network alone does not.
        cells: The new cells, by name.
        causes: The new causes, by name.
        scenarios: For a register, what each row implies, by name.
        copula: For correlations, the new copula.
    """

    model: Portfolio | None
    cells: Mapping[str, Cell]
    causes: Mapping[str, Cause]
    scenarios: Mapping[str, ImportedScenario]
    copula: Copula | None = None

    def __repr__(self) -> str:
        if self.copula is not None:
            return f"<Imported: a copula of {len(self.copula.correlations):,} cells>"
        return f"<Imported: {len(self.cells):,} cells and {len(self.causes):,} causes>"
