"""The influence of each loss on the parameters of the model that `fit` gives."""

from collections import OrderedDict
from typing import Any

import numpy as np

from jaxrisk.analysis.influences.counts import CountRefits
from jaxrisk.analysis.influences.results import FittedModel, LossEffects
from jaxrisk.errors import NumericalError
from jaxrisk.estimation.severity.case_influence import CaseInfluence, case_influence
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.estimation.severity.fit import fit
from jaxrisk.estimation.severity.frequency import scaled
from jaxrisk.estimation.severity.goodness_of_fit import log_survivals
from jaxrisk.estimation.severity.losses import Losses
from jaxrisk.estimation.severity.ranking import rank
from jaxrisk.estimation.severity.results import LossFit, SeverityFit
from jaxrisk.estimation.severity.window import calendar_of
from jaxrisk.model import Cell, Portfolio
from jaxrisk.model.names import dotted
from jaxrisk.tables import find_column


def through_fit(frame: Any, options: dict[str, Any]) -> FittedModel:
    """`options` are all the keywords of `fit`."""
    result = fit(frame, **options)
    column = find_column(frame, options["date"], "date")
    dates = calendar_of(frame, column, options["period"], options["start"], options["end"])
    effects = [
        _of_cell(
            result, name, CountRefits(options["count_family"], dates.bins[cell._data.rows], dates.exposures)
        )
        for name, cell in result.cells.items()
    ]
    severities = {name: cell.severity for name, cell in result.cells.items()}
    families = {name: s.family if s.body is None else f"spliced {s.body}" for name, s in severities.items()}
    assert result.model is not None
    return FittedModel(result.model, "fit", families, effects)


def _of_cell(result: LossFit, name: str, counts: CountRefits) -> LossEffects:
    severity, losses, model = result.cells[name].severity, result.cells[name]._data, result.model
    assert model is not None
    splice = None if severity.body is None else severity.parameters["threshold"]
    cases = (
        case_influence(severity._estimates[0], losses)
        if splice is None
        else _spliced(severity, losses, splice)
    )

    # The model's mean count is the recorded one times the mean of 1 / P(a loss is recorded).
    logs = log_survivals(severity._estimates[0].distribution, losses.thresholds)
    shares = np.exp(logs.min() - logs) / np.exp(logs.min() - logs).sum()
    at_floor = cases.recording[np.argmin(losses.thresholds)]
    factor_slopes = (not result.ground_up) * at_floor - shares @ cases.recording
    changes, recorded = counts.changes(), counts.whole.parameters["mean"]
    log_change = np.log1p(changes["mean"] / recorded) + np.log1p(-shares) - np.log1p(-1 / len(losses))
    mean = recorded * severity.frequency_factor
    changes["mean"] = mean * (log_change + cases.left_out @ factor_slopes)
    slopes = dict.fromkeys(changes, np.zeros(len(losses))) | {"mean": mean * cases.in_amount @ factor_slopes}

    def refit(loss: int) -> Portfolio | None:
        rest = losses.where(np.arange(len(losses)) != loss)
        if splice is not None and not 0 < np.mean(rest.amounts < splice) < 1:
            return None
        try:
            fits, _ = rank([severity._estimates[0].family], rest, splice, result.ground_up)
        except NumericalError:
            return None
        if not fits:
            return None
        cell = Cell.unchecked(
            frequency=scaled(counts.without(loss), fits[0].frequency_factor), severity=fits[0].distribution
        )
        return model._replaced(cells=OrderedDict({**model.cells, name: cell}))

    paths = [dotted("cells", name, "frequency", key) for key in changes]
    paths += [parameter_path(("cells", name, "severity"), severity.distribution, key) for key in cases.names]
    in_amount = np.column_stack([*slopes.values(), cases.in_amount])
    left_out = np.column_stack([*changes.values(), cases.left_out])
    return LossEffects("internal", losses.rows, paths, in_amount, left_out, refit)


def _spliced(severity: SeverityFit, losses: Losses, splice: float) -> CaseInfluence:
    """The body and the tail are fitted apart, and the tail's probability is its share of the losses."""
    in_tail, names, columns = losses.amounts >= splice, [], []
    parts = zip(("body", "tail"), severity._estimates, losses.split(splice), (~in_tail, in_tail), strict=True)
    for part, found, own, rows in parts:
        cases = case_influence(found, own)
        block = np.zeros((2, len(losses), len(cases.names)))
        block[:, rows] = cases.in_amount, cases.left_out
        names += [f"{part}.{name}" for name in cases.names]
        columns.append(block)
    share = np.stack([np.zeros(len(losses)), (in_tail.mean() - in_tail) / (len(losses) - 1)])
    in_amount, left_out = np.concatenate([*columns, share[..., None]], axis=-1)
    return CaseInfluence((*names, "tail_probability"), in_amount, left_out, np.zeros_like(left_out))
