"""The arguments that commands share."""

from typing import Annotated

import typer

from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio, check_states

DEFAULT_LEVEL = 0.999
DEFAULT_RTOL = 1e-6

ModelFile = Annotated[str, typer.Argument(metavar="MODEL", help="A model file; `jaxrisk example` has some.")]
Given = Annotated[
    list[str] | None,
    typer.Option(
        "--given",
        metavar="CAUSE=STATE",
        help="Observe a cause's state, which is also evidence about its parents. May be repeated.",
    ),
]
Do = Annotated[
    list[str] | None,
    typer.Option(
        "--do",
        metavar="CAUSE=STATE",
        help="Set a cause's state, leaving its parents as they were. May be repeated.",
    ),
]
Rtol = Annotated[float, typer.Option("--rtol", metavar="R", help="The relative error to aim for.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print strict JSON in place of a table.")]


def parse_states(portfolio: Portfolio, pairs: list[str] | None, option: str) -> dict[str, str]:
    """The states that a repeated CAUSE=STATE option names."""
    states: dict[str, str] = {}
    for pair in pairs or ():
        splits = [(pair[:at], pair[at + 1 :]) for at, sign in enumerate(pair) if sign == "="]
        if not splits:
            raise InputError(f"{pair!r} names no state. Write {option} CAUSE=STATE.", option)
        # A name may itself hold an equals sign or end in a space.
        exact = (split for split in splits if split[0] in portfolio.causes)
        cause, state = next(exact, (splits[0][0].strip(), splits[0][1].strip()))
        if states.setdefault(cause, state) != state:
            raise InputError(f"{cause!r} cannot be both {states[cause]!r} and {state!r}. Keep one.", option)
    return check_states(portfolio, states, option)
