"""The one loop of refinement: try, read the error, and stop as soon as it is small enough.

What to try next is a *strategy*: a generator of candidates, which sees how each has fared. The strategies
are in `refine_grid`, `refine_intervals`, `refine_posterior` and `gridded_total`. They look at values, so
under `jit` and `vmap` there is one attempt, and a bad figure is NaN.
"""

from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxrisk.numerics.pytree import concrete

T = TypeVar("T")

_USELESS = 1e3  # Errors above this are all as bad as each other.


class Candidate(NamedTuple, Generic[T]):
    """A result, the error of each of its figures, and the part of that which no refinement can lessen."""

    result: T
    errors: Any
    round_off: Any = 0.0


def refine(candidates: Iterable[Candidate[T]], rtol: float, least_gain: float = 0.0) -> T:
    """The first result whose errors are within `rtol`, or are mostly round-off; or else the best.

    A later result is dearer, so it counts as better only if the logs of its errors fall by `least_gain`.
    """
    best: tuple[float, T] | None = None
    for result, *found in candidates:
        errors, round_off = map(np.asarray, concrete(found) or ())
        if (errors <= rtol).all():
            return result
        badness = np.log(np.fmin(errors, _USELESS).clip(rtol)).sum()
        if best is None or badness < best[0] - least_gain:
            best = badness, result
        if (errors <= 3 * round_off).all():
            break
    assert best is not None
    return best[1]
