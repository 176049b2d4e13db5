"""Letting the steps of one analysis share the block of a model's copula.

The block remembers its marginals and its sample, which take most of the time. The figure, its derivatives and
its allocation each start from the model, so without this each would compute them again. Copulas that differ
only in their dependence share their marginals too.
"""

import contextlib
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_KEPT = 3  # Of each kind: the model's own, its gross total's and a cover's. A sample takes some 100 MB.
_shared: ContextVar[dict[str, OrderedDict[Hashable, Any]] | None] = ContextVar("shared", default=None)


@contextlib.contextmanager
def sharing_blocks() -> Iterator[None]:
    """Within it, `shared` builds each thing once. It may be nested, and serves as a decorator too."""
    outer = _shared.get()
    token = _shared.set(defaultdict(OrderedDict) if outer is None else outer)
    try:
        yield
    finally:
        _shared.reset(token)


def shared(kind: str, key: Hashable, build: Callable[[], T], owner: Any = None) -> T:
    """What was last built under this key, or else a new one. The `owner` lives as long, for its id's sake."""
    if (kinds := _shared.get()) is None:
        return build()
    kept = kinds[kind]
    kept[key] = _, found = kept.pop(key) if key in kept else (owner, build())
    while len(kept) > _KEPT:
        kept.popitem(last=False)
    return found
