"""`jaxrisk capital`."""

from typing import Annotated

import typer

from jaxrisk import analysis
from jaxrisk.cli.options import DEFAULT_LEVEL, DEFAULT_RTOL, AsJson, Do, Given, ModelFile, Rtol, parse_states
from jaxrisk.cli.output import show
from jaxrisk.io import load_model
from jaxrisk.presentation import capital_record, capital_report, strict_json

Levels = Annotated[
    list[float] | None,
    typer.Option("--level", metavar="P", help=f"A level; may be repeated.  [default: {DEFAULT_LEVEL}]"),
]


def capital(
    model: ModelFile,
    levels: Levels = None,
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    as_json: AsJson = False,
) -> None:
    """Value at risk and expected shortfall, with their error.

    \b
    Example:
      jaxrisk capital bank.toml --level 0.99 --level 0.999
      jaxrisk capital bank.toml --given economy=recession --json
    """
    portfolio = load_model(model)
    observed, imposed = parse_states(portfolio, given, "--given"), parse_states(portfolio, do, "--do")
    result = analysis.capital(portfolio, levels or [DEFAULT_LEVEL], given=observed, do=imposed, rtol=rtol)
    if as_json:
        print(strict_json({**capital_record(result), "given": observed, "do": imposed}))
    else:
        show(capital_report(result, observed, imposed))
