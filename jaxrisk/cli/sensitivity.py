"""`jaxrisk sensitivity`."""

from typing import Annotated

import typer

import jaxrisk
from jaxrisk.aggregation import needs_sample
from jaxrisk.analysis.sensitivity import MEASURES
from jaxrisk.cli.capital import Basis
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
from jaxrisk.presentation.blocks import Notes
from jaxrisk.presentation.records import sensitivity_record, strict_json
from jaxrisk.presentation.sensitivity import sensitivity_view

# A list, so that a second level is refused and not taken for the only one.
Level = Annotated[
    list[float] | None,
    typer.Option("--level", metavar="P", help=f"The level of the figure.  [default: {DEFAULT_LEVEL}]"),
]
Measure = Annotated[str, typer.Option("--measure", metavar="M", help=f"Choose one of {', '.join(MEASURES)}.")]
Top = Annotated[
    int, typer.Option("--top", metavar="N", min=0, help="The number of rows in the table, or 0 for all.")
]

_SAMPLED = "The copula is sampled: large derivatives are good to about 5%, and small ones may be off by half."


def sensitivity(
    model: ModelFile,
    levels: Level = None,
    measure: Measure = "value_at_risk",
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    top: Top = 20,
    basis: Basis = "net",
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
        portfolio,
        level,
        measure=measure.replace("-", "_"),
        given=observed,
        do=imposed,
        rtol=rtol,
        basis=basis,
    )
    if as_json:
        print(strict_json({**sensitivity_record(result), "given": observed, "do": imposed}))
    else:
        is_sampled = needs_sample(portfolio.copula) and result.level is not None
        show([*sensitivity_view(result, observed, imposed, top), *[Notes([_SAMPLED])] * is_sampled])
