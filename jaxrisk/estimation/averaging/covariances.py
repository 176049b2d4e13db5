"""The covariance that the averaged cell carries, and that of the mixture over models."""

import warnings

import numpy as np

from jaxrisk.errors import AccuracyWarning, InputError
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.model import Cell, Covariance, parameters
from jaxrisk.model.covariance import bound, estimated, joined
from jaxrisk.model.estimation import Estimation

# Families with less of the probability than this do not move an interval at the usual confidence.
_NEGLIGIBLE = 0.01


def with_covariance(
    cell: Cell, posteriors: list[Posterior], shares: np.ndarray, counts: Covariance | None
) -> Cell:
    """The cell with Equation 3 as a matrix: the mean of the fits' own covariances, and that of the fits."""
    leading = posteriors[int(np.argmax(shares))]
    family, sums = leading.scorer.fitter.family, leading.sums
    offset = sums.first / sums.weight
    matrix = ((sums.within + sums.second) / sums.weight).reshape(len(offset), -1) - np.outer(offset, offset)
    caveats: tuple[str, ...] = ()
    if (rest := 1 - shares.max()) > _NEGLIGIBLE:
        caveats = (
            f"The interval is within the {family.name} family. Others have {rest:.0%} of the probability: "
            "for the variance between families, use the mixture over models.",
        )
    paths = [parameter_path(("cells", "all", "severity"), cell.severity, key) for key in family.parameters]  # type: ignore[arg-type]
    parts = [counts, usable(paths, matrix, Estimation(caveats=caveats))]
    if parts[1] is None:
        return cell
    return cell._replaced(covariance=bound(joined([part for part in parts if part]), parameters(cell)))


def usable(paths: list[str], matrix: np.ndarray, estimation: Estimation) -> Covariance | None:
    """The covariance; or None, with a warning, if fits without a finite optimum have spoilt it."""
    try:
        return estimated(paths, matrix, estimation)
    except InputError:
        message = "some fits have no usable covariance, so the model carries none and will give no interval."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
        return None
