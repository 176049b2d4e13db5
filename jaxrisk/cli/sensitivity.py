"""`jaxrisk sensitivity`."""

from typing import Annotated

import typer

import jaxrisk
from jaxrisk.analysis.sensitivity import MEASURES
from jaxrisk.cli.options import (
    DEFAULT_LEVEL,
    DEFAULT_RTOL,
    AsJson,
    Do,
    Given,
    ModelFile,
    Rtol,
    parse_states,
    single_level,
)
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_model
from jaxrisk.presentation.records import sensitivity_record, strict_json
from jaxrisk.presentation.sensitivity import sensitivity_view

# A list, so that a second level is refused and not taken for the only one.
Level = Annotated[
    list[float] | None, typer.Option("--level", metavar="P", help=f"The level.  [default: {DEFAULT_LEVEL}]")
]
Measure = Annotated[str, typer.Option("--measure", metavar="M", help=f"One of: {', '.join(MEASURES)}.")]
Top = Annotated[int, typer.Option("--top", metavar="N", min=0, help="Rows in the table; 0 for all.")]


def sensitivity(
    model: ModelFile,
    levels: Level = None,
    measure: Measure = "value_at_risk",
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    top: Top = 20,
    as_json: AsJson = False,
) -> None:
    """What a figure depends on: its derivative in every parameter.

    \b
    Example:
      jaxrisk sensitivity bank.toml
      jaxrisk sensitivity bank.toml --measure expected_shortfall --level 0.99
    """
    level = single_level(levels, "sensitivity")
    portfolio = load_model(model)
    observed, imposed = parse_states(portfolio, given, "--given"), parse_states(portfolio, do, "--do")
    result = jaxrisk.sensitivity(
        portfolio, level, measure=measure.replace("-", "_"), given=observed, do=imposed, rtol=rtol
    )
    if as_json:
        print(strict_json({**sensitivity_record(result), "given": observed, "do": imposed}))
    else:
        show(sensitivity_view(result, observed, imposed, top))
