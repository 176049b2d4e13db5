"""`jaxrisk deconvolve`."""

from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.aggregation import needs_sample
from jaxrisk.cli.options import DEFAULT_RTOL, AsJson, Do, Given, ModelFile, Rtol, parse_states
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_model
from jaxrisk.presentation.blocks import Notes
from jaxrisk.presentation.posterior import posterior_record, posterior_view
from jaxrisk.presentation.records import strict_json

_SAMPLED = "The copula is sampled: a density and each Sd may be off by 2%, beyond the error stated."

Total = Annotated[float | None, typer.Option("--total", metavar="T", help="The total loss was exactly T.")]
Above = Annotated[float | None, typer.Option("--above", metavar="T", help="The total loss was more than T.")]
Between = Annotated[
    tuple[float, float] | None,
    typer.Option("--between", metavar="A B", help="The total loss was from A to B, ends included."),
]


def deconvolve(
    model: ModelFile,
    total: Total = None,
    above: Above = None,
    between: Between = None,
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    as_json: AsJson = False,
) -> None:
    """The causes, counts and cells that would explain a total loss.

    \b
    Example:
      jaxrisk deconvolve bank.toml --above 50e6
      jaxrisk deconvolve bank.toml --total 30e6 --given economy=recession --json
    """
    portfolio = load_model(model)
    observed, imposed = parse_states(portfolio, given, "--given"), parse_states(portfolio, do, "--do")
    options = {"total": total, "above": above, "between": between}
    evidence: dict[str, Any] = {kind: value for kind, value in options.items() if value is not None}
    result = jaxrisk.deconvolve(portfolio, **evidence, given=observed, do=imposed, rtol=rtol)
    if as_json:
        print(strict_json({**posterior_record(result), **evidence, "given": observed, "do": imposed}))
    else:
        caution = [Notes([_SAMPLED])] * needs_sample(portfolio.copula)
        show([*posterior_view(result, evidence, observed, imposed), *caution])
