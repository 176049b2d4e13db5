"""A fit remembers the warnings that it gave, so that a report written later can hold them all."""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from jaxrisk.errors import caught_warnings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def remembers_warnings(fit: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same function, whose warnings are issued as it ends and are also kept for `warnings_of`."""

    @functools.wraps(fit)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        caught: list[warnings.WarningMessage] = []
        try:
            with caught_warnings() as caught:
                result = fit(*arguments, **options)
        finally:
            for warning in caught:
                warnings.warn(warning.message, stacklevel=2)
        # Beside the fields, so that they are no part of the pytree, of its equality or of its JSON.
        vars(result)["_warnings"] = tuple(dict.fromkeys(str(warning.message) for warning in caught))
        return result

    return run


def warnings_of(result: object) -> tuple[str, ...]:
    """Those that were given while the result was fitted. One that was loaded or rebuilt has none."""
    return vars(result).get("_warnings", ())
