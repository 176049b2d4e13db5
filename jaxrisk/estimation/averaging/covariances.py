"""The covariance that the averaged cell carries, and that of the mixture over models."""

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.estimation.averaging.posterior import Posterior
from jaxrisk.estimation.averaging.result import Average
from jaxrisk.estimation.severity.covariances import parameter_path, with_warnings
from jaxrisk.model import Cell, Covariance, parameters
from jaxrisk.model.covariance import bound, estimated, joined
from jaxrisk.model.estimation import Estimation
from jaxrisk.notices import Kind, notices_so_far, notify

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


def with_warned_models(result: Average) -> Average:
    """The result, whose two models carry the warnings that have been given so far as caveats."""
    messages = [notice.text for notice in notices_so_far()]
    models = {
        name: model._replaced(covariance=with_warnings(model.covariance, messages))
        for name, model in (("model", result.model), ("mixture", result.mixture))
        if model is not None and model.covariance is not None
    }
    return result._replaced(**models)


def usable(paths: list[str], matrix: np.ndarray, estimation: Estimation) -> Covariance | None:
    """The covariance; or None, with a warning, if fits without a finite optimum have spoilt it."""
    try:
        return estimated(paths, matrix, estimation)
    except InputError:
        message = "some fits have no usable covariance, so the model carries none and will give no interval."
        notify(Kind.ACCURACY, message)
        return None
