"""The arguments that commands share."""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import typer

from jaxrisk.errors import InputError
from jaxrisk.model import Portfolio, check_states

DEFAULT_LEVEL = 0.999
DEFAULT_RTOL = 1e-6

Text = str | None
ModelFile = Annotated[str, typer.Argument(metavar="MODEL", help="A model file; `jaxrisk example` has some.")]
Given = Annotated[
    list[str] | None,
    typer.Option(
        "--given",
        metavar="CAUSE=STATE",
        help="Observe a cause's state or value, which is also evidence about its parents. May be repeated.",
    ),
]
Do = Annotated[
    list[str] | None,
    typer.Option(
        "--do",
        metavar="CAUSE=STATE",
        help="Set a cause's state or value, leaving its parents as they were. May be repeated.",
    ),
]
Rtol = Annotated[float, typer.Option("--rtol", metavar="R", help="The relative error to aim for.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print strict JSON in place of a table.")]


def parse_states(portfolio: Portfolio, pairs: list[str] | None, option: str) -> dict[str, Any]:
    """The states that a repeated CAUSE=STATE option names; for a continuous cause, a number."""
    states: dict[str, Any] = {}
    for pair in pairs or ():
        splits = [(pair[:at], pair[at + 1 :]) for at, sign in enumerate(pair) if sign == "="]
        if not splits:
            raise InputError(f"{pair!r} names no state. Write {option} CAUSE=STATE.", option)
        # A name may itself hold an equals sign or end in a space.
        exact = (split for split in splits if split[0] in portfolio.causes)
        state: Any
        cause, state = next(exact, (splits[0][0].strip(), splits[0][1].strip()))
        if cause in portfolio.causes and portfolio.causes[cause].states is None:
            with contextlib.suppress(ValueError):  # check_states has the message.
                state = float(state)
        if cause in states and states[cause] != state:
            raise InputError(f"{cause!r} cannot be both {states[cause]!r} and {state!r}. Keep one.", option)
        states[cause] = state
    return check_states(portfolio, states, option)


def described(name: str, metavar: str, text: str) -> Any:
    """An option with its placeholder and its help."""
    return typer.Option(name, metavar=metavar, help=text)


Into = Annotated[
    Text, described("--into", "MODEL", "Add to this model. With --output, the result goes there instead.")
]


def number_or_column(text: str | None, columns: list[str], option: str) -> float | str | None:
    """An option that is one number for all rows, or names a column."""
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        if text not in columns and text.strip()[:1].isdigit():
            raise InputError(
                f"{text!r} is neither a column nor a plain number, such as 10000 or 2.5.", option
            ) from None
        return text


def single_level(levels: list[float] | None, command: str) -> float:
    """The level of a command that takes one. A second is refused, and not taken for the only one."""
    level, *others = levels or [DEFAULT_LEVEL]
    if others:
        raise InputError(f"is given more than once. Run {command} once for each level.", "--level")
    return level


def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters of a function, but for any `**options`, as a command would take them by keyword."""
    found = inspect.signature(function, eval_str=True).parameters.items()
    return {name: p.replace(kind=p.KEYWORD_ONLY) for name, p in found if p.kind != p.VAR_KEYWORD}


def with_options(command: Any, added: Iterable[inspect.Parameter]) -> Any:
    """The command with further options, which reach it through its `**options`."""
    command.__signature__ = inspect.Signature([*options_of(command).values(), *added])
    command.__annotations__ = {name: p.annotation for name, p in command.__signature__.parameters.items()}
    return command
