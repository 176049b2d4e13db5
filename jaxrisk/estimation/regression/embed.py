"""A fitted regression as a cell of a causal model, with the covariance of its estimates."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrisk.distributions import Fixed, NegativeBinomial, Poisson
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.covariate_bindings import (
    CovariateBindings,
    bind_covariates,
    check_lags,
    check_terms,
    extrapolations,
    predictor_rows,
)
from jaxrisk.estimation.regression.formula import lags_of
from jaxrisk.estimation.regression.linked_laws import Slopes, linked_law, unit_slope
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression, require_both_parts
from jaxrisk.model import Cause, Cell, Conditional, Covariance, Portfolio, parameters
from jaxrisk.model.covariance import bound, estimated, joined
from jaxrisk.model.estimation import Estimation
from jaxrisk.model.merging import extended
from jaxrisk.model.names import check_name, dotted
from jaxrisk.model.walk import nodes
from jaxrisk.notices import Kind, Notice, issues_notices, notify, pass_on
from jaxrisk.numerics.pytree import is_traced

_ACTIVITY = ("active", "idle")  # The states of the cause that stands for extra zeros.
# A variance that is this share of the terms that cancelled in it still has two digits.
_LEAST_LEFT = 1e-14


@issues_notices
def embed(
    fit: Regression,
    model: Portfolio | Mapping[str, Cause] | None = None,
    *,
    tie: Mapping[str, str] | None = None,
    hold: Mapping[str, Any] | None = None,
    cell: str | None = None,
    period: str | None = None,
) -> Portfolio:
    """The model with the fit as one more cell, whose means depend on causes through the fit's links.

    The result carries the covariance of the new estimates, beside any that the model had, and with it the
    fit's warnings, which `capital` repeats. A zero-inflated count brings a cause of its own,
    `CELL_activity`, which is `idle` with the probability of an extra zero.

    Args:
        fit: A result of `regress` or `load_fit`, with a frequency and a severity, and not `offset`.
        model: A portfolio of the fit's period, or causes by name. It is not needed if all is held.
        tie: The cause that each covariate follows. A factor's levels must be its cause's states.
        hold: The value of each other covariate, in this and earlier periods, and that of the exposure.
        cell: The new cell's name. In a model without cells it is by default `all`.
        period: What one row of the fitted table covers, if the fit does not say.
    """
    _check_fit(fit)
    period = _period(fit, model, period)
    if isinstance(model, Portfolio):
        cells, causes, covariance = dict(model.cells), dict(model.causes), model.covariance
    elif model is None or (isinstance(model, Mapping) and all(isinstance(c, Cause) for c in model.values())):
        cells, causes, covariance = {}, dict(model or {}), None
    else:
        raise InputError(f"must be a Portfolio, or map names to causes, but is {model!r:.60}.", "model")
    if cell is None and cells:
        raise InputError(f"is missing. Name the cell to add beside {', '.join(list(cells)[:5])}.", "cell")
    cell = check_name("all" if cell is None else cell, "cell")
    if cell in cells:
        raise InputError(f"the model has a cell {cell!r} already. Choose another name.", "cell")
    bindings = bind_covariates(fit, causes, tie, hold)

    laws, slopes = {}, []
    for side, part in fit.parts.items():
        switch, own = None, {}
        if part.zero_probability is not None:
            if (switch := f"{cell}_activity") in causes:
                raise InputError(f"its extra zeros need the cause name {switch!r}. Choose another.", "cell")
            causes[switch] = Cause(_ACTIVITY, [1 - part.zero_probability, part.zero_probability])
            own["causes", switch, "probabilities", _ACTIVITY[1]] = unit_slope(part, "zero_probability")
        exposure = bindings.held[fit.exposure] if side == "frequency" and fit.exposure else 1.0
        laws[side], found = _by_state(part, side, causes, bindings, exposure, switch)
        slopes.append(own | {("cells", cell, side, *keys): row for keys, row in found.items()})
    new_cells = {cell: Cell(**laws)}
    if isinstance(model, Portfolio):
        new_causes = {name: cause for name, cause in causes.items() if name not in model.causes}
        result = extended(model._replaced(covariance=None), new_cells, new_causes)
    else:
        result = Portfolio(new_cells, causes, period)
    added = _covariance(fit, slopes, result)
    own_warnings = [*extrapolations(fit, causes, bindings), *_without_losses(laws["frequency"])]
    own_warnings += [] if fit._scope is None else [fit._scope]
    notices = [*fit._diagnostics, *(Notice(Kind.PREDICTION, text) for text in own_warnings)]
    pass_on(notices)
    known = [part for part in (covariance, added) if part is not None]
    if not known:
        return result
    # Caveats stay in the model's file, and whatever computes with the model repeats them.
    caveats = tuple(Notice(kind, f"Of the cell {cell!r}: {text}") for kind, text in notices)
    whole = joined(known)
    estimation = whole._estimation | Estimation(caveats=caveats)
    return result._replaced(covariance=whole._with(_estimation=estimation))


def _without_losses(frequency: Any) -> Iterator[str]:
    if any(isinstance(law, Poisson | NegativeBinomial) and law.mean == 0 for _, law in nodes(frequency)):
        yield (
            "The expected count is 0, as it is for a group that had no loss in the fitted table, but the "
            "true risk may not be."
        )


def _check_fit(fit: Regression) -> None:
    require_both_parts(fit, "a cell")
    if is_traced(fit):
        raise InputError("has no values under a JAX transformation. Embed it outside them.", "fit")
    if fit.likelihood == "offset":
        raise InputError(
            "is an offset fit, in which a period's total is the count times one draw, while a cell's is a "
            "sum of independent losses. Fit again with the likelihood exact, or use forecast.",
            "fit",
        )


def _period(fit: Regression, model: Any, period: str | None) -> str:
    if period is None and fit.period is None:
        raise InputError(
            "is missing, and the fit does not say what one row of its table covers. Name it, such as year.",
            "period",
        )
    if period is not None and fit.period not in (None, period):
        raise InputError(f"is {period!r:.60}, but the fit counts losses per {fit.period}.", "period")
    period = fit.period or period or ""
    if isinstance(model, Portfolio) and model.period.strip().casefold() != str(period).strip().casefold():
        raise InputError(
            f"its period is {model.period!r}, but the fit counts losses per {period}. Fit again for the "
            f'model\'s period, or give a model with period = "{period}" whose causes are drawn that often.',
            "model",
        )
    return period


def _by_state(
    part: RegressionPart,
    side: str,
    causes: Mapping[str, Cause],
    bindings: CovariateBindings,
    exposure: float,
    switch: str | None,
) -> tuple[Any, Slopes]:
    """The frequency or the severity, for each state of the causes that its factors are tied to."""
    read = lags_of(part.design.parsed)
    by_value, by_state = ({name: tied[name] for name in read if name in tied} for tied in bindings[:2])
    check_lags(part.design, by_value | by_state, side)
    check_terms(part.design, by_value, side)
    parents = list(dict.fromkeys([*by_state.values(), *filter(None, [switch])]))
    table: dict[tuple[str, ...], Any] = {}
    slopes: Slopes = {}
    for states in itertools.product(*(causes[name].states for name in parents)):
        state = dict(zip(parents, states, strict=True))
        if switch is not None and state[switch] == _ACTIVITY[1]:
            table[states] = Fixed(0)
            continue
        held = bindings.held | {name: state[cause] for name, cause in by_state.items()}
        rows = predictor_rows(part.design, held, by_value)
        place = ("when", *states) if parents else ()
        try:
            table[states], own = linked_law(part, rows, list(dict.fromkeys(by_value.values())), exposure)
        except InputError as error:
            raise error.under(dotted(side, *place)) from None
        slopes |= {(*place, *keys): row for keys, row in own.items()}
    return Conditional(parents, table) if parents else table[()], slopes


def _covariance(fit: Regression, slopes: list[Slopes], model: Portfolio) -> Covariance | None:
    from scipy.linalg import block_diag

    if any(part.covariance is None for part in fit.parts.values()) or not np.isfinite(fit.covariance).all():
        message = "The fit has no covariance, so confidence intervals will take the new cell as known."
        notify(Kind.PREDICTION, message)
        return None
    widths = (len(part.parameter_names) for part in fit.parts.values())
    jacobian = block_diag(
        *(np.reshape([*own.values()], (-1, n)) for own, n in zip(slopes, widths, strict=True))
    )
    matrix = jacobian @ fit.covariance @ jacobian.T
    uncancelled = np.abs(jacobian) @ np.abs(fit.covariance) @ np.abs(jacobian).T
    if (np.diag(matrix) < _LEAST_LEFT * np.diag(uncancelled)).any():
        message = (
            "The fit's terms are so nearly collinear that round-off hides the new cell's standard errors, so "
            "confidence intervals will take it as known. Fit again with center(x) or poly(x, 3) for powers."
        )
        notify(Kind.PREDICTION, message)
        return None
    paths = [dotted(*keys) for own in slopes for keys in own]
    return bound(estimated(paths, matrix, Estimation()), parameters(model))
