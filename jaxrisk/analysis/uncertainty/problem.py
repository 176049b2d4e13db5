"""The figures that intervals are wanted for, and the rival models that they may come from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.model import Covariance, Portfolio
from jaxrisk.model.names import dotted

# Arrays of figures have a row for each level, and these as their columns.
MEASURES = ("value_at_risk", "expected_shortfall")


class IntervalProblem(NamedTuple):
    """The arguments of `capital`, checked. `between` is the cause that chooses among rival models, if any."""

    portfolio: Portfolio
    covariance: Covariance
    levels: tuple[float, ...]
    given: Mapping[str, Any]
    do: Mapping[str, Any]
    rtol: float
    confidence: float

    @property
    def between(self) -> str | None:
        """None too if the model was named by `given` or `do`."""
        name = self.covariance._estimation.between
        return None if name in self.given or name in self.do else name

    def rivals(self) -> tuple[list[str], np.ndarray]:
        """The paths of the rival models' probabilities, and their values. A lone model has no path."""
        if self.between is None:
            return [], np.ones(1)
        cause = self.portfolio.causes[self.between]
        paths = [dotted("causes", self.between, "probabilities", state) for state in cause.states]
        return paths, np.asarray(cause.probabilities) / np.sum(cause.probabilities)
