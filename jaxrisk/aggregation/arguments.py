"""Checks of the levels, totals, scenarios and tolerances that users pass."""

from typing import Any

import jax
import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio, check_states
from jaxrisk.numerics.pytree import concrete, is_traced


def _numbers(value: Any, path: str) -> tuple[Any, np.ndarray]:
    """The value as an array of floats, and whatever is known of it now."""
    traced = is_traced(value)
    try:
        array = jax.numpy.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"must be a number or a list of numbers, but is {value!r:.60}.", path)
    array = array.astype(float)
    known = concrete(array)
    return array, np.empty(0) if known is None else np.asarray(known).ravel()


def check_levels(levels: Any, path: str) -> Any:
    """The levels as an array, or an `InputError`."""
    array, known = _numbers(levels, path)
    for level in known[~((known > 0) & (known < 1))][:1]:
        remedy = f" For {level:.12g}%, write {level / 100:.12g}." if 1 < level < 100 else ""
        raise InputError(f"must be a probability above 0 and below 1, but is {level:.12g}.{remedy}", path)
    return array


def check_level(level: Any) -> float:
    """A single plain level, or an `InputError`."""
    if np.ndim(known := check_levels(level, "level")):
        raise InputError(f"must be one number, such as 0.999, but is {level!r:.60}.", "level")
    return float(known)


def check_scenario(portfolio: Portfolio, given: Any, do: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The states that are given and those that are set, or an `InputError`."""
    given, do = check_states(portfolio, given, "given"), check_states(portfolio, do, "do")
    for name in given.keys() & do.keys():
        raise InputError(f"the cause {name!r} is both given and set. Keep one of the two.", "given")
    return given, do


def check_totals(totals: Any, path: str) -> Any:
    """The totals as an array, or an `InputError`."""
    array, known = _numbers(totals, path)
    if np.isnan(known).any():
        raise InputError("must be a number, but is nan.", path)
    return array


def check_rtol(rtol: Any) -> float:
    """The tolerance, or an `InputError`."""
    if not isinstance(rtol, float | np.floating) or not 0 < rtol <= 1e-2:
        raise InputError(f"must be above 0 and at most 0.01, such as 1e-6, but is {rtol!r:.60}.", "rtol")
    return float(rtol)
