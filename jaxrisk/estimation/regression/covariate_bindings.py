"""What becomes of each covariate of a fit in a model: it is tied to a cause, or held at a value."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.regression.covariates import far_outside
from jaxrisk.estimation.regression.formula import label, lags_of
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.model import Cause, Conditional, linked_causes
from jaxrisk.numerics.constraints import POSITIVE, REAL


class Ties(NamedTuple):
    """By covariate: the cause whose value it takes, the cause whose state it takes, or its fixed value."""

    by_value: dict[str, str]
    by_state: dict[str, str]
    held: dict[str, Any]


def check_ties(fit: Regression, causes: Mapping[str, Cause], tie: Any, hold: Any) -> Ties:
    """Every covariate and the exposure, each accounted for once."""
    covariates = [name for part in fit.parts.values() for name in lags_of(part.design.parsed)]
    names = list(dict.fromkeys([*covariates, *filter(None, [fit.exposure])]))
    tie, hold = _by_covariate(tie, names, "tie"), _by_covariate(hold, names, "hold")
    for name in (name for name in tie if name in hold):
        raise InputError(f"{name!r} is both tied and held. Keep one of the two.", "hold")
    if fit.exposure in tie:
        raise InputError(f"{fit.exposure!r} is the exposure, which cannot follow a cause. Hold it.", "tie")
    if missing := [name for name in names if name not in tie and name not in hold]:
        raise InputError(
            f"the fit reads {', '.join(missing)}. Tie each covariate to a cause ({as_typed('tie')}), or "
            f"hold it at a value ({as_typed('hold')}). An exposure must be held."
        )
    ties = Ties({}, {}, {name: _held(fit, name, value) for name, value in hold.items()})
    for name, target in ((name, tie[name]) for name in names if name in tie):
        if not isinstance(target, str) or target not in causes:
            remedy = suggest(target, causes) if causes else "Give a model that has it."
            raise InputError(f"there is no cause {target!r:.60}. {remedy}", "tie")
        cause, levels = causes[target], _levels(fit, name)
        if levels is None and cause.states is not None and cause.values is None:
            raise InputError(
                f"{name} holds numbers, but the cause {target!r} has only states. Give it `values`.", "tie"
            )
        if levels is not None and set(cause.states or ()) != set(levels):
            found = "is continuous" if cause.states is None else f"has the states {', '.join(cause.states)}"
            raise InputError(
                f"{name} has the levels {', '.join(levels)}, but the cause {target!r} {found}. "
                "Tie it to a cause whose states are these levels, or hold it at one.",
                "tie",
            )
        (ties.by_value if levels is None else ties.by_state)[name] = target
    return ties


def _by_covariate(mapping: Any, names: list[str], option: str) -> dict[str, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"must be a mapping by covariate, but is {mapping!r:.60}.", option)
    for name in (name for name in mapping or {} if name not in names):
        raise InputError(f"the fit has no covariate {name!r}. {suggest(name, names)}", option)
    return dict(mapping or {})


def _text_levels(fit: Regression, name: str) -> tuple[str, ...] | None:
    return next((part.design.labels[name] for part in fit.parts.values() if name in part.design.labels), None)


def _levels(fit: Regression, name: str) -> tuple[str, ...] | None:
    """Those of a column of text, or of numbers that are read as a factor; None for any other."""
    for design in (part.design for part in fit.parts.values()):
        for key, factor in design.parsed.factors.items():
            if key in design.levels and getattr(factor.node, "id", None) == name:
                return design.levels[key]
    return _text_levels(fit, name)


def _held(fit: Regression, name: str, value: Any) -> Any:
    if _text_levels(fit, name) is not None:
        return label(value)
    try:
        number = float(value) if isinstance(value, str | bool) else value
        return float((POSITIVE if name == fit.exposure else REAL).check(number, ""))
    except ValueError as error:
        reason = getattr(error, "reason", f"must be a number, but is {value!r:.60}.")
        raise InputError(f"the value of {name} {reason}", "hold") from None


def extrapolations(fit: Regression, causes: Mapping[str, Cause], ties: Ties) -> Iterator[str]:
    """A held value, or the whole middle of a cause, that is far from the fitted table: a change of unit."""
    ranges = {name: ends for part in fit.parts.values() for name, ends in part.design.ranges.items()}
    usual = {name: [value] for name, value in ties.held.items() if name in ranges}
    usual |= {name: _middles(causes[cause]) for name, cause in ties.by_value.items()}
    for name, values in usual.items():
        low, high = ranges.get(name, (-math.inf, math.inf))
        if values and far_outside(np.array(values), low, high).all():
            what = (
                f"{name} is held at" if name in ties.held else f"the cause {ties.by_value[name]!r} is about"
            )
            yield (
                f"{what} {values[0]:.6g}, far outside the {low:.6g} to {high:.6g} that {name} has in the "
                "fitted table. Check its unit: nothing shows that the fit holds there."
            )


def _middles(cause: Cause) -> list[float]:
    if cause.states is not None:
        return list(np.asarray(cause.values))
    law = cause.distribution
    laws = law.when.values() if isinstance(law, Conditional) else [law]
    return [] if linked_causes(cause) else [x for one in laws if math.isfinite(x := float(one.mean))]
