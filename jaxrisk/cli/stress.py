"""`jaxrisk stress`."""

import sys
from typing import Annotated

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import DEFAULT_RTOL, AsJson, ModelFile, Rtol, single_level
from jaxrisk.cli.sensitivity import Level, Top
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_model, save_model
from jaxrisk.presentation.records import strict_json
from jaxrisk.presentation.stress import stress_record, stress_view

Capital = Annotated[float, typer.Option("--capital", metavar="X", help="The value at risk to reach.")]
Output = Annotated[str | None, typer.Option("--output", metavar="MODEL", help="Write the stressed model.")]


def stress(
    model: ModelFile,
    capital: Capital,
    levels: Level = None,
    output: Output = None,
    rtol: Rtol = DEFAULT_RTOL,
    top: Top = 20,
    as_json: AsJson = False,
) -> None:
    """The least change in the causes' probabilities that gives a value at risk.

    \b
    Example:
      jaxrisk stress bank.toml --capital 80e6
      jaxrisk stress bank.toml --capital 80e6 --output stressed.toml
    """
    level = single_level(levels, "stress")
    portfolio = load_model(model)
    check_outputs([model], output=output)
    result = jaxrisk.stress(portfolio, capital, level, rtol=rtol)
    if output is not None:
        save_model(result.model, output)
        print(f"Wrote the stressed model to {output}", file=sys.stderr)
    if as_json:
        print(strict_json(stress_record(result)))
    else:
        show(stress_view(result, top))
