"""A node of the Bayesian network that cells depend on."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrisk import limits
from jaxrisk.distributions import FAMILIES, Distribution, Shifted, Truncated
from jaxrisk.distributions.continuous import Continuous
from jaxrisk.errors import InputError
from jaxrisk.model.cell import Conditional
from jaxrisk.model.links import Derived, Link, LinkedRow, linked_causes
from jaxrisk.model.names import by_states, check_count, check_names, dotted, inside
from jaxrisk.numerics.constraints import ROW, VALUES
from jaxrisk.numerics.pytree import Node


class Cause(Node):
    """A state of the world, drawn once a period, that holds for every loss of every cell.

    A cause without parents has `probabilities`, one for each state. A cause with `parents` has a row of
    them for each combination of its parents' states, in `when`, nested or keyed by tuples:

        Cause(["strong", "weak"], parents=["economy"], when={"normal": [0.9, 0.1], "recession": [0.6, 0.4]})

    `when` is held keyed by tuples of states, in the order of `parents`. In place of a list, a row may be a
    `Link` for every state but one, `{"weak": Link("logit", -4.0, {"unemployment": 0.3})}`, or a `Derived`.
    With `values`, a number for each state, the cause can itself drive links.

    A continuous cause has a `distribution` and no `states`:

        Cause(distribution=Normal(5.0, 1.0))
        Cause(parents=["economy"], when={"normal": Normal(5.0, 1.0), "recession": Normal(9.0, 2.0)})

    The second is held as a `distribution` too, a `Conditional`, which has the `parents` and `when`.
    """

    states: Sequence[str] = None  # type: ignore[assignment]
    probabilities: Any = None
    parents: Sequence[str] = ()
    when: Mapping[Any, Any] | None = None
    values: Any = None
    distribution: Any = None

    static_fields = ("states", "parents")

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["parents"] = check_names(self.parents, "parents")
        if self.states is None:
            self._check_continuous()
        else:
            self._check_discrete()

    def _check_continuous(self) -> None:
        held = vars(self)
        if self.distribution is None:
            table = by_states(self.when, held["parents"]) if self.parents and self.when else {}
            if not any(isinstance(entry, Distribution) for entry in table.values()):
                raise InputError(
                    "is missing. Name the states, or give a continuous cause a `distribution`.", "states"
                )
            held["distribution"] = Conditional(self.parents, held.pop("when"))
            held["parents"] = ()
        for name in ("probabilities", "values"):
            if name in held:
                raise InputError("is for a cause with `states`, not one with a `distribution`.", name)
        if self.parents or self.when is not None:
            raise InputError(
                "cannot stand beside `distribution`. Use distribution.parents and distribution.when "
                "for discrete parents, and a link in a parameter for continuous ones.",
                "parents" if self.parents else "when",
            )
        with inside("distribution"):
            if isinstance(self.distribution, Conditional):
                for states, entry in self.distribution.when.items():
                    _check_density(entry, dotted("when", *states))
            else:
                _check_density(self.distribution, "")

    def _check_discrete(self) -> None:
        held = vars(self)
        if self.distribution is not None:
            raise InputError("is for a continuous cause, which has no `states`. Keep one.", "distribution")
        held["states"] = check_names(self.states, "states")
        check_count(len(self.states), limits.STATES, "states")
        if not self.states:
            raise InputError("is empty. Name at least one state.", "states")
        if self.parents:
            if self.probabilities is not None:
                raise InputError(
                    "is for a cause without parents. Give a row for each of their states in `when`.",
                    "probabilities",
                )
            held["when"] = table = by_states(self.when, held["parents"])
            for states, row in table.items():
                table[states] = self._check_row(row, dotted("when", *states))
        elif self.when is not None:
            raise InputError("is missing. List the causes whose states `when` names.", "parents")
        elif self.probabilities is None:
            raise InputError("is missing. Give one for each state, or `parents` and `when`.", "probabilities")
        else:
            held["probabilities"] = self._check_row(self.probabilities, "probabilities")
        if self.values is not None:
            held["values"] = VALUES.check(self.values, "values")
            self._check_length(len(self.values), "number", "values")

    def _check_row(self, row: Any, path: str) -> Any:
        if isinstance(row, Mapping | LinkedRow):
            try:
                return LinkedRow(tuple(self.states), row.links if isinstance(row, LinkedRow) else row)
            except InputError as error:
                raise error.under(path) from None
        if isinstance(row, Derived):
            if (shape := row._shape()) != (len(self.states),):
                raise InputError(
                    f"must be a probability for each of the {len(self.states)} states, "
                    f"but its function returns shape {shape}.",
                    path,
                )
            return row
        if isinstance(row, Link):
            raise InputError(
                f"must say whose probability the link gives: {{{self.states[-1]!r}: Link(...)}}.", path
            )
        # A row of the wrong length seldom sums to 1 either, and its length is the likelier mistake.
        if not isinstance(row, list | tuple) or len(row) == len(self.states):
            row = ROW.check(row, path)
        self._check_length(len(row), "probability", path)
        return row

    def _check_length(self, length: int, entry: str, path: str) -> None:
        if length != len(self.states):
            raise InputError(
                f"needs one {entry} for each of the {len(self.states)} states "
                f"({', '.join(self.states):.200}), but has {length}.",
                path,
            )


def all_parents(cause: Cause) -> tuple[str, ...]:
    """The causes that this one depends on, by their states or through links."""
    table = cause.distribution if isinstance(cause.distribution, Conditional) else cause
    return tuple(dict.fromkeys((*table.parents, *linked_causes(cause))))


def _is_smooth(kind: type) -> bool:
    return issubclass(kind, Continuous) and kind._is_smooth


def _check_density(distribution: Any, path: str) -> None:
    core = distribution
    while isinstance(core, Truncated | Shifted):
        core = core.base
    if not _is_smooth(type(core)):
        found = getattr(core, "family", f"{core!r:.60}")
        choices = ", ".join(sorted(name for name, kind in FAMILIES.items() if _is_smooth(kind)))
        raise InputError(
            f"a continuous cause cannot be {found}. Choose from: {choices}; or one of these truncated or "
            "shifted. For a mixture, add a discrete parent; for a few numbers, use `states` with `values`.",
            path,
        )
