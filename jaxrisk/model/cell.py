"""A cell, whose loss is the compound sum X_1 + ... + X_N, and distributions that depend on causes."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from jaxrisk.distributions.base import FAMILIES, Distribution, Frequency, Severity
from jaxrisk.errors import InputError
from jaxrisk.model.names import by_states, check_names, dotted, inside
from jaxrisk.numerics.pytree import Node


class Conditional(Node):
    """A frequency or a severity for each combination of the states of `parents`.

        Conditional(["economy"], {"normal": Poisson(20), "recession": Poisson(35)})

    With several parents, nest `when` or key it by tuples. It is held keyed by tuples of states.
    """

    parents: Sequence[str]
    when: Mapping[Any, Any]

    static_fields = ("parents",)

    def __post_init__(self) -> None:
        held = vars(self)
        held["parents"] = check_names(self.parents, "parents")
        if not self.parents:
            raise InputError("is empty. Name a cause, or give the distribution alone.", "parents")
        held["when"] = by_states(self.when, held["parents"])
        for states, entry in self.when.items():
            if not isinstance(entry, Distribution):
                raise InputError(f"must be a distribution, but is {entry!r:.60}.", dotted("when", *states))


class Cell(Node):
    """A source of losses. Its loss in a period is the sum of `frequency` independent draws of `severity`."""

    frequency: Frequency | Conditional
    severity: Severity | Conditional

    # `average` gives its cell one, which holds while the cell is a model by itself. See `Portfolio`.
    covariance: ClassVar[Any] = None
    _warnings: ClassVar[tuple[str, ...]] = ()  # Doubts about its parameters, which every analysis repeats.
    _side_fields = ("covariance", "_warnings")

    def __post_init__(self) -> None:
        for name, kind in (("frequency", Frequency), ("severity", Severity)):
            part = getattr(self, name)
            with inside(name):
                if isinstance(part, Conditional):
                    for states, entry in part.when.items():
                        _check_kind(entry, kind, dotted("when", *states))
                else:
                    _check_kind(part, kind, "")


def _check_kind(part: Any, kind: type[Distribution], path: str) -> None:
    if isinstance(part, kind):
        return
    found = f"{part!r:.60}"
    if isinstance(part, Distribution):
        other = "frequency" if isinstance(part, Frequency) else "severity"
        found = f"{getattr(part, 'family', type(part).__name__)}, which is a {other}"
    choices = ", ".join(sorted(name for name, family in FAMILIES.items() if issubclass(family, kind)))
    raise InputError(f"must be a {kind.__name__.lower()}, but is {found}. Choose from: {choices}.", path)
