"""A node of the Bayesian network that cells depend on."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrisk.errors import InputError
from jaxrisk.model.names import by_states, check_names, dotted
from jaxrisk.numerics.constraints import ROW
from jaxrisk.numerics.pytree import Node


class Cause(Node):
    """A state of the world, drawn once a period, that holds for every loss of every cell.

    A cause without parents has `probabilities`, one for each state. A cause with `parents` has a row of
    them for each combination of its parents' states, in `when`, nested or keyed by tuples:

        Cause(["strong", "weak"], parents=["economy"], when={"normal": [0.9, 0.1], "recession": [0.6, 0.4]})

    `when` is held keyed by tuples of states, in the order of `parents`.
    """

    states: Sequence[str]
    probabilities: Any = None
    parents: Sequence[str] = ()
    when: Mapping[Any, Any] | None = None

    static_fields = ("states", "parents")

    def __post_init__(self) -> None:
        super().__post_init__()
        held = vars(self)
        held["states"] = check_names(self.states, "states")
        held["parents"] = check_names(self.parents, "parents")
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

    def _check_row(self, row: Any, path: str) -> Any:
        # A row of the wrong length seldom sums to 1 either, and its length is the likelier mistake.
        if not isinstance(row, list | tuple) or len(row) == len(self.states):
            row = ROW.check(row, path)
        if len(row) != len(self.states):
            raise InputError(
                f"needs one probability for each of the {len(self.states)} states "
                f"({', '.join(self.states)}), but has {len(row)}.",
                path,
            )
        return row
